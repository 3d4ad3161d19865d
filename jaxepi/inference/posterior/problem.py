"""A model together with its data: what every likelihood, filter and fit starts from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from jaxepi.engine import EnsembleRunner, Settings, checked_step, resolve_settings
from jaxepi.errors import ModelError, located, require_known, warn
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.data import ObservedData
from jaxepi.inference.posterior.intervals import check_intervals
from jaxepi.inference.posterior.observation_density import ObservationDensity
from jaxepi.inference.posterior.reading import DataSource, read_data, running_totals
from jaxepi.inference.streams import SeedStream
from jaxepi.model import Model, require_model
from jaxepi.model.checks import finite_number, whole_number
from jaxepi.model.model import Table, with_run_values
from jaxepi.model.variation.draws import Draws
from jaxepi.tables.options import TABLE_OPTIONS

_RUN_KEYS = ("scheme", "noise", "dt", "t_start", "seed", "workers", "backend", "check_step")  # that a likelihood uses
_PATHS_TO_CHECK = 100  # the step's bias must be small beside the standard error of this many paths
MOST_PARTICLES = 1 << 22
REPEATS = 8  # filters whose likelihoods are averaged, by default


@dataclass(frozen=True, eq=False)
class InferenceProblem:
    """A model, its data, and the run that yields the data's density at each row.

    Attributes:
        model: The model, with the caller's arguments of the run in its [run] table.
        data: The values of its observations.
        floor: What is added to each row's likelihood.
        varied: The parameters whose values the caller gives path by path, and the ranges that those will cover.
        variables: What the run reports at each save, after the arguments of the observations.
        outcomes: What it reports at its end.
        future: The times at which it saves after the last row of the data.
        observe_every: The interval at which observations are drawn after the data, to be summed to those times.
        findings: The reasons to doubt that the data and the priors are as they were meant, which have been warned of.
    """

    model: Model
    data: ObservedData
    floor: float = 0.0
    varied: Draws | None = None
    variables: tuple[str, ...] = ()
    outcomes: Mapping[str, str] | None = None
    future: np.ndarray = field(default_factory=lambda: np.zeros(0))
    observe_every: float | None = None
    findings: tuple[Finding, ...] = ()

    @classmethod
    def from_arguments(
        cls, model: Model, data: DataSource, floor: float, arguments: Mapping[str, object]
    ) -> InferenceProblem:
        """Check the arguments that `fit`, `loglik` and `particle_filter` have in common, and read the data."""
        require_model(model)
        given = {name: value for name, value in arguments.items() if value is not None}
        with located(model.place):
            require_known("argument", given, [*_RUN_KEYS, *TABLE_OPTIONS, "params", "initial"])
        with located(f"{model.place}, floor"):
            floor = finite_number(floor)
            if floor < 0:
                raise ModelError(f"it is added to a likelihood, so it cannot be {floor:g}.")
        params, initial = cast(Table, given.get("params")), cast(Table, given.get("initial"))
        tables = with_run_values(model).replace(params=params, initial=initial).to_dict()
        tables["run"] = {name: value for name, value in {**model.run, **given}.items() if name in _RUN_KEYS}
        model_to_run = Model(**tables, source=model.source)
        observed = read_data(model_to_run, data, given)
        t_start = model_to_run.declared.numbers.t_start
        if observed.times[0] < t_start:
            raise ModelError(
                f"{model.place}: the data begin at t = {observed.times[0]:g}, before t_start = {t_start:g}."
            )
        findings = check_intervals(model_to_run, observed, running_totals(model, given))
        for finding in findings:
            warn(f"{model.place}: {finding.message}")
        return cls(model_to_run, observed, floor, findings=tuple(findings))

    @cached_property
    def model_with_data(self) -> Model:
        """The model as it is run, which has any columns that its observations read with data() among its inputs."""
        return self.data.supplied_to(self.model)

    @cached_property
    def density(self) -> ObservationDensity:
        """The density of the data, given the run's variables."""
        return ObservationDensity.from_model(self.model, self.floor)

    @cached_property
    def settings(self) -> Settings:
        """The settings of the run."""
        settings = resolve_settings(
            self.model_with_data,
            draws=self.varied,
            save_at=np.concatenate([self.data.times, self.future]),
            variables=[*self.density.variables, *self.variables],
            outcomes=self.outcomes,
        )
        return self.with_its_draws_summed(settings)

    def with_its_draws_summed(self, settings: Settings) -> Settings:
        """Return settings in which the observations are drawn at the rows, and after those at `observe_every`."""
        time = replace(settings.time, observe_every=self.observe_every, observe_from=float(self.data.times[-1]))
        return replace(settings, time=time)

    @cached_property
    def runner(self) -> EnsembleRunner:
        """The starter of the run's particles."""
        return EnsembleRunner(self.settings, self.density, self.density.rows_of(self.data))

    @property
    def noisy(self) -> bool:
        """Whether the model has process noise, so that its likelihood can only be estimated."""
        return self.settings.noise != "none"

    @property
    def usual_gap(self) -> float:
        """The median time from the start or from a row to the next row. There must be a row after the start."""
        gaps = np.diff(self.data.times, prepend=self.settings.time.t_start)
        return float(np.median(gaps[gaps > 0]))

    @property
    def repeats(self) -> int:
        """How many filters are averaged to estimate a likelihood, by default."""
        return REPEATS if self.noisy else 1

    def particles(self, given: float | None, default: int) -> int:
        """Return the checked number of particles in a filter. Without noise one is enough."""
        with located(f"{self.model.place}, particles"):
            count = default if given is None else whole_number(given, 1, MOST_PARTICLES)
        return count if self.noisy else 1

    def seed(self, stream: SeedStream, *numbers: int) -> int:
        """Return the seed that the run's own seed gives a stream, for a chain, a round or the like."""
        return stream.seed(self.settings.sampling.seed, *numbers)

    def with_run(self, **changes: object) -> InferenceProblem:
        """Return this problem with other entries in its model's [run] table."""
        return replace(self, model=self.model.with_tables(run=changes))

    def with_checked_step(self, values: Mapping[str, np.ndarray]) -> InferenceProblem:
        """Return this problem with the step that `simulate` would take at these parameter values."""
        # An event-driven scheme needs no step, and one would only slow it.
        if self.settings.scheme.event_driven or ("dt" in self.model.run and not self.settings.time.check_step):
            return self
        return self.with_run(dt=self.step_at(values), check_step=False)

    def step_at(self, values: Mapping[str, np.ndarray], longest: float | None = None, keep: bool = False) -> float:
        """Return the step that `simulate` would take at these parameter values, or at the worst of several.

        Args:
            values: One value or a column of values for each of some parameters.
            longest: The step from which the check begins, in place of the run's own.
            keep: Whether a step that is too long is kept, with a warning.
        """
        sweep = pd.DataFrame({name: np.atleast_1d(column) for name, column in values.items()}) if values else None
        settings = resolve_settings(
            self.model_with_data,
            sweep=sweep,
            save_at=self.data.times,
            variables=self.density.variables,
            paths=_PATHS_TO_CHECK if self.noisy else 1,
        )
        if longest:
            settings = replace(settings, time=replace(settings.time, dt=longest, dt_given=False, check_step=True))
        return checked_step(settings, keep)
