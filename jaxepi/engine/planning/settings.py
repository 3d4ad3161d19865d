"""The checked settings of a run, in four groups: time, sampling, outputs and execution.

`resolve_settings` in arguments.py makes them from the arguments of `simulate` and the model's [run] table.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxepi.errors import located
from jaxepi.model import Model, Points
from jaxepi.model.variation.draws import Draws
from jaxepi.model.variation.targets import Target, targets_of
from jaxepi.schemes import Scheme


@dataclass(frozen=True)
class TimeSettings:
    """When a run starts, stops and saves, and how long its steps are."""

    t_start: float
    t_end: float
    dt: float  # the longest step
    dt_given: bool  # whether the user chose `dt`; if not, a pilot run may shorten it
    check_step: bool  # whether a pilot run estimates the bias that the step causes
    saves: np.ndarray  # the times at which the variables are reported
    save_every: float | None
    brownian_dt: float | None  # the step of the underlying Brownian path, if it is finer than `dt`
    observe_every: float | None = None  # the interval of the observations' draws, which are then summed to the saves
    observe_from: float | None = None  # the time before which they are drawn only at the saves, if it is not the start

    @property
    def span(self) -> float:
        """The length of the run."""
        return self.t_end - self.t_start


@dataclass(frozen=True)
class SamplingSettings:
    """How many paths a run takes, and where their random numbers come from."""

    paths: int
    paths_given: bool  # whether the user chose `paths`
    seed: int
    method: str  # "random" or "sobol"
    antithetic: bool  # whether each odd path mirrors the noise of the path before it
    draws: Draws | None  # parameter values that differ from path to path
    rtol: float | None  # the relative standard error of the outcomes at which the run stops
    accuracy: float | None  # the relative error allowed in the means, from bias and sampling together
    extrapolate: bool  # whether `accuracy` may correct the means by a pilot run on finer steps
    max_paths: int | None = None  # the cap, once `rtol` or `accuracy` has decided `paths`


@dataclass(frozen=True)
class OutputSettings:
    """What a run reports."""

    variables: list[str]  # reported at each save
    by: list[str]  # the lists of strata that are kept apart; the others are summed
    outcomes: dict[str, str]  # named expressions of a whole path, such as "peak(I)"
    baseline: str | None  # the scenario that is subtracted from the others
    quantiles: list[float]
    covariance: bool
    keep_paths: int  # how many of the first paths are kept whole


@dataclass(frozen=True)
class ExecutionSettings:
    """How a run is computed."""

    dtype: str
    workers: int | None  # threads, or None for as many as the machine needs
    backend: str  # "auto", "native" or "xla"


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run."""

    model: Model  # with `params` and `initial` in it
    points: Points  # the parameter points of the sweep and the scenarios
    scheme: Scheme
    noise: str  # "none", "environmental", "demographic" or "both"
    time: TimeSettings
    sampling: SamplingSettings
    outputs: OutputSettings
    execution: ExecutionSettings

    @property
    def noisy(self) -> bool:
        """Whether the paths differ: by noise, by drawn parameters, or by drawn observations."""
        if self.noise != "none" or self.sampling.draws is not None:
            return True
        return any(self.model.observable(name) for name in self.outputs.variables)

    @cached_property
    def draw_targets(self) -> dict[str, Target]:
        """For each drawn name, such as "beta[child]", the model's value that it sets and in which strata."""
        names = self.sampling.draws.names if self.sampling.draws else ()
        with located(f"{self.model.place}, draws"):
            return targets_of(names, self.model.declared.numbers)

    @property
    def saved_strata(self) -> dict[str, list[str]]:
        """The labels of each list of strata that the result keeps."""
        return {name: self.model.strata[name] for name in self.outputs.by}

    @property
    def needs_values(self) -> bool:
        """Whether the statistics need each path's values, beyond their sums."""
        outputs = self.outputs
        if outputs.quantiles or outputs.keep_paths or outputs.covariance or outputs.baseline:
            return True
        return self.sampling.method == "sobol"

    @property
    def divisions(self) -> list[int]:
        """Into how many pieces the pilot runs cut each step, from the coarsest to the finest."""
        # A step and its half often notice a condition at the same time, which would hide how late the event fires.
        has_conditions = any(event.condition for event in self.model.declared.events)
        ratio = 8 if has_conditions and self.noise == "none" else 2
        if self.sampling.accuracy:
            return [1, ratio, ratio**2]
        return [1, ratio] if self.time.check_step else [1]

    def with_dt(self, dt: float) -> Settings:
        """Return these settings with another step."""
        return replace(self, time=replace(self.time, dt=dt))

    def with_paths(self, paths: int) -> Settings:
        """Return these settings with another number of paths."""
        return replace(self, sampling=replace(self.sampling, paths=paths))

    def with_keep_paths(self, keep_paths: int) -> Settings:
        """Return these settings with another number of kept paths."""
        return replace(self, outputs=replace(self.outputs, keep_paths=keep_paths))

    def stopped_at(self, paths: int) -> Settings:
        """Return the settings of this run if it stops after `paths` paths, short of its cap."""
        sampling = replace(self.sampling, paths=paths, max_paths=self.sampling.paths)
        return replace(self, sampling=sampling).with_keep_paths(min(self.outputs.keep_paths, paths))

    def record(self) -> dict[str, object]:
        """Return what a result says of how it was made, by the names of the arguments of `simulate`.

        The result's model holds the parameters' values, and its labels hold the sweep and the save times.
        """
        time, sampling, outputs = self.time, self.sampling, self.outputs
        return {
            "scheme": self.scheme.label,
            "noise": self.noise,
            "t_start": time.t_start,
            "t_end": time.t_end,
            "dt": time.dt,
            "brownian_dt": time.brownian_dt,
            **({"observe_every": time.observe_every} if time.observe_every else {}),
            "paths": sampling.paths,
            "seed": sampling.seed,
            "antithetic": sampling.antithetic,
            "variables": outputs.variables,
            "by": outputs.by,
            "outcomes": outputs.outcomes,
            "draws": sampling.draws.record if sampling.draws else None,
            "baseline": outputs.baseline,
            "quantiles": outputs.quantiles,
            "covariance": outputs.covariance,
            "keep_paths": outputs.keep_paths,
            "dtype": self.execution.dtype,
            "backend": self.execution.backend,
            "sampling": sampling.method,
            "check_step": time.check_step,
            "rtol": sampling.rtol,
            "accuracy": sampling.accuracy,
            "max_paths": sampling.max_paths,
        }
