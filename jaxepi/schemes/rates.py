"""A system's flows as gains and per-capita losses, which is how positive schemes read them."""

from typing import Any

import jax.numpy as jnp

from jaxepi.dynamics import Scalar, State, System
from jaxepi.dynamics.system import total
from jaxepi.model.flows import Direction


class Rates:
    """The rates of the moves at one time and state."""

    def __init__(self, system: System, t: Scalar, x: State, dt: Scalar) -> None:
        self.equations, self.value, self.x, self.dt = system.equations, system.at(t, x), x, dt
        self.smallest = smallest_divisor(system)

    def rate(self, move: Direction) -> Any:
        return self._supplied(move, self.value(move.rate))

    def per_capita(self, move: Direction, source: int) -> Any:
        """The rate of `move` over the compartment `source`."""
        position = [i for i, _ in move.sources].index(source)
        rate = self.value(move.per_capita[position])
        return self._supplied(move, rate) if len(move.sources) > 1 and not move.proportional else rate

    def outflow(self, i: int) -> Any:
        """The per-capita rate at which compartment `i` empties."""
        return total(units * self.per_capita(move, i) for move, units in self.equations.exits[i])

    def available(self, i: int) -> Any:
        """What compartment `i` holds, and gains in a step."""
        return self.x[i] + self.dt * total(units * self.value(move.rate) for move, units in self.equations.entries[i])

    def _supplied(self, move: Direction, rate: Any) -> Any:
        """`rate`, slowed to what the scarcest source holds or gains in a step. An equilibrium is never slowed."""
        if not move.sources:
            return rate
        share: Any = 1.0
        for i, units in move.sources:
            wanted = jnp.maximum(self.dt * units * self.value(move.rate), self.smallest)
            share = jnp.minimum(share, self.available(i) / wanted)
        return rate * share


def smallest_divisor(system: System) -> float:
    """Small enough to be nothing, and large enough that a quotient's gradient does not overflow."""
    return float(jnp.finfo(system.dtype).tiny) ** 0.4
