"""A Diffrax solver's bias in the mean and variance of I on `nipah`, against a fine solution on the same paths."""

from functools import cache, partial
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.nipah import START, diffrax_path, drift, levy_area

T_END, SIGMA, FINE_STEPS = 4.0, 0.3, 960
STEPS = [n for n in range(8, 481) if FINE_STEPS % n == 0]
_FINE = T_END / FINE_STEPS


class Recorded(diffrax.AbstractBrownianPath):
    """A Brownian path and its integral over time, at the fine steps."""

    t0: ClassVar[float] = 0.0
    t1: ClassVar[float] = T_END

    values: jax.Array
    integrals: jax.Array
    levy_area: type = eqx.field(static=True)

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        first, last = (jnp.round(t / _FINE).astype(int) for t in (t0, t1))
        dt, increment = t1 - t0, self.values[last] - self.values[first]
        if not use_levy:
            return increment
        if self.levy_area is diffrax.BrownianIncrement:
            return diffrax.BrownianIncrement(dt, increment)
        area = (self.integrals[last] - self.integrals[first]) / dt - (self.values[first] + self.values[last]) / 2
        return diffrax.SpaceTimeLevyArea(dt, increment, area)


@cache
def _reference(paths: int, sigma: float) -> tuple[jax.Array, jax.Array, np.ndarray]:
    """Antithetic paths, their integrals, and the moments by exact noise between half-steps of the midpoint rule."""
    increments = np.random.default_rng(0).normal(0, _FINE**0.5, (FINE_STEPS, 4, paths // 2))
    increments = np.concatenate([increments, -increments], -1)

    def half_step(y):
        return y + _FINE / 2 * drift(0, y + _FINE / 4 * drift(0, y, None), None)

    def step(y, increment):
        return half_step(half_step(y) * jnp.exp(sigma * increment - sigma**2 * _FINE / 2)), None

    end = jax.lax.scan(step, jnp.tile(jnp.array(START)[:, None], paths), increments)[0]
    values = np.concatenate([0 * increments[:1], increments.cumsum(0)])
    return (
        jnp.asarray(values),
        jnp.asarray(_FINE * (values.cumsum(0) - values / 2)),
        np.array([end[2].mean(), end[2].var()]),
    )


@partial(jax.jit, static_argnums=0)
def _moments(solver, values, integrals, dt, sigma):
    def path(values, integrals):
        return diffrax_path(solver, Recorded(values, integrals, levy_area(solver)), dt, (T_END,), sigma)[0, 2]

    ends = jax.vmap(path, -1)(values, integrals)
    return jnp.stack([ends.mean(), ends.var()])


def relative_bias(solver: diffrax.AbstractSolver, paths: int, steps: int, sigma: float = SIGMA) -> np.ndarray:
    with jax.enable_x64(True):
        values, integrals, truth = _reference(paths, sigma)
        return np.asarray(_moments(solver, values, integrals, T_END / steps, sigma)) / truth - 1
