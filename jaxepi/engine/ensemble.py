"""Paths that a caller steers: start them, advance them from save to save, read them, and reorder them.

`simulate` runs paths to their end and keeps only statistics. A particle filter needs each path's values at every
save, and to replace some paths by copies of others before they go on. Both run the same compiled code.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.dynamics import Equations
from jaxepi.engine.backends.base import Call, Layout, Readings, Resampling, Worker
from jaxepi.engine.execution.threads import default_thread_count
from jaxepi.engine.planning.backend import choose_backend, local_devices
from jaxepi.engine.planning.plan import Plan
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import quietly

# For each name that the settings draw, such as "beta" or "beta[child]", its value in every path.
PathParameters = Mapping[str, np.ndarray]

_FEWEST_LANES = 4  # paths that are computed side by side; an ensemble of fewer is padded
_STRETCHES_TO_A_SAVE = 4  # in one call of the compiled code
_MOST_PATHS_ON_ONE_THREAD = 256


class _Prepared(NamedTuple):
    """What ensembles of one size share."""

    plan: Plan
    calls: list[Call]  # of the compiled code; each ends at any save that it reaches
    device: jax.Device


class EnsembleRunner:
    """Starts ensembles of a run at one parameter point. It prepares the code for each size of ensemble only once."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._prepared: dict[tuple[int, bool], _Prepared] = {}

    @property
    def equations(self) -> Equations:
        """The equations that the paths follow."""
        return self._smallest_plan.program.equations

    def varies(self, name: str) -> bool:
        """Return whether the paths depend on a name that the settings draw."""
        return self.settings.draw_targets[name].key in self._smallest_plan.program.swept

    def start(self, paths: range, seed: int, parameters: PathParameters, save_by_save: bool = True) -> Ensemble:
        """Return the paths with these numbers, at the run's start. `seed` and its number decide a path's noise.

        Paths that go `save_by_save` can be advanced and reordered. Others can only be run through, which is quicker.
        """
        key = len(paths), save_by_save
        if key not in self._prepared:
            self._prepared[key] = self._prepare(*key)
        return Ensemble(self._prepared[key], paths, seed, parameters)

    @cached_property
    def _smallest_plan(self) -> Plan:
        with quietly():
            return Plan.from_settings(self.settings.with_paths(_FEWEST_LANES), layout=Layout(1, _FEWEST_LANES))

    def _prepare(self, paths: int, save_by_save: bool) -> _Prepared:
        lanes = max(paths, _FEWEST_LANES)
        settings = self.settings.with_paths(lanes).with_keep_paths(1)  # so that the kernel reports each path's values
        device = local_devices(settings)[0]
        with quietly():
            plan = Plan.from_settings(settings, accelerator=device.platform != "cpu", layout=Layout(1, lanes))
        plan = choose_backend(plan)
        # Every call is padded to the kernel's rows, and a call that ends at the next save needs few.
        rows = min(plan.kernel.rows, _STRETCHES_TO_A_SAVE) if save_by_save else plan.kernel.rows
        plan = replace(plan, kernel=replace(plan.kernel, with_sums=False, rows=rows))
        return _Prepared(plan, plan.kernel.calls(partial(plan.schedule.calls, to_saves=save_by_save)), device)

    def __reduce__(self) -> tuple[type[EnsembleRunner], tuple[Settings]]:
        """Send only the settings to a cluster's worker, whose devices and processor may differ."""
        return EnsembleRunner, (self.settings,)


class Ensemble:
    """Paths that advance together. It holds threads, so use it in a `with` statement."""

    def __init__(self, prepared: _Prepared, paths: range, seed: int, parameters: PathParameters) -> None:
        self._plan, calls, device = prepared
        self._size = len(paths)
        threads = self._plan.settings.execution.workers or default_thread_count(self._plan)
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxepi")
        if self._size > _MOST_PATHS_ON_ONE_THREAD:
            self._worker = Worker(device, threads, self._pool.map)
        else:
            self._worker = Worker(device)
        data = self._plan.data_of(np.arange(1), paths, seed, parameters)
        self._kernel_run = self._plan.kernel.run(data, calls, self._worker)
        self._calls_left = iter(calls)
        self._readings: Readings | None = None  # of the last call
        self._ancestors: np.ndarray | None = None  # that the next call must apply

    def __enter__(self) -> Ensemble:
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.abandoned.value = 1
        self._pool.shutdown(wait=False)

    @property
    def backend(self) -> str:
        """The name of the back end that runs the paths."""
        return self._plan.kernel.backend

    def advance(self, parameters: PathParameters | None = None) -> np.ndarray:
        """Run to the next save time, and return the variables there, over (variable, stratum, path).

        New `parameters` hold from here on; up to the first save the paths keep those that they were started with.
        A path that has failed is NaN. The next call may overwrite the array.
        """
        change = None
        if self._readings is not None:
            change = Resampling(self._ancestors, self._plan.drawn(parameters) if parameters else None)
        self._ancestors = None
        for call in self._calls_left:
            self._readings = self._kernel_run.send(change)
            change = None
            if call.saved is not None:
                return self._readings.saves.values[call.rows - 1, :, :, 0, : self._size]
        raise RuntimeError("the ensemble has passed its last save")

    def run_through(self) -> Iterator[np.ndarray]:
        """Yield the variables at all the saves, some at a time, over (save, variable, stratum, path)."""
        for call in self._calls_left:
            self._readings = self._kernel_run.send(None)
            if call.saved is not None:
                yield self._readings.saves.values[call.saved][..., 0, : self._size]

    def reorder(self, ancestors: np.ndarray) -> None:
        """Give path i the state of path `ancestors[i]`, with its past. It keeps its own parameters and future noise."""
        self._ancestors = np.resize(ancestors, self._plan.layout.paths)

    def outcomes(self) -> np.ndarray:
        """Return the outcomes over (outcome, path). The paths must have been advanced to the end of the run."""
        if not self._plan.settings.outputs.outcomes:
            return np.zeros((0, self._size))
        if self._readings is None or self._readings.outcomes is None:
            raise RuntimeError("the ensemble has not reached its end")
        return self._readings.outcomes.values[:, 0, 0, : self._size]
