"""The bootstrap particle filter (Gordon, Salmond and Smith 1993, IEE Proceedings F 140:107).

A filter's particles are paths of the model. At each row of the data they are weighted by the density of that row, and
resampled in proportion to their weights. The mean weight estimates the row's likelihood given the rows before it. A
model without noise needs one particle, and its likelihood is then exact.

Several filters run side by side, as one ensemble. A filter's number and the seed alone decide its random numbers, so
it gives the same bits beside any others and on any worker.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi.batches import even_batches
from jaxepi.engine import PathParameters
from jaxepi.inference.driver import map_units
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.problem import InferenceProblem

if TYPE_CHECKING:
    from distributed import Client

_LARGEST_ENSEMBLE = 1 << 15  # particles times strata, of the filters that run side by side
_MOST_EXPLANATIONS = 4  # of impossible rows, in one ensemble


class FilterResults(NamedTuple):
    """What some filters found on their way through the data."""

    logliks: np.ndarray  # of each filter
    ess: np.ndarray  # the effective sample size of the weights, over (filter, row); a single 1 without noise
    impossible: list[Finding]  # the rows that ruled out the first few filters whose likelihood is 0

    @classmethod
    def concatenate(cls, parts: Sequence[FilterResults]) -> FilterResults:
        """Return the results of all the parts' filters, one after another."""
        return cls(
            np.concatenate([part.logliks for part in parts]),
            np.concatenate([part.ess for part in parts]),
            [finding for part in parts for finding in part.impossible],
        )


class ParticleFilters:
    """The filters with the numbers `filters`, side by side. Use it in a `with` statement.

    `parameters` have a value for each particle: first those of the first filter, then those of the second, and so on.
    """

    def __init__(
        self, problem: InferenceProblem, filters: range, particles: int, seed: int, parameters: PathParameters
    ) -> None:
        self._problem, self._particles = problem, particles
        self._generators = [np.random.default_rng([seed, number]) for number in filters]
        self._row = -1  # that the particles have reached
        self._row_logliks, self._ess = np.zeros((2, len(filters), len(problem.data.times)))
        self._impossible: dict[int, Finding] = {}  # by the filter's position
        paths = range(filters.start * particles, filters.stop * particles)
        self.ensemble = problem.runner.start(paths, seed, parameters)

    def __enter__(self) -> ParticleFilters:
        return self

    def __exit__(self, *exception: object) -> None:
        self.ensemble.__exit__(*exception)

    def advance(self, parameters: PathParameters | None = None) -> np.ndarray:
        """Run to the next save, with any new `parameters`. Return the values over (variable, stratum, particle)."""
        self._row += 1
        return self.ensemble.advance(parameters)

    def resample(self, values: np.ndarray) -> np.ndarray:
        """Weight the particles by the row that they have reached, resample them, and return their ancestors."""
        log_weights = self._problem.density.of_particles(values, self._row).reshape(-1, self._particles)
        largest = log_weights.max(1, keepdims=True)
        is_possible = largest > -np.inf
        for position in np.flatnonzero(~is_possible).tolist():
            self._explain(position, values)

        # A filter that cannot explain the row goes on with equal weights.
        weights = np.exp(np.subtract(log_weights, largest, out=np.zeros(log_weights.shape), where=is_possible))
        cumulative = weights.cumsum(1)
        totals = cumulative[:, -1]
        self._row_logliks[:, self._row] = largest[:, 0] + np.log(totals / self._particles)
        self._ess[:, self._row] = np.where(is_possible[:, 0], totals**2 / (weights * weights).sum(1), 0)
        if self._particles == 1:
            return np.arange(len(weights))
        offsets = np.array([[generator.random()] for generator in self._generators])
        ancestors = _systematic_ancestors(cumulative, offsets)
        self.ensemble.reorder(ancestors)
        return ancestors

    def results(self) -> FilterResults:
        """Return what the filters have found in the rows so far."""
        return FilterResults(self._row_logliks.sum(1), self._ess, list(self._impossible.values()))

    def _explain(self, position: int, values: np.ndarray) -> None:
        """Record why the filter at this position cannot explain the row, unless enough reasons are known."""
        if position not in self._impossible and len(self._impossible) < _MOST_EXPLANATIONS:
            own = values[..., position * self._particles : (position + 1) * self._particles]
            self._impossible[position] = self._problem.density.why_impossible(own, self._row)


def _systematic_ancestors(cumulative_weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Resample each filter at evenly spaced points, shifted by its offset. Ancestors count over all the filters."""
    particles = cumulative_weights.shape[1]
    scaled = cumulative_weights / cumulative_weights[:, -1:] * particles
    cumulative_copies = np.minimum(scaled + offsets, particles).astype(int)
    return np.arange(cumulative_weights.size).repeat(np.diff(cumulative_copies, axis=1, prepend=0).ravel())


def side_by_side(problem: InferenceProblem, filters: int, particles: int) -> list[slice]:
    """Split so many filters into groups, each of which is small enough to run as one ensemble."""
    size = particles * max(problem.model.declared.stratum_count, 1)
    return even_batches(max(_LARGEST_ENSEMBLE // size, 1), filters)


def run_filters(
    problem: InferenceProblem, particles: int, seed: int, filters: range, parameters: PathParameters
) -> FilterResults:
    """Run the filters with these numbers through the data, in this process. `parameters` have a value for each."""
    parts = []
    for group in side_by_side(problem, len(filters), particles):
        by_particle = {name: np.repeat(column[group], particles) for name, column in parameters.items()}
        if not problem.noisy:
            parts.append(_exact_logliks(problem, filters[group], by_particle))
            continue
        with ParticleFilters(problem, filters[group], particles, seed, by_particle) as running:
            for _ in problem.data.times:
                running.resample(running.advance())
        parts.append(running.results())
    return FilterResults.concatenate(parts)


def _exact_logliks(problem: InferenceProblem, paths: range, parameters: PathParameters) -> FilterResults:
    """Return the results for a model without noise. Its paths need no resampling, so they do not stop at each row."""
    logliks, first_row = np.zeros(len(paths)), 0
    impossible: dict[int, Finding] = {}
    with problem.runner.start(paths, 0, parameters, save_by_save=False) as ensemble:
        for saves in ensemble.run_through():
            values = saves[: len(problem.data.times) - first_row]
            by_row = problem.density.of_paths(values, first_row)
            for path in np.flatnonzero(np.isinf(by_row).any(0))[:_MOST_EXPLANATIONS].tolist():
                if path not in impossible and len(impossible) < _MOST_EXPLANATIONS:
                    row = int(np.isinf(by_row[:, path]).argmax())
                    impossible[path] = problem.density.why_impossible(
                        values[row, ..., path : path + 1], first_row + row
                    )
            with np.errstate(over="ignore"):
                logliks, first_row = logliks + by_row.sum(0), first_row + len(values)
    return FilterResults(logliks, np.ones((len(paths), 1)), list(impossible.values()))


def spread_filters(
    problem: InferenceProblem,
    particles: int,
    seed: int,
    count: int,
    parameters: PathParameters,
    executor: Client | None,
) -> FilterResults:
    """Run `count` filters, each on a worker of the cluster if there is one. `parameters` have a value for each."""
    if not problem.noisy:  # one path is not worth sending
        executor = None
    return FilterResults.concatenate(
        map_units(partial(run_filters, problem, particles, seed), count, parameters, executor)
    )


def log_mean_exp(logliks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the mean likelihood along the last axis, and its standard error by the jackknife."""
    count = logliks.shape[-1]
    with np.errstate(all="ignore"):
        each_left_out = np.where(np.eye(count, dtype=bool), -np.inf, logliks[..., None, :])
        standard_error = np.logaddexp.reduce(each_left_out, -1).std(-1) * np.sqrt(count - 1)
        return np.logaddexp.reduce(logliks, -1) - np.log(count), standard_error
