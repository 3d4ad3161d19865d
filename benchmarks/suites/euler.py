"""The plain workload against Numba, NumPy and Diffrax, and what its variations cost."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import jaxepi
from benchmarks.harness import CORES, Row, race, require_agreement, require_same_means, scaled
from benchmarks.peers import by_hand
from benchmarks.peers import nipah as peers
from benchmarks.workloads import STEPS, THOUSAND_STEPS, nipah


def run(scale: float) -> Iterator[Row]:
    paths = scaled(131_072, scale)
    ours = partial(jaxepi.simulate, nipah(), **THOUSAND_STEPS, paths=paths)
    numba = {"by path": partial(peers.with_numba, paths, False), "by block": partial(peers.with_numba, paths, True)}
    slow = {"NumPy": partial(peers.with_numpy, paths), "Diffrax": partial(peers.with_diffrax, paths)}
    peers.with_diffrax(min(paths, 2048))
    ours()
    for contest in (race({"ours": ours, **numba}), race({"ours": ours, **slow}, rounds=1, warm=False)):
        own = contest.pop("ours")
        for peer, timing in contest.items():
            require_same_means(peer, timing.answer[0], own.answer, paths)
            require_agreement(peer, timing.answer[1], own.answer.var, 10 * own.answer.var.values / paths**0.5 + 1e-9)
        if contest.keys() == numba.keys():
            contest = {f"Numba on {CORES} threads": min(contest.values(), key=lambda timing: timing.seconds)}
        for peer, timing in contest.items():
            theirs, mine = (1e9 * t.seconds / (paths * STEPS) for t in (timing, own))
            target = {"NumPy": 7, "Diffrax": 30}.get(peer, 4)
            yield Row(f"`euler` against {peer}", theirs / mine, target, f"{mine:.1f} and {theirs:.1f} ns a path-step")
    yield from _against_c(ours, paths)
    yield from _variations(ours, paths)
    yield from _small_runs(ours)


def _against_c(ours: Callable[..., jaxepi.Result], paths: int) -> Iterator[Row]:
    if in_c := by_hand.compiled():
        own, theirs = race({"ours": ours, "C": partial(in_c, paths)}, rounds=9).values()
        mean, sem = (getattr(own.answer, name).sel(variable="I").values[-1] for name in ("mean", "sem"))
        require_agreement("C", theirs.answer, mean, 7 * sem)
        mine, c = (1e9 * timing.seconds / (paths * STEPS) for timing in (own, theirs))
        yield Row("`euler` against vectorised C", c / mine, 1, f"{mine:.1f} and {c:.1f} ns a path-step")


def _small_runs(ours: Callable[..., jaxepi.Result]) -> Iterator[Row]:
    """A call takes some milliseconds whatever it runs, so the ratio depends on the length of a path."""
    for name, run in (
        ("1,000 steps of `euler`", ours),
        ("10,000 of `patankar`", partial(ours, scheme="patankar", dt=1e-3)),
    ):
        sizes = {"few": {"paths": 32}, "tile": {"paths": 4096}, "all": {"paths": 2000}}
        sizes["one"] = {"paths": 2000, "workers": 1}
        few, tile, spread, one = (t.seconds for t in race({k: partial(run, **v) for k, v in sizes.items()}, 7).values())
        yield Row(
            f"Time of 32 paths over 4,096, in {name}",
            few / tile,
            0.05,
            f"{1e3 * few:.1f} and {1e3 * tile:.0f} ms",
            True,
        )
        yield Row(f"2,000 paths on {CORES} cores against one, in {name}", one / spread, None, "")


def _variations(ours: Callable[..., jaxepi.Result], paths: int) -> Iterator[Row]:
    # A point's result is as large as a whole ensemble's, so the lanes are compared on runs that save once.
    once = partial(ours, save_every=None, save_at=[THOUSAND_STEPS["t_end"]])
    timings = race(
        {
            "plain": ours,
            "quantiles": partial(ours, save_every=0.1, quantiles=[0.05, 0.5, 0.95]),
            "float32": partial(ours, dtype="float32"),
            "sweep": partial(ours, paths=paths // 8, sweep={"beta": np.linspace(3, 5, 32)}),
            "paths": once,
            "points": partial(once, paths=1, sweep={"beta": np.linspace(3, 5, paths)}),
        }
    )
    cost = {name: timing.seconds / timings["plain"].seconds for name, timing in timings.items()}
    yield Row("Time of 100 saves with quantiles, over 10 saves without", cost["quantiles"], 1.5, "", at_most=True)
    yield Row("Time per point of a 32-point sweep, over a single run", cost["sweep"] / 4, 0.25, "", at_most=True)
    lanes = cost["points"] / cost["paths"]
    yield Row("Time of many points with one path, over one point with as many paths", lanes, 1, "", at_most=True)
    single, double = (timings[name].answer for name in ("float32", "plain"))
    mean, var = (float(abs(getattr(single, name) / getattr(double, name) - 1)[1:].max()) for name in ("mean", "var"))
    yield Row("float32 against float64", 1 / cost["float32"], 1, f"means differ by {mean:.0e}, variances by {var:.0e}")
