"""The count schemes on an SIR outbreak among 1,000 people, with means at 11 times."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import rebop

import jaxepi
from benchmarks.harness import CORES, Row, race, require_same_means, scaled

START, BETA, GAMMA, SAVES, EVERY, DT = (990, 10, 0), 0.3 / 1000, 0.1, 10, 16.0, 1.0
MODEL = jaxepi.Model(
    compartments=dict(zip("SIR", START)),
    parameters={"beta": BETA, "gamma": GAMMA},
    flows={"infection": "S -> I: beta * S * I", "recovery": "I -> R: gamma * I"},
    run={"t_end": SAVES * EVERY, "save_every": EVERY, "dt": DT},
)


@numba.njit(nogil=True, fastmath=True)
def _gillespie(generator, paths):
    sums = np.zeros((SAVES + 1, 3))
    for _ in range(paths):
        (s, i, r), t, save = START, 0.0, 0
        while save <= SAVES:
            infection = BETA * s * i
            rate = infection + GAMMA * i
            t += generator.standard_exponential() / rate if i else 1e9
            while save <= SAVES and t > save * EVERY:
                sums[save, 0] += s
                sums[save, 1] += i
                sums[save, 2] += r
                save += 1
            infected = generator.random() * rate < infection
            s, i, r = s - infected, i + 2 * infected - 1, r + 1 - infected
    return sums


def with_numba(paths: int) -> np.ndarray:
    generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(CORES)]
    with ThreadPoolExecutor(CORES) as pool:
        return sum(pool.map(lambda generator: _gillespie(generator, paths // CORES), generators)) / paths


def with_rebop(paths: int) -> np.ndarray:
    """Through its compiled core, which leaves out the cost of an xarray for each path."""
    model = rebop.Gillespie()
    model.add_reaction(BETA, ["S", "I"], ["I", "I"])
    model.add_reaction(GAMMA, ["I"], ["R"])
    model.gillespie.set_init(dict(zip("SIR", START)))
    total = np.zeros((3, SAVES + 1))
    for seed in range(paths):
        counts = model.gillespie.run(SAVES * EVERY, SAVES, params={}, seed=seed, sparse=False, var_names=None)[1]
        total += [counts[name] for name in "SIR"]
    return total.T / paths


def with_numpy(paths: int) -> np.ndarray:
    generator = np.random.Generator(np.random.SFC64(0))
    s, i, r = (np.full(paths, count) for count in START)
    means = [START]
    for _ in range(SAVES):
        for _ in range(round(EVERY / DT)):
            infected = generator.binomial(s, -np.expm1(-BETA * DT * i))
            recovered = generator.binomial(i, -np.expm1(-GAMMA * DT))
            s -= infected
            i += infected - recovered
            r += recovered
        means.append((s.mean(), i.mean(), r.mean()))
    return np.array(means)


def run(scale: float) -> Iterator[Row]:
    paths = scaled(100_000, scale)
    contests = {
        "ssa": {f"Numba on {CORES} threads": with_numba, "rebop": with_rebop},
        "binomial": {"NumPy": with_numpy},
    }
    for scheme, peers in contests.items():
        ours = partial(jaxepi.simulate, MODEL, scheme=scheme, paths=paths)
        timings = race({"ours": ours, **{name: partial(peer, paths) for name, peer in peers.items()}}, rounds=5)
        own = timings.pop("ours")
        for name, timing in timings.items():
            require_same_means(name, timing.answer, own.answer, paths)
            detail = f"{own.seconds:.2f} and {timing.seconds:.2f} s for {paths:,} paths"
            yield Row(
                f"`{scheme}` against {name}",
                timing.seconds / own.seconds,
                {"rebop": 1, "NumPy": 10}.get(name, 2),
                detail,
            )
