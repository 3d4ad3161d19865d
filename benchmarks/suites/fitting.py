"""The particle filter against pypomp and against `simulate`; and NUTS on the boarding school, against NumPyro."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import jaxepi
from benchmarks.harness import SHARED_DATA, Row, in_a_new_process, peak_bytes, race, require_agreement, scaled, timed
from benchmarks.peers.school import with_numpyro
from jaxepi.errors import quietly
from tests.inference.models import CONSETT, IN_BED, SCHOOL, london

DATA = SHARED_DATA / "uk_measles"


def run(scale: float) -> Iterator[Row]:
    if DATA.is_dir():
        particles = scaled(4096, scale, 256)
        ours, theirs = (in_a_new_process(_first_and_later, peer, particles) for peer in (_our_filter, _pypomps_filter))
        require_agreement("pypomp", theirs[2], ours[2], 10 / scale)
        for k, work in enumerate(["first call", "later calls"]):
            detail = f"{ours[k]:.1f} and {theirs[k]:.1f} s"
            yield Row(f"The London filter against pypomp, {work}", theirs[k] / ours[k], 3, detail)
        yield from _filter_against_simulate()
    for draws, target in ((scaled(1000, scale, 256), 4), (scaled(10_000, scale, 256), 10)):
        (ours, mine), (theirs, others) = (in_a_new_process(timed, peer, draws) for peer in (_our_chains, _numpyros))
        require_agreement("NumPyro", others.mean((0, 1)), mine.mean((0, 1)), 0.2 * mine.std((0, 1)))
        fast, slow = effective_sample_size(mine).min() / ours, effective_sample_size(others).min() / theirs
        detail = f"{fast:.0f} and {slow:.0f} a second, in {ours:.0f} and {theirs:.0f} s"
        yield Row(
            f"Effective draws against NumPyro, 4 chains of {draws:,}, compiling included", fast / slow, target, detail
        )
    few, many = (in_a_new_process(_megabytes, scaled(rows, scale, 64)) for rows in (500, 5000))
    yield Row("A filter's peak memory, for ten times the rows", many / few, 1.1, f"{many:.0f} and {few:.0f} MB", True)


def _filter_against_simulate() -> Iterator[Row]:
    data = pd.read_csv(DATA / "consett_1948.csv")
    for filters in (8, 1):  # the first is the default
        contestants = {
            "filter": partial(jaxepi.loglik, CONSETT, data, particles=1000, repeats=filters),
            "simulate": partial(jaxepi.simulate, CONSETT, paths=1000 * filters, save_at=data["week"]),
        }
        ours, plain = (timing.seconds for timing in race(contestants, 21).values())
        work = f"`loglik` on Consett over `simulate` of as many paths, {filters} × 1,000 particles"
        yield Row(work, ours / plain, 1.5, f"{1000 * ours:.0f} and {1000 * plain:.0f} ms", at_most=True)


def _first_and_later(make: Callable[[int], Callable[[int], float]], particles: int) -> tuple[float, float, float]:
    run = make(particles)
    seconds, logliks = zip(*(timed(run, seed) for seed in range(4)))
    return seconds[0], float(np.median(seconds[1:])), float(np.mean(logliks))


def _our_filter(particles: int) -> Callable[[int], float]:
    model, run = london(DATA / "covariates_London.csv"), {"time": "time", "floor": 1e-18, "repeats": 1}

    def once(seed: int) -> float:
        with quietly():
            return jaxepi.loglik(model, DATA / "cases.csv", particles=particles, seed=seed, **run).item()

    return once


def _pypomps_filter(particles: int) -> Callable[[int], float]:
    """In double precision, like ours."""
    jax.config.update("jax_enable_x64", True)
    import pypomp

    published = {"mu": 0.02, "alpha": 0.976} | pypomp.models.UKMeasles.AK_mles()["London"].to_dict()
    model = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(published), model="001", clean=True)

    def once(seed: int) -> float:
        model.pfilter(J=particles, key=jax.random.key(seed), reps=1)
        return float(model.results()["logLik"].iloc[0])

    return once


def _our_chains(draws: int) -> np.ndarray:
    return jaxepi.fit(SCHOOL, IN_BED, method="posterior", draws=draws).draws.to_numpy().reshape(4, draws, -1)


def _numpyros(draws: int) -> np.ndarray:
    return with_numpyro(IN_BED["in_bed"].to_numpy(), draws)


def _megabytes(rows: int) -> float:
    jaxepi.loglik(CONSETT, pd.DataFrame({"week": np.arange(1, rows + 1), "cases": 0}), particles=4096, repeats=1)
    return peak_bytes() / 1e6
