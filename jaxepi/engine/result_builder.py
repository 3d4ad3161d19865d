"""A `Result` from the values of paths that a caller has steered itself, such as a filter's particles."""

from __future__ import annotations

import numpy as np

from jaxepi.engine.backends.base import Layout
from jaxepi.engine.execution.assemble import assemble
from jaxepi.engine.execution.work import samples_of_values
from jaxepi.engine.planning.plan import Plan
from jaxepi.engine.planning.settings import Settings
from jaxepi.engine.planning.warnings import partial_intervals
from jaxepi.errors import quietly
from jaxepi.results import Result
from jaxepi.results.summary import Sample, Summary


class ResultBuilder:
    """Reduces paths to the statistics that `settings` ask for, as `simulate` would. It runs nothing."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # All paths lie in one tile. Quantiles are thinned only in a full tile, so a spare lane keeps them exact.
        layout = Layout(len(settings.points), settings.sampling.paths + 1)
        with quietly():
            self._plan = Plan.from_settings(settings, layout=layout)
        # With a baseline, each entry has the sample of the values and then that of their differences from it.
        self._saves: list[list[Sample]] = []
        self._outcomes: list[Sample] = []
        self._kept: list[Sample] = []

    def add_saves(self, values: np.ndarray) -> None:
        """Take the variables at the next save times, over (time, variable, stratum, point, path)."""
        self._saves.append(samples_of_values(self._plan, values))

    def add_outcomes(self, values: np.ndarray) -> None:
        """Take the outcomes, over (outcome, point, path)."""
        if self.settings.outputs.outcomes:
            self._outcomes = samples_of_values(self._plan, values[None, :, None])

    def keep(self, values: np.ndarray) -> None:
        """Keep these paths, over (time, variable, stratum, point, path), in place of the first of those added."""
        self._kept = samples_of_values(self._plan, values)

    def warnings_of_partial_intervals(self, first_save: int, save_every: float | None) -> list[str]:
        """Return a warning for each kind of count that does not cover a whole interval, from this save on."""
        saves = self.settings.time.saves[first_save:]
        return list(partial_intervals(self._plan.program.stepper.outputs, saves, save_every))

    def result(self, backend: str) -> Result:
        """Return the labelled statistics, recording that `backend` ran the paths."""
        difference = self._summary(1, None) if self.settings.outputs.baseline else None
        return assemble(self._plan, [self._summary(0, difference)], None, backend)

    def _summary(self, position: int, difference: Summary | None) -> Summary:
        paths = self.settings.sampling.paths
        saves = Sample.concatenate_times([samples[position] for samples in self._saves])
        if self._kept:
            saves = saves._replace(paths=self._kept[position].paths)
        outcomes = self._outcomes[position] if self._outcomes else None
        negative = np.zeros(len(self.settings.points), int)
        failed = paths - saves.moments.paths.min((0, 1, 2)).astype(int)
        return Summary(paths, saves, outcomes, negative, failed, difference)
