"""The Euler–Maruyama scheme."""

from jaxepi.dynamics import Noise, Scalar, State, System
from jaxepi.schemes.base import Scheme


class Euler(Scheme):
    """Euler–Maruyama; forward Euler without noise. It can go negative."""

    name = "euler"
    order, weak_order, strong_order = 1, 1, 0.5

    def step(self, system: System, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return x + dt * system.drift(t, x) + system.diffusion(t, x, dw)
