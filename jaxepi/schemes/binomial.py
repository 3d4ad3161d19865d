"""The Euler-multinomial scheme."""

from functools import reduce
from itertools import count
from typing import Any

import jax.numpy as jnp

from jaxepi.dynamics import Scalar, State, System, arithmetic
from jaxepi.dynamics.system import total
from jaxepi.schemes.base import CountScheme
from jaxepi.schemes.counts import binomial, binomial_share, gamma, multinomial, poisson

_LEAST_VARIANCE = 1e-18  # of gamma noise, over its mean squared
_LEVELS = 20  # of a multinomial's tree, at most


class Binomial(CountScheme):
    """Each individual leaves at the rates of the step's start, by at most one of its competing exits.

    Other flows are Poisson counts, limited to what their sources still hold. A negative rate fails the path.
    """

    name = "binomial"
    order, weak_order = 1, 1
    follows_routes = overdisperses = True

    def step(self, system: System, t: Scalar, x: State, dt: Scalar, dw: Any) -> State:
        flows, rates, streams = system.equations.flows, system.rates(t, x), count()
        value = system.at(t, x)
        for draw, (f, intensity) in enumerate(system.equations.overdispersion):
            shape = dt / jnp.maximum(jnp.square(value(intensity)), dt * _LEAST_VARIANCE)
            rates[f] = rates[f] * (gamma(dw.aside(1), draw, shape) / shape)
        sources = [[(i, -units) for i, units in flow.change if units < 0] for flow in flows]
        exits: dict[int, list[int]] = {}
        for f, needs in enumerate(sources):
            if len(needs) == 1 and needs[0][1] == 1:
                exits.setdefault(needs[0][0], []).append(f)

        fired, left = {}, list(x)
        for i, competing in exits.items():
            hazard = dt * total(rates[f] for f in competing) / jnp.where(x[i] > 0, x[i], 1)
            leaving = binomial(dw, next(streams), x[i], hazard)
            left[i] = x[i] - leaving
            for k, f in enumerate(competing[:-1], 1):
                others = total(rates[g] for g in competing[k:])
                fired[f] = binomial_share(dw, next(streams), leaving, rates[f], others)
                leaving = leaving - fired[f]
            fired[competing[-1]] = leaving
        for f, needs in enumerate(sources):
            if f not in fired and not flows[f].arrivals:
                held = [jnp.floor(left[i] / units + 1e-9) for i, units in needs]
                held = [jnp.where(dw.averaged, left[i] / units, whole) for (i, units), whole in zip(needs, held)]
                fired[f] = reduce(jnp.minimum, held, poisson(dw, next(streams), dt * rates[f]))
                for i, units in needs:
                    left[i] = left[i] - units * fired[f]

        sound = reduce(jnp.logical_and, [((rate >= 0) & (rate < jnp.inf)).all() for rate in rates], jnp.asarray(True))
        changes = [(flows[f].change, amount) for f, amount in fired.items()]
        for f, flow in enumerate(flows):
            if route := flow.route:
                moved = multinomial(dw.aside(2 + _LEVELS * f), route.links.sources, fired[f], value(route.per_head))
                changes.append((((flow.change[0][0], 1.0),), route.links.targets.add_up(arithmetic, moved)))
        x = x + system.net(changes)
        return x.map(lambda value: jnp.where(sound, value, jnp.nan))
