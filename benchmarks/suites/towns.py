"""Moves on a sparse network of towns, two lists of strata, and drawn parameters."""

import multiprocessing
import time
from collections.abc import Iterator
from functools import partial

import jaxepi
from benchmarks.harness import Row, peak_bytes, race, require_same_means, scaled
from benchmarks.peers import towns as peers
from benchmarks.suites.strata import seir
from benchmarks.workloads import nipah

PATHS = 64


def sir(towns: int) -> jaxepi.Model:
    return jaxepi.Model(
        strata={"town": range(towns)},
        compartments={"S": peers.PEOPLE - peers.CASES, "I": peers.CASES, "R": 0},
        parameters={"beta": peers.BETA, "gamma": peers.GAMMA, "trips": peers.as_matrix(*peers.network(towns))},
        flows={"infection": "S -> I: beta * S * I / (S + I + R)", "recovery": "I -> R: gamma * I"},
        moves={"travel": {"from_to": "trips"}},
        run={"scheme": "binomial", "dt": peers.DT, "save_at": [peers.DT * peers.STEPS], "by": []},
    )


def run(scale: float) -> Iterator[Row]:
    towns = scaled(1000, scale, 128)
    ours, network = partial(jaxepi.simulate, sir(towns), paths=PATHS), peers.network(towns)
    others = {"NumPy": peers.with_numpy, "Numba": peers.with_numba}
    timings = race({"ours": ours, **{name: partial(peer, *network, PATHS) for name, peer in others.items()}}, 3)
    cost = {name: 1e9 * timing.seconds / (PATHS * towns * peers.STEPS) for name, timing in timings.items()}
    for name, target in ("NumPy", 3), ("Numba", 1):
        require_same_means(name, timings[name].answer.mean(0), timings["ours"].answer, PATHS)
        detail = f"{cost['ours']:.0f} and {cost[name]:.0f} ns a town-step"
        yield Row(
            f"`binomial` on {towns:,} towns with 8 links each, against {name}",
            cost[name] / cost["ours"],
            target,
            detail,
        )

    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        few, many = (pool.apply(_seconds_and_megabytes, [count]) for count in (towns, 10 * towns))
    for k, (what, unit) in enumerate([("time", "s"), ("memory", "MB")]):
        yield Row(f"Ten times the towns: {what}", many[k] / few[k], 12, f"{many[k]:.3g} and {few[k]:.3g} {unit}", True)

    alone, crossed = (min(_compile_time(ages, by_town) for ages in (16, 17, 15)) for by_town in (False, True))
    yield Row(
        "Compiling 16 ages by 100 towns, over 16 ages", crossed / alone, 2, f"{crossed:.1f} and {alone:.1f} s", True
    )

    plain = partial(jaxepi.simulate, nipah(), 10, 0.01, paths=scaled(1 << 15, scale))
    draws = {"beta": "lognormal(1.4, 0.1)", "alpha": "uniform(0.5, 0.7)"}
    drawn, fixed = (t.seconds for t in race({"drawn": partial(plain, draws=draws), "plain": plain}).values())
    yield Row("Two drawn parameters, over none", drawn / fixed, 1.2, f"{drawn:.2f} and {fixed:.2f} s", True)


def _seconds_and_megabytes(towns: int) -> tuple[float, float]:
    """Of a run that has been compiled, and the peak of a process beyond that of a run with a few towns."""
    jaxepi.simulate(sir(100), paths=2)
    before, model = peak_bytes(), sir(towns)
    jaxepi.simulate(model, save_at=[0], paths=PATHS // 2)
    seconds = race({"run": partial(jaxepi.simulate, model, paths=PATHS // 2)}, 1, warm=False)["run"].seconds
    return seconds, (peak_bytes() - before) / 1e6


def _compile_time(ages: int, by_town: bool) -> float:
    tables = seir(ages).to_dict()
    if by_town:
        tables["strata"]["town"] = range(100)
        tables["parameters"]["trips"] = peers.as_matrix(*peers.network(100))
        tables["moves"] = {"travel": {"from_to": "trips"}}
    start = time.perf_counter()
    jaxepi.simulate(jaxepi.Model(**tables), t_end=0, paths=16)
    return time.perf_counter() - start
