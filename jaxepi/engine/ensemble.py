"""Particle filters that a caller steers: start some side by side, take them through rows of data, and read them.

`simulate` runs paths to their end and keeps only statistics. A filter weights its paths at each save, and replaces some
by copies of others before they go on. Both take the same steps.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.batches import padded_rows
from jaxepi.dynamics import Equations
from jaxepi.engine.backends.base import Call, Layout, Worker
from jaxepi.engine.backends.filters import FilterCall, Filtered, FilterTile, Swarm
from jaxepi.engine.execution.threads import default_thread_count
from jaxepi.engine.kernel.particles import Filtering, Parametrisation, RowDensity, resample, resampling_arguments
from jaxepi.engine.planning.backend import choose_backend, compiles_natively, local_devices
from jaxepi.engine.planning.plan import Plan
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import quietly

# For each name that the settings draw, such as "beta" or "beta[child]", its value in every path.
PathParameters = Mapping[str, np.ndarray]

_FEWEST_LANES = 4  # paths that are computed side by side; an ensemble of fewer is padded
_MOST_STRETCHES = 256  # in one call of the compiled code
_MOST_NUMBERS = 1 << 21  # that one call reports
_MOST_WORK = 1 << 24  # of one call, in steps of one path, as XLA cannot be interrupted within it
_MOST_WORK_ON_ONE_THREAD = 20_000  # handing it to threads takes about as long


class Walk(NamedTuple):
    """The random walk of iterated filtering: what a point means, and each path's first point and step."""

    parametrisation: Parametrisation
    swarm: Swarm


class _Prepared(NamedTuple):
    """What ensembles of one size share."""

    plan: Plan
    calls: list[Call]  # of the compiled code
    device: jax.Device


class EnsembleRunner:
    """Starts filters on a run at one parameter point. It prepares the code for each size of ensemble only once.

    Args:
        settings: The run. Its first saves are the times of the data, and at any later ones all paths weigh the same.
        density: The density of a row of the data.
        observed: The data over (row, cell), with NaN where a cell is blank.
    """

    def __init__(self, settings: Settings, density: RowDensity, observed: np.ndarray) -> None:
        self.settings, self._density, self._observed = settings, density, observed
        self._prepared: dict[tuple[int, int, Filtering, bool], _Prepared] = {}

    @property
    def equations(self) -> Equations:
        """The equations that the paths follow."""
        return self._smallest_plan.program.equations

    def varies(self, name: str) -> bool:
        """Return whether the paths depend on a name that the settings draw."""
        return self.settings.draw_targets[name].key in self._smallest_plan.program.swept

    def start(
        self,
        filters: range,
        particles: int,
        seed: int,
        parameters: PathParameters,
        with_paths: bool = False,
        walk: Walk | None = None,
    ) -> Ensemble:
        """Return the filters with these numbers, at the run's start. `seed` and its number decide a filter's noise.

        The paths are first those of the first filter, then those of the second, and so on. Only `with_paths` do the
        filters report their values and ancestors.
        """
        key = len(filters), particles, Filtering(self._density, walk.parametrisation if walk else None), with_paths
        if key not in self._prepared:
            self._prepared[key] = self._prepare(*key)
        return Ensemble(self._prepared[key], self._observed, filters, particles, seed, parameters, walk)

    @cached_property
    def _smallest_plan(self) -> Plan:
        with quietly():
            return Plan.from_settings(self.settings.with_paths(_FEWEST_LANES), layout=Layout(1, _FEWEST_LANES))

    def _prepare(self, filters: int, particles: int, filtering: Filtering, with_paths: bool) -> _Prepared:
        lanes = max(filters * particles, _FEWEST_LANES)
        settings = self.settings.with_paths(lanes)
        device = local_devices(settings)[0]
        with quietly():
            plan = Plan.from_settings(settings, accelerator=device.platform != "cpu", layout=Layout(1, lanes))
        numbers_per_stretch = lanes * (math.prod(plan.saved_shape) if with_paths else 1)
        work_per_stretch = plan.work // len(plan.schedule.stretches.steps) + 1
        rows = max(min(_MOST_NUMBERS // numbers_per_stretch, _MOST_WORK // work_per_stretch, _MOST_STRETCHES), 1)
        if plan.accelerator:  # every call is padded to its rows
            rows, _ = plan.schedule.static_shape(rows)
        program = replace(plan.program, filtering=filtering)
        kernel = replace(plan.kernel, program=program, rows=rows, with_values=with_paths)
        plan = replace(plan, kernel=kernel)
        if particles == 1 or compiles_natively(
            settings, resample, resampling_arguments(particles), not plan.accelerator
        ):
            plan = choose_backend(plan)
        calls = plan.kernel.calls(partial(plan.schedule.calls, pause_after=len(self._observed)))
        return _Prepared(plan, calls, device)

    def __reduce__(self) -> tuple[type[EnsembleRunner], tuple[Settings, RowDensity, np.ndarray]]:
        """Send no plan to a cluster's worker, whose devices and processor may differ."""
        return EnsembleRunner, (self.settings, self._density, self._observed)


class Ensemble:
    """Filters that advance together. Use it in a `with` statement, which stops its threads if it is interrupted."""

    def __init__(
        self,
        prepared: _Prepared,
        observed: np.ndarray,
        filters: range,
        particles: int,
        seed: int,
        parameters: PathParameters,
        walk: Walk | None,
    ) -> None:
        self._plan, calls, device = prepared
        self._observed, self._calls_left, self._saves_done = observed, list(calls), 0
        paths = range(filters.start * particles, filters.stop * particles)
        self._paths, self._filters = len(paths), len(filters)
        self._generators = [np.random.default_rng([seed, number]) for number in filters if particles > 1]

        threads = self._plan.settings.execution.workers or default_thread_count(self._plan)
        is_short = self._plan.work <= _MOST_WORK_ON_ONE_THREAD and not self._plan.settings.scheme.event_driven
        self._worker = Worker(device) if is_short else Worker(device, threads, _pool(threads).map)
        lanes = padded_rows(slice(0, len(paths)), self._plan.layout.paths)
        swarm = Swarm(*(array[lanes] for array in walk.swarm)) if walk else None
        data = self._plan.data_of(np.arange(1), paths, seed, parameters)
        self._run = self._plan.kernel.filters(data, FilterTile(len(filters), particles, swarm), self._worker)

    def __enter__(self) -> Ensemble:
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.abandoned.value = 1

    @property
    def backend(self) -> str:
        """The name of the back end that runs the paths."""
        return self._plan.kernel.backend

    def through_data(self) -> Iterator[Filtered]:
        """Run to the last row of the data, and yield what is found at the rows, some at a time."""
        while self._saves_done < len(self._observed):
            yield self._next_call(None)

    def beyond_data(self, parameters: PathParameters) -> Iterator[Filtered]:
        """Go on from the data to the end with these parameters, and yield the later saves, some at a time."""
        drawn: Mapping[str, np.ndarray] | None = self._plan.drawn(parameters)
        while self._calls_left:
            yield self._next_call(drawn)
            drawn = None

    def outcomes(self) -> np.ndarray:
        """Return the outcomes over (outcome, path). The paths must have reached the end of the run."""
        assert not self._calls_left
        return self._run.outcomes() if self._plan.settings.outputs.outcomes else np.zeros((0, self._paths))

    def points(self) -> np.ndarray:
        """Return where a walk has taken the paths' points, over (path, parameter)."""
        return self._run.points()

    def _next_call(self, drawn: Mapping[str, np.ndarray] | None) -> Filtered:
        call = self._calls_left.pop(0)
        saved = np.arange(len(call.table))[slice(0) if call.saved is None else call.saved]
        rows = self._observed[self._saves_done : self._saves_done + len(saved)]
        self._saves_done += len(saved)
        observed = np.full((len(call.table), rows.shape[1]), np.nan)
        observed[saved[: len(rows)]] = rows
        offsets = np.full((len(call.table), self._filters), 0.5)
        for position, generator in enumerate(self._generators):
            offsets[saved, position] = generator.random(len(saved))
        found = self._run.advance(FilterCall(call.table, call.rows, observed, offsets, not self._calls_left), drawn)
        return Filtered(*(None if array is None else array[saved] for array in found))


@lru_cache(maxsize=4)
def _pool(threads: int) -> ThreadPoolExecutor:
    """Return threads that ensembles share, as a sampler starts many thousands of small ones."""
    return ThreadPoolExecutor(threads, thread_name_prefix="filters")


if hasattr(os, "register_at_fork"):  # a forked process has none of those threads, and would wait for them for ever
    os.register_at_fork(after_in_child=_pool.cache_clear)
