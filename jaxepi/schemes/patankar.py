"""The default scheme: positive, conservative and of second order."""

from typing import Any

from jaxepi.model import Noise, Scalar, State, System
from jaxepi.model.flows import Move
from jaxepi.schemes.base import Scheme
from jaxepi.schemes.kick import kick
from jaxepi.schemes.rates import Rates, smallest_divisor
from jaxepi.schemes.transfer import transfer


class Patankar(Scheme):
    """Half a step of noise, a modified Patankar Runge–Kutta step of the flows, half a step of noise."""

    name = "patankar"
    order, weak_order, strong_order = 2, 2, 1
    positive = True
    splits_noise = True

    def step(self, system: System, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        first, second = Noise(dw[: len(dw) // 2]), Noise(dw[len(dw) // 2 :])
        y = kick(system, t, x, dt, first, share=0.5)
        y = mprk22(system, t, y, dt)
        return kick(system, t + dt, y, dt, second, share=0.5, missed=(x, first))


def mprk22(system: System, t: Scalar, x: State, dt: Scalar) -> State:
    """Heun's method, with what leaves each compartment weighted by its new value over its predicted one."""
    before = Rates(system, t, x, dt)
    predicted = transfer(system.equations, x, dt, before.rate, before.per_capita)
    after = Rates(system, t + dt, predicted, dt)
    nothing = smallest_divisor(system)
    shrinkage = (x + nothing) / (predicted + nothing)

    def rate(move: Move) -> Any:
        return (before.rate(move) + after.rate(move)) / 2

    def per_capita(move: Move, source: int) -> Any:
        return (before.per_capita(move, source) * shrinkage[source] + after.per_capita(move, source)) / 2

    return transfer(system.equations, x, dt, rate, per_capita)
