"""The Euler-multinomial scheme."""

from functools import reduce
from itertools import count
from typing import Any

import jax.numpy as jnp

from jaxepi.dynamics import Scalar, State, System
from jaxepi.dynamics.system import total
from jaxepi.schemes.base import CountScheme
from jaxepi.schemes.counts import binomial, binomial_share, poisson


class Binomial(CountScheme):
    """Each individual leaves at the rates of the step's start, by at most one of its competing exits.

    Other flows are Poisson counts, limited to what their sources still hold. A negative rate fails the path.
    """

    name = "binomial"
    order, weak_order = 1, 1

    def step(self, system: System, t: Scalar, x: State, dt: Scalar, dw: Any) -> State:
        flows, rates, streams = system.equations.flows, system.rates(t, x), count()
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
            if f not in fired:
                held = [jnp.floor(left[i] / units + 1e-9) for i, units in needs]
                held = [jnp.where(dw.averaged, left[i] / units, whole) for (i, units), whole in zip(needs, held)]
                fired[f] = reduce(jnp.minimum, held, poisson(dw, next(streams), dt * rates[f]))
                for i, units in needs:
                    left[i] = left[i] - units * fired[f]

        sound = reduce(jnp.logical_and, [((rate >= 0) & (rate < jnp.inf)).all() for rate in rates], jnp.asarray(True))
        x = x + system.net((flows[f].change, amount) for f, amount in fired.items())
        return x.map(lambda value: jnp.where(sound, value, jnp.nan))
