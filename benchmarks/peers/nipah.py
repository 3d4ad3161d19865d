"""Euler–Maruyama on `nipah` with four independent noises: 1,000 steps, and means and variances at 11 times."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np

from benchmarks.harness import CORES

START = (0.5, 0.3, 0.2, 0.1)
H, SAVES, STEPS_A_SAVE, SIGMA = 0.01, 10, 100, 0.1
TIMES = tuple(map(float, range(SAVES + 1)))


def _generators(count):
    return [np.random.Generator(np.random.SFC64(seed)) for seed in np.random.SeedSequence(0).spawn(count)]


def _moments(sums, paths):
    mean = sums[0] / paths
    return mean, np.maximum(sums[1] / paths - mean**2, 0)


@numba.njit(nogil=True, fastmath=True)
def _numba_paths(generator, paths):
    """A path at a time, with its state in registers."""
    sums, spread = np.zeros((2, SAVES + 1, 4)), SIGMA * np.sqrt(H)
    for _ in range(paths):
        s, e, i, r = START
        for save in range(SAVES + 1):
            for _ in range(STEPS_A_SAVE if save else 0):
                new = 4.0 * s * i
                s, e, i, r = (
                    s + H * (0.5 - new - 0.5 * s) + spread * s * generator.standard_normal(),
                    e + H * (new - 1.25 * e) + spread * e * generator.standard_normal(),
                    i + H * (0.6 * e - 1.35 * i) + spread * i * generator.standard_normal(),
                    r + H * (0.15 * e + 0.09 * i - 0.5 * r) + spread * r * generator.standard_normal(),
                )
            for k, value in enumerate((s, e, i, r)):
                sums[0, save, k] += value
                sums[1, save, k] += value * value
    return sums


@numba.njit(nogil=True, fastmath=True)
def _numba_blocks(generator, paths):
    """A block of paths at a time, so that the update vectorises; single-precision normals, like ours."""
    sums, spread, block = np.zeros((2, SAVES + 1, 4)), SIGMA * np.sqrt(H), 256
    x, z = np.empty((4, block)), np.empty((4, block), np.float32)
    for _ in range(paths // block):
        for k in range(4):
            x[k] = START[k]
        for save in range(SAVES + 1):
            for _ in range(STEPS_A_SAVE if save else 0):
                for k in range(4):
                    for p in range(block):
                        z[k, p] = generator.standard_normal(dtype=np.float32)
                for p in range(block):
                    s, e, i, r = x[0, p], x[1, p], x[2, p], x[3, p]
                    new = 4.0 * s * i
                    x[0, p] = s + H * (0.5 - new - 0.5 * s) + spread * s * z[0, p]
                    x[1, p] = e + H * (new - 1.25 * e) + spread * e * z[1, p]
                    x[2, p] = i + H * (0.6 * e - 1.35 * i) + spread * i * z[2, p]
                    x[3, p] = r + H * (0.15 * e + 0.09 * i - 0.5 * r) + spread * r * z[3, p]
            for k in range(4):
                sums[0, save, k] += x[k].sum()
                sums[1, save, k] += (x[k] * x[k]).sum()
    return sums


def with_numba(paths, blocks):
    kernel = _numba_blocks if blocks else _numba_paths
    with ThreadPoolExecutor(CORES) as pool:
        return _moments(sum(pool.map(lambda g: kernel(g, paths // CORES), _generators(CORES))), paths)


def with_numpy(paths, block=8192):
    """On one core, in blocks that stay in cache, with no allocation in the loop."""
    block = min(block, paths)
    (generator,), sums = _generators(1), np.zeros((2, SAVES + 1, 4))
    factor, gain = np.empty((4, block)), np.empty((4, block))
    kept = 1 - H * np.array([0.5, 1.25, 1.35, 0.5])[:, None]
    for _ in range(paths // block):
        x = np.repeat(np.array(START)[:, None], block, 1)
        s, e, i, _ = x
        for save in range(SAVES + 1):
            for _ in range(STEPS_A_SAVE if save else 0):
                np.multiply(e, 0.15 * H, gain[3])
                gain[3] += np.multiply(i, 0.09 * H, gain[2])
                np.multiply(e, 0.6 * H, gain[2])
                np.multiply(s, i, gain[1])
                gain[1] *= 4 * H
                np.subtract(0.5 * H, gain[1], gain[0])
                generator.standard_normal(out=factor)
                factor *= SIGMA * np.sqrt(H)
                factor += kept
                x *= factor
                x += gain
            sums[:, save] += x.sum(1), np.einsum("kp,kp->k", x, x)
    return _moments(sums, paths)


def drift(t, y, _):
    s, e, i, r = y
    new = 4.0 * s * i
    return jnp.stack([0.5 - new - 0.5 * s, new - 1.25 * e, 0.6 * e - 1.35 * i, 0.15 * e + 0.09 * i - 0.5 * r])


def levy_area(solver):
    """What `solver` needs of a Brownian path."""
    needed = getattr(solver, "minimal_levy_area", None)
    return diffrax.SpaceTimeLevyArea if needed is diffrax.AbstractSpaceTimeLevyArea else diffrax.BrownianIncrement


def diffrax_path(solver, noise, dt, times, sigma):
    stratonovich = isinstance(solver, diffrax.AbstractStratonovichSolver)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm((lambda t, y, _: drift(t, y, _) - sigma**2 / 2 * y) if stratonovich else drift),
        diffrax.ControlTerm(lambda t, y, _: lineax.DiagonalLinearOperator(sigma * y), noise),
    )
    saves = diffrax.SaveAt(ts=jnp.array(times)) if len(times) > 1 else diffrax.SaveAt(t1=True)
    options = {"saveat": saves, "adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
    return diffrax.diffeqsolve(terms, solver, 0.0, times[-1], dt, jnp.array(START), **options).ys


@cache
def _diffrax_block(solver, times, sigma, block):
    def path(key, dt):
        return diffrax_path(solver, diffrax.UnsafeBrownianPath((4,), key, levy_area(solver)), dt, times, sigma)

    @jax.jit
    def sums(seed, dt):
        ys = jax.vmap(path, (0, None))(jax.random.split(jax.random.key(seed), block), dt)
        return jnp.stack([ys.sum(0), (ys * ys).sum(0)])

    return sums


def with_diffrax(paths, solver=None, dt=H, times=TIMES, sigma=SIGMA, block=2048):
    """`vmap` over blocks that stay in cache, with as many blocks in flight as we have."""
    block = min(block, paths)
    sums = _diffrax_block(solver or diffrax.Euler(), times, sigma, block)

    def run(seed):
        with jax.enable_x64(True):
            return np.asarray(sums(seed, dt))

    first = run(0)  # alone, so that only one thread compiles
    with ThreadPoolExecutor(2 * CORES) as pool:
        return _moments(sum(pool.map(run, range(1, paths // block)), first), paths)
