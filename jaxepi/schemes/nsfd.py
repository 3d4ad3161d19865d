"""Mickens' nonstandard finite differences."""

from functools import reduce
from typing import Any

import jax.numpy as jnp

from jaxepi.model import Noise, Scalar, State, System
from jaxepi.model.flows import Move
from jaxepi.model.system import total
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
        amounts: dict[Move, Any] = {}

        def delivered(move: Move) -> Any:
            """What the sources can give up, for a rate that would go on when they are empty."""
            given = []
            for j, _ in move.sources:
                gain = total(units * old.value(other.rate) for other, units in equations.entries[j])
                given.append(old.per_capita(move, j) * (x[j] + dt * gain) / (1 + dt * old.outflow(j)))
            return dt * reduce(jnp.minimum, given)

        for i in range(len(equations.names)):
            newest = Rates(system, t, State(values), dt)
            for move, _ in equations.entries[i]:
                amounts[move] = dt * newest.value(move.rate) if move.proportional else delivered(move)
            gains = [units * amounts[move] for move, units in equations.entries[i]]
            values[i] = total([values[i], *gains]) / (1 + dt * newest.outflow(i))
            for move, _ in equations.exits[i]:
                amounts.setdefault(move, dt * newest.per_capita(move, i) * values[i])
        for move in equations.moves:
            for i, sign in move.tallies:
                values[i] = values[i] + sign * amounts.get(move, dt * old.value(move.rate))
        return kick(system, t + dt, State(values), dt, dw)
