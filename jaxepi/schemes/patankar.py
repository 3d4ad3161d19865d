"""The default scheme: positive, conservative and of second order."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxepi.dynamics import Noise, Scalar, State, System
from jaxepi.model.flows import Direction
from jaxepi.schemes.base import Scheme
from jaxepi.schemes.kick import kick
from jaxepi.schemes.rates import Rates, smallest_divisor
from jaxepi.schemes.transfer import transfer


class Patankar(Scheme):
    """Half a step of noise, the flows by a modified Patankar Runge–Kutta scheme, half a step of noise.

    The flows cause most of the error and the noise most of the cost, so the flows take two half-steps.
    """

    name = "patankar"
    order, weak_order, strong_order = 2, 2, 1
    positive = True
    splits_noise = True

    def step(self, system: System, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        first, second = Noise(dw[: len(dw) // 2]), Noise(dw[len(dw) // 2 :])
        y = kick(system, t, x, dt, first, share=0.5)
        y = lax.fori_loop(0, 2, lambda half, y: mprk22(system, t + jnp.where(half, dt / 2, 0), y, dt / 2), y)
        return kick(system, t + dt, y, dt, second, share=0.5, missed=(x, first))


def mprk22(system: System, t: Scalar, x: State, dt: Scalar) -> State:
    """Heun's method, with what leaves each compartment weighted by its new value over its predicted one."""
    before = Rates(system, t, x, dt)
    predicted = transfer(system.equations, x, dt, before.rate, before.per_capita, before.value)
    after = Rates(system, t + dt, predicted, dt)
    nothing = smallest_divisor(system)
    shrinkage = (x + nothing) / (predicted + nothing)

    def rate(move: Direction) -> Any:
        return (before.rate(move) + after.rate(move)) / 2

    def per_capita(move: Direction, source: int) -> Any:
        return (before.per_capita(move, source) * shrinkage[source] + after.per_capita(move, source)) / 2

    return transfer(system.equations, x, dt, rate, per_capita, lambda own: before.value(own) + after.value(own))
