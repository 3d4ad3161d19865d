"""Mickens' nonstandard finite differences."""

from functools import reduce
from typing import Any

import jax.numpy as jnp

from jaxepi.dynamics import Noise, Scalar, State, System
from jaxepi.dynamics.system import arrivals, total
from jaxepi.model.flows import Direction
from jaxepi.schemes.base import Scheme
from jaxepi.schemes.kick import kick
from jaxepi.schemes.rates import Rates


class NSFD(Scheme):
    """Gains explicit and losses implicit, each compartment in turn from the newest values; then the noise."""

    name = "nsfd"
    order, weak_order, strong_order = 1, 1, 1
    positive = True

    def step(self, system: System, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        equations, values = system.equations, list(x)
        old = Rates(system, t, x, dt)
        amounts: dict[Direction, Any] = {}
        for i in range(len(equations.names)):
            newest = Rates(system, t, State(values), dt)
            for move, _ in equations.entries[i]:
                amounts[move] = dt * (newest.value(move.rate) if move.proportional else _delivered(old, move))
            gains = [units * amounts[move] for move, units in equations.entries[i]]
            losses = {move: dt * _per_capita(old, newest, move, i) for move, _ in equations.exits[i]}
            lost = total(units * losses[move] for move, units in equations.exits[i])
            values[i] = total([values[i], *gains]) / (1 + lost)
            amounts = {move: share * values[i] for move, share in losses.items()} | amounts
        for move in equations.directions:
            for i, sign in move.tallies:
                values[i] = values[i] + sign * amounts.get(move, dt * old.value(move.rate))
        for move in equations.directions:
            if route := move.route:  # last, so that no flow counts on people whom its source has not been charged for
                ((i, _),) = move.sources
                values[i] = values[i] + arrivals(route.links, old.value(route.per_head), amounts[move])
        return kick(system, t + dt, State(values), dt, dw)


def _delivered(rates: Rates, move: Direction) -> Any:
    """What the scarcest source can give up, of a rate that would go on when it is empty."""
    return reduce(jnp.minimum, [rates.per_capita(move, j) * _expected(rates, j) for j, _ in move.sources])


def _per_capita(old: Rates, newest: Rates, move: Direction, i: int) -> Any:
    if move.proportional or len(move.sources) == 1:
        return newest.per_capita(move, i)
    return _delivered(old, move) / jnp.maximum(_expected(old, i), old.smallest)


def _expected(rates: Rates, i: int) -> Any:
    return rates.available(i) / (1 + rates.dt * rates.outflow(i))
