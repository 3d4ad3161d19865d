"""Diffrax on `nipah`, with each Brownian path's principal components from SciPy's scrambled Sobol points."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from benchmarks.harness import CORES
from benchmarks.peers.bias import T_END
from benchmarks.peers.nipah import diffrax_path, levy_area

SCRAMBLES = 32


class Given(diffrax.AbstractBrownianPath):
    """A unit normal for each step's increment, and one for its Lévy area."""

    t0: ClassVar[float] = 0.0
    t1: ClassVar[float] = T_END

    normals: jax.Array
    areas: jax.Array
    levy_area: type = eqx.field(static=True)

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        step, dt = jnp.round(t0 / T_END * len(self.normals)).astype(int), t1 - t0
        increment = self.normals[step] * jnp.sqrt(dt)
        if not use_levy:
            return increment
        if self.levy_area is diffrax.BrownianIncrement:
            return diffrax.BrownianIncrement(dt, increment)
        return diffrax.SpaceTimeLevyArea(dt, increment, self.areas[step] * jnp.sqrt(dt / 12))


@partial(jax.jit, static_argnums=0)
def _ends(solver, normals, areas, sigma):
    def end(normals, areas):
        return diffrax_path(solver, Given(normals, areas, levy_area(solver)), T_END / len(normals), (T_END,), sigma)[
            0, 2
        ]

    return jax.vmap(end)(normals, areas)


def with_sobol(solver: diffrax.AbstractSolver, steps: int, paths: int, sigma: float) -> np.ndarray:
    """I at the end of each path."""
    times = np.arange(1, steps + 1)
    variances, axes = np.linalg.eigh(np.minimum.outer(times, times))
    basis = np.diff((axes * np.sqrt(variances))[:, ::-1], axis=0, prepend=0)

    def scramble(seed: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        points = qmc.Sobol(4 * steps, rng=random).random(paths // SCRAMBLES) + 2.0**-31
        normals = basis @ ndtri(points).reshape(-1, steps, 4)
        with jax.enable_x64(True):
            return np.asarray(_ends(solver, normals, random.standard_normal(normals.shape), sigma))

    with ThreadPoolExecutor(CORES) as pool:
        return np.concatenate([scramble(0), *pool.map(scramble, range(1, SCRAMBLES))])
