"""The Euler-multinomial SIR on a network of towns, in NumPy and in Numba. Each gives the totals at the end, by path."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy import sparse

from benchmarks.harness import CORES

LINKS, PEOPLE, CASES, BETA, GAMMA, DT, STEPS = 8, 10_000, 10, 0.4, 0.2, 0.5, 200


def network(towns: int) -> tuple[np.ndarray, np.ndarray]:
    """Over (town, link): where each leads, and its rate. They add up to about 1% of a town a day."""
    random = np.random.default_rng(0)
    offsets = np.array([1 + random.choice(towns - 1, LINKS, replace=False) for _ in range(towns)])
    return (np.arange(towns)[:, None] + offsets) % towns, random.uniform(0, 0.02 / LINKS, (towns, LINKS))


def as_matrix(targets: np.ndarray, values: np.ndarray, rows: np.ndarray | None = None) -> sparse.csr_array:
    rows = np.arange(len(targets)).repeat(LINKS) if rows is None else rows
    return sparse.csr_array((values.ravel(), (rows, targets.ravel())))


def with_numpy(targets: np.ndarray, rates: np.ndarray, paths: int) -> np.ndarray:
    random, away = np.random.default_rng(0), rates.sum(1)
    arriving, shares = as_matrix(targets, np.ones(targets.size, int), np.arange(targets.size)), rates / away[:, None]
    x = np.zeros((3, paths, len(targets)), int) + np.array([PEOPLE - CASES, CASES, 0])[:, None, None]
    for _ in range(STEPS):
        onwards = np.stack(np.broadcast_arrays(BETA * x[1] / x.sum(0), GAMMA, 0))
        leaving = random.binomial(x, -np.expm1(-DT * (onwards + away)))
        moving = random.binomial(leaving, away / (onwards + away))
        x += (random.multinomial(moving, shares).reshape(3 * paths, -1) @ arriving).reshape(x.shape) - leaving
        x[1:] += (leaving - moving)[:2]
    return x.sum(2).T


@numba.njit(nogil=True, fastmath=True)
def _paths(random, targets, rates, paths):
    away, totals = rates.sum(1), np.empty((paths, 3))
    for path in range(paths):
        x = np.zeros((len(targets), 3), np.int64)
        x[:, 0], x[:, 1] = PEOPLE - CASES, CASES
        for _ in range(STEPS):
            new = x.copy()
            for town in range(len(targets)):
                s, i, r = x[town, 0], x[town, 1], x[town, 2]
                for k, onwards in enumerate((BETA * i / (s + i + r), GAMMA, 0.0)):
                    leaving = random.binomial(x[town, k], -np.expm1(-DT * (onwards + away[town])))
                    moving = random.binomial(leaving, away[town] / (onwards + away[town]))
                    new[town, k] -= leaving
                    new[town, min(k + 1, 2)] += leaving - moving
                    left = away[town]
                    for link in range(LINKS):
                        if not moving:
                            break
                        share = min(rates[town, link] / left, 1.0)
                        gone = random.binomial(moving, share) if link < LINKS - 1 else moving
                        new[targets[town, link], k] += gone
                        moving, left = moving - gone, left - rates[town, link]
            x = new
        totals[path] = x.sum(0)
    return totals


def with_numba(targets: np.ndarray, rates: np.ndarray, paths: int) -> np.ndarray:
    with ThreadPoolExecutor(CORES) as pool:
        return np.concatenate(
            list(
                pool.map(
                    lambda seed: _paths(np.random.Generator(np.random.SFC64(seed)), targets, rates, paths // CORES),
                    range(CORES),
                )
            )
        )
