"""A Sobol study of 100,000 deterministic points, against SALib around a loop of `solve_ivp`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample
from scipy.integrate import solve_ivp

import jaxepi
from benchmarks.harness import Row, race, require_agreement

POINTS, PEER_SAMPLES, DAYS, POPULATION = 100_000, 512, 100.0, 1e6
RANGES = {"beta": (0.3, 0.8), "sigma": (0.15, 0.5), "gamma": (0.1, 0.25)}
PROBLEM = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": list(RANGES.values())}
OUTCOMES = {"recovered": "final(R)"}
RUNS_A_SAMPLE = len(RANGES) + 2
TOLERANCES = 10.0 ** -np.arange(2, 10.1, 0.5)


def seir(t: float, x: np.ndarray, beta: float, sigma: float, gamma: float) -> list[float]:
    S, E, I, _ = x.tolist()
    infection, onset, recovery = beta * S * I / POPULATION, sigma * E, gamma * I
    return [-infection, infection - onset, onset - recovery, recovery]


def recovered(points: np.ndarray, method: str, rtol: float) -> np.ndarray:
    solve = partial(solve_ivp, seir, (0, DAYS), [POPULATION - 10, 0, 10, 0], method, rtol=rtol, atol=rtol)
    return np.array([solve(args=point).y[3, -1] for point in points.tolist()])


def peer(samples: int, method: str, rtol: float) -> dict[str, np.ndarray]:
    values = recovered(sample(PROBLEM, samples, calc_second_order=False, seed=0), method, rtol)
    return analyze(PROBLEM, values, calc_second_order=False, seed=0)


def matching(points: np.ndarray, exact: np.ndarray, error: float) -> tuple[str, float]:
    """The quickest of SciPy's methods, each at the loosest tolerance at which its largest error is within `error`."""
    loosest = {
        method: next(rtol for rtol in TOLERANCES if abs(recovered(points, method, rtol) - exact).max() <= error)
        for method in ("RK45", "DOP853", "LSODA")
    }
    times = race({method: partial(recovered, points, method, rtol) for method, rtol in loosest.items()}, 3, False)
    return min(loosest.items(), key=lambda pair: times[pair[0]].seconds)


def run(scale: float) -> Iterator[Row]:
    model, samples = jaxepi.load("seir"), max(round(scale * POINTS / RUNS_A_SAMPLE), 256)
    peer_samples = PEER_SAMPLES if scale >= 1 else 64
    probes = sample(PROBLEM, 8 if scale >= 1 else 2, calc_second_order=False, seed=1)
    exact = recovered(probes, "DOP853", 1e-12)
    for scheme, dt in (("patankar", 0.25), ("rk4", 1.0)):
        settings = {"scheme": scheme, "dt": dt, "t_end": DAYS, "outcomes": OUTCOMES, "workers": 1}
        probed = jaxepi.simulate(model, sweep=pd.DataFrame(probes, columns=list(RANGES)), **settings)
        error = abs(probed.outcomes.mean.values[:, 0] - exact).max()
        method, rtol = matching(probes, exact, error)
        ours, theirs = race(
            {
                "jaxepi": partial(jaxepi.sobol, model, RANGES, samples=samples, **settings),
                "SALib": partial(peer, peer_samples, method, rtol),
            },
            rounds=3 if scale >= 1 else 1,
        ).values()
        for name in ("S1", "ST"):
            tolerance = theirs.answer[f"{name}_conf"] + ours.answer[f"{name}_conf"].values[:, 0]
            require_agreement("SALib", theirs.answer[name], ours.answer[name].values[:, 0], tolerance)
        scaled = theirs.seconds * samples / peer_samples
        yield Row(
            f"Sobol study of `seir`, {samples * RUNS_A_SAMPLE:,} points of `{scheme}`: SALib's time over ours",
            scaled / ours.seconds,
            100,
            f"{ours.seconds:.2f} s against {scaled:.0f} s, one thread each. SALib with {method} at rtol {rtol:.0e}, "
            f"timed on {peer_samples * RUNS_A_SAMPLE:,} points and scaled. "
            f"Errors within {error / POPULATION:.0e} of the population",
        )
