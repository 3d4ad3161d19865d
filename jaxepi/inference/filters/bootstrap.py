"""The bootstrap particle filter (Gordon, Salmond and Smith 1993, IEE Proceedings F 140:107).

A filter's particles are paths of the model. At each row of the data they are weighted by the density of that row, and
resampled in proportion to their weights. The mean weight estimates the row's likelihood given the rows before it. A
model without noise needs one particle, and its likelihood is then exact. The engine does all that in compiled code.

Several filters run side by side, as one ensemble. A filter's number and the seed alone decide its random numbers, so
it gives the same bits beside any others and on any worker.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi.batches import even_batches
from jaxepi.engine import Filtered, PathParameters
from jaxepi.inference.driver import sharing_units
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.problem import InferenceProblem

if TYPE_CHECKING:
    from distributed import Client

_LARGEST_ENSEMBLE = 1 << 15  # particles times strata, of the filters that run side by side


class FilterResults(NamedTuple):
    """What some filters found on their way through the data."""

    logliks: np.ndarray  # of each filter
    ess: np.ndarray  # the effective sample size of the weights, over (filter, row); a single 1 without noise
    why_impossible: Callable[[], Finding]  # finds the row that ruled out the first filter whose likelihood is 0


def side_by_side(problem: InferenceProblem, filters: int, particles: int) -> list[slice]:
    """Split so many filters into groups, each of which is small enough to run as one ensemble."""
    size = particles * max(problem.model.declared.stratum_count, 1)
    return even_batches(max(_LARGEST_ENSEMBLE // size, 1), filters)


def filter_rows(
    problem: InferenceProblem,
    particles: int,
    seed: int,
    filters: range,
    parameters: PathParameters,
    with_paths: bool = False,
) -> Iterator[tuple[slice, slice, Filtered]]:
    """Run the filters with these numbers through the data, in this process. `parameters` have a value for each.

    Yield what they find a part at a time, after the positions of that part's filters and of its rows.
    """
    for group in side_by_side(problem, len(filters), particles):
        by_particle = {name: np.repeat(column[group], particles) for name, column in parameters.items()}
        with problem.runner.start(filters[group], particles, seed, by_particle, with_paths) as ensemble:
            first = 0
            for found in ensemble.through_data():
                yield group, slice(first, first + len(found.logliks)), found
                first += len(found.logliks)


def run_filters(
    problem: InferenceProblem, particles: int, seed: int, filters: range, parameters: PathParameters
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `logliks` and the `ess` of the filters that `filter_rows` runs."""
    logliks = np.zeros(len(filters))
    ess = np.ones((len(filters), len(problem.data.times) if particles > 1 else 1))
    for group, rows, found in filter_rows(problem, particles, seed, filters, parameters):
        with np.errstate(over="ignore"):  # in the order of the rows, so that no bit depends on the parts
            logliks[group] = np.vstack([logliks[group], found.logliks]).cumsum(0)[-1]
        if particles > 1:
            ess[group, rows] = found.ess.T
    return logliks, ess


def spread_filters(
    problem: InferenceProblem,
    particles: int,
    seed: int,
    points: PathParameters,
    repeats: int = 1,
    executor: Client | None = None,
) -> FilterResults:
    """Run `repeats` filters at each point, each on a worker of the cluster if there is one.

    Those of one point follow each other in the results.
    """
    count = max(map(len, points.values()), default=1) * repeats
    parameters = {name: np.repeat(column, repeats) for name, column in points.items()}
    # One path without noise is not worth sending.
    with sharing_units(partial(run_filters, problem, particles, seed), executor if problem.noisy else None) as run:
        logliks, ess = run(range(count), parameters)
    first = int(np.isinf(logliks).argmax())
    own = {name: column[first : first + 1] for name, column in parameters.items()}
    return FilterResults(logliks, ess, partial(why_impossible, problem, particles, seed, first, own))


def why_impossible(
    problem: InferenceProblem, particles: int, seed: int, number: int, parameters: PathParameters
) -> Finding:
    """Run one filter again with its paths, and return what its least likely row, or its first impossible one, lacks."""
    lowest, worst = np.inf, None
    for _, rows, found in filter_rows(problem, particles, seed, range(number, number + 1), parameters, True):
        if found.values is not None and found.logliks.min(initial=np.inf) < lowest:
            position = int(found.logliks.argmin())
            lowest, worst = found.logliks.min(), (rows.start + position, found.values[position])
        if lowest == -np.inf:
            break
    assert worst is not None
    return problem.density.why_impossible(problem.model, problem.data, *worst)


def log_mean_exp(logliks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the mean likelihood along the last axis, and its standard error by the jackknife."""
    count = logliks.shape[-1]
    with np.errstate(all="ignore"):
        each_left_out = np.where(np.eye(count, dtype=bool), -np.inf, logliks[..., None, :])
        standard_error = np.logaddexp.reduce(each_left_out, -1).std(-1) * np.sqrt(count - 1)
        return np.logaddexp.reduce(logliks, -1) - np.log(count), standard_error
