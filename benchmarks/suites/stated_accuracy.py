"""The time to the mean of I at t = 4 on `nipah` within 0.1%, and to its variance within 1%, with 95% confidence.

Ours is `accuracy=`, pilots and all. A peer is told its best step and paths for nothing, and is timed on a sample.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

import jaxepi
from benchmarks.harness import Row, race, require_agreement, scaled
from benchmarks.peers import bias
from benchmarks.peers import nipah as peers
from benchmarks.peers.bias import T_END
from benchmarks.peers.sobol_paths import with_sobol
from benchmarks.suites.accuracy import SOLVERS
from benchmarks.workloads import nipah

GOALS = {"mean": 1e-3, "variance": 1e-2}
_TRIED = 40, 80  # steps, from which a bias is extrapolated
simulate = partial(jaxepi.simulate, t_end=T_END, save_at=[T_END], variables=["I"])


class Need(NamedTuple):
    steps: int
    paths: int
    seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s ({self.paths:,} paths of {self.steps} steps)"


def run(scale: float) -> Iterator[Row]:
    for sigma in (0.3, 0.1):
        yield from _to_accuracy(sigma, scale)
    yield from _overheads(scale)


def _to_accuracy(sigma: float, scale: float) -> Iterator[Row]:
    tables = nipah(sigma).to_dict()
    model, sample = (
        jaxepi.Model(**tables | {"parameters": {**tables["parameters"], "centre": 0}}),
        scaled(1 << 16, scale),
    )
    fine = simulate(model, dt=T_END / 256, paths=sample, sampling="sobol")
    plain = simulate(model, dt=T_END / 256, paths=sample)
    truth = np.array([fine.mean.item(), fine.var.item()])
    spreads = np.array([plain.sem.item(), plain.var_sem.item()]) * math.sqrt(sample) / truth

    def own_bias(scheme: str, steps: int) -> np.ndarray:
        same = partial(simulate, model, paths=sample // 4, brownian_dt=T_END / 960, sampling="sobol")
        coarse, exact = same(scheme=scheme, dt=T_END / steps), same(dt=T_END / 960)
        return np.array([(coarse.mean / exact.mean).item(), (coarse.var / exact.var).item()]) - 1

    solvers = {kind.__name__: kind() for kind in SOLVERS}
    biases = {name: [bias.relative_bias(s, sample // 8, n, sigma) for n in _TRIED] for name, s in solvers.items()}
    biases |= {scheme: [own_bias(scheme, n) for n in _TRIED] for scheme in ("euler", "patankar")}
    biases["Numba"] = biases["euler"]
    samplers: dict[str, Callable[[int], object]] = {
        name: partial(lambda s, n: peers.with_diffrax(sample // 4, s, T_END / n, (T_END,), sigma), s)
        for name, s in solvers.items()
    }
    samplers |= {
        s: partial(lambda s, n: simulate(model, dt=T_END / n, scheme=s, paths=4 * sample), s)
        for s in ("euler", "patankar")
    }
    timings = race({name: partial(run, 64) for name, run in samplers.items()}, 3)
    cost = {name: t.seconds / 64 / (sample / 4 if name in solvers else 4 * sample) for name, t in timings.items()}
    numba = race({str(blocks): partial(peers.with_numba, sample // 4, blocks) for blocks in (False, True)}, 3)
    cost["Numba"] = min(timing.seconds for timing in numba.values()) / 1000 / (sample // 4)

    for k, (goal, accuracy) in enumerate(GOALS.items()):
        needs = {name: _cheapest([abs(b[k]) for b in biases[name]], spreads[k], accuracy, cost[name]) for name in cost}
        best, seeds = min(solvers, key=lambda name: needs[name].seconds), count()
        timing = race({"ours": lambda: _ours(model, goal, next(seeds))}, 9)["ours"]  # noqa: B023
        require_agreement("a fine run", truth[k], timing.answer.outcomes.mean.item(), 2 * accuracy * truth[k])
        ours = Need(int(timing.answer.steps), timing.answer.settings["paths"], timing.seconds)
        even = race({best: partial(with_sobol, solvers[best], needs[best].steps, ours.paths, sigma)}, 3)[best]
        found = [even.answer.mean(), even.answer.var()][k]
        require_agreement("Diffrax on Sobol points", found, truth[k], 3 * accuracy * truth[k])
        work, headline = f"The {goal} to {accuracy:.1%}, noises of {sigma}", goal == "mean"
        for label, slow, fast, target in (
            (f"against Diffrax's {best}", needs[best], ours, 200 if headline else None),
            ("against Numba", needs["Numba"], ours, 50 if headline else None),
            (
                "against Diffrax on Sobol points",
                ours._replace(steps=needs[best].steps, seconds=even.seconds),
                ours,
                None,
            ),
            ("gain of the kernel: our `euler` against Numba", needs["Numba"], needs["euler"], None),
            ("gain of the step: `patankar` against `euler`", needs["euler"], needs["patankar"], None),
            ("gain of the sampling, less the pilots", needs["patankar"], ours, None),
        ):
            yield Row(f"{work}, {label}", slow.seconds / fast.seconds, target, f"{fast} and {slow}")


def _ours(model: jaxepi.Model, goal: str, seed: int) -> jaxepi.Result:
    """A variance is the mean square about a first estimate of the mean."""
    mean = simulate(model, outcomes=["final(I)"], accuracy=GOALS[goal], seed=seed)
    if goal == "mean":
        return mean
    centre = {"centre": mean.outcomes.mean.item()}
    return simulate(model, outcomes=["(final(I) - centre)^2"], params=centre, accuracy=GOALS[goal], seed=seed)


def _cheapest(biases: list[float], spread: float, accuracy: float, cost: float) -> Need:
    """The split of the error between the bias and plain sampling that takes least time."""
    order = np.clip(math.log2(biases[0] / biases[1]), 1, 2)
    steps = np.arange(8, 100_000)
    left = accuracy - biases[0] * (_TRIED[0] / steps) ** order
    paths = np.where(left > 0, np.ceil((1.96 * spread / left) ** 2), np.inf)
    best = (steps * paths).argmin()
    return Need(int(steps[best]), int(paths[best]), steps[best] * paths[best] * cost)


def _overheads(scale: float) -> Iterator[Row]:
    run = partial(jaxepi.simulate, jaxepi.Model(**nipah().to_dict() | {"run": {}}), T_END)
    for scheme, saves in ("patankar", [T_END]), ("euler", [T_END]), ("patankar", None):
        same = partial(run, T_END / 128, scheme=scheme, save_at=saves, paths=scaled(1 << 17, scale))
        plain, sobol = (t.seconds for t in race({"plain": same, "sobol": partial(same, sampling="sobol")}).values())
        work = f"A Sobol path over a plain one, in 128 steps of `{scheme}`, saving {'once' if saves else 'each'}"
        yield Row(work, sobol / plain, 1.5, f"{sobol:.2f} and {plain:.2f} s", at_most=True)
    paths = scaled(24_576, scale)
    timings = race({"given": partial(run, T_END / 1000, paths=paths), "checked": partial(run, paths=paths)}, 9)
    given, checked = (timing.seconds for timing in timings.values())
    yield Row(
        "A run with the check of its step, over without", checked / given, 1.1, f"{checked:.2f} and {given:.2f} s", True
    )
