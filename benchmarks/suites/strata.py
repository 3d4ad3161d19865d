"""An SEIR model of 16 age groups with demographic noise, by Euler–Maruyama, against Diffrax."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxepi
from benchmarks.harness import CORES, Row, race, require_same_means, scaled

PEOPLE, SEEDS, T_END, DT, BLOCK = 1e6, 1000.0, 100.0, 0.25, 256


def contacts(ages: int) -> np.ndarray:
    weights = 0.2 + np.exp(-abs(np.subtract.outer(np.arange(ages), np.arange(ages))))
    return 0.5 * weights / weights.sum(1).mean()


def seir(ages: int) -> jaxepi.Model:
    return jaxepi.Model(
        strata={"age": list(range(ages))},
        compartments={"S": PEOPLE, "E": SEEDS, "I": SEEDS, "R": 0},
        parameters={"contacts": contacts(ages), "N": PEOPLE, "sigma": 0.25, "gamma": 0.2},
        flows={
            "infection": "S -> E: S * (contacts @ (I / N))",
            "onset": "E -> I: sigma * E",
            "recovery": "I -> R: gamma * I",
        },
        run={"t_end": T_END, "dt": DT, "save_every": 10, "noise": "demographic"},
    )


def _rates(y: jax.Array) -> jax.Array:
    return jnp.stack([y[0] * (contacts(16) @ (y[2] / PEOPLE)), 0.25 * y[1], 0.2 * y[2]])


def _net(moved: jax.Array) -> jax.Array:
    return jnp.stack([-moved[0], moved[0] - moved[1], moved[1] - moved[2], moved[2]])


@jax.jit
def _diffrax_block(seed: int) -> jax.Array:
    shape = jax.ShapeDtypeStruct((3, 16), float)

    def spread(t: float, y: jax.Array, _: None) -> lineax.AbstractLinearOperator:
        return lineax.FunctionLinearOperator(lambda dw: _net(jnp.sqrt(abs(_rates(y))) * dw), shape)

    def path(key: jax.Array) -> jax.Array:
        noise = diffrax.ControlTerm(spread, diffrax.UnsafeBrownianPath(shape, key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: _net(_rates(y))), noise)
        start = jnp.array([PEOPLE, SEEDS, SEEDS, 0])[:, None] * jnp.ones(16)
        options = {"saveat": diffrax.SaveAt(ts=jnp.linspace(0, T_END, 11)), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, T_END, DT, start, max_steps=None, throw=False, **options
        ).ys

    return jax.vmap(path)(jax.random.split(jax.random.key(seed), BLOCK)).sum(0)


def with_diffrax(paths: int) -> np.ndarray:
    def block(seed: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(_diffrax_block(seed))

    with ThreadPoolExecutor(2 * CORES) as pool:
        return sum(pool.map(block, range(paths // BLOCK))) / paths


def run(scale: float) -> Iterator[Row]:
    paths = scaled(8192, scale, BLOCK)
    ours = partial(jaxepi.simulate, seir(16), scheme="euler", paths=paths)
    timings = race({"ours": ours, "Diffrax": partial(with_diffrax, paths)}, rounds=3)
    require_same_means("Diffrax", timings["Diffrax"].answer, timings["ours"].answer, paths)
    mine, theirs = (1e9 * timing.seconds * DT / (paths * T_END) for timing in timings.values())
    yield Row("16-age SEIR, `euler`, against Diffrax", theirs / mine, 5, f"{mine:.0f} and {theirs:.0f} ns a path-step")

    def compile_time(ages: int) -> float:
        start = time.perf_counter()
        jaxepi.simulate(seir(ages), t_end=0, paths=2, backend="xla")
        return time.perf_counter() - start

    few, many = (min(compile_time(ages + k) for k in range(3)) for ages in (4, 128))
    yield Row("Time for XLA to compile 128 strata, over 4", many / few, None, f"{many:.1f} and {few:.1f} s")
