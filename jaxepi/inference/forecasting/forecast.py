"""A forecast: a particle filter for each of some draws of the parameters, whose particles run on past the data.

A scenario changes parameters from the last row of the data on. Every scenario runs on the same random numbers, so the
differences between them are paired.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.engine import Ensemble, PathParameters, ResultBuilder, resolve_settings
from jaxepi.errors import ModelError, located, quietly, quote, require_known, warn
from jaxepi.inference import streams
from jaxepi.inference.filters.bootstrap import side_by_side
from jaxepi.inference.filters.genealogy import Genealogy
from jaxepi.inference.forecasting.scenarios import Scenarios, read_forecast_scenarios
from jaxepi.inference.forecasting.times import FutureTimes, future_times
from jaxepi.inference.forecasting.too_late import differs, moves_a_past_switch
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.model.checks import whole_number
from jaxepi.model.times import Time
from jaxepi.model.variation.draws import Draws
from jaxepi.results import Result

_REPORTING = ("variables", "outcomes", "quantiles", "keep_paths", "baseline")  # arguments, as in `simulate`
_TIMING = ("save_every", "save_at", "observe_every")
_PATHS, _MOST_PATHS = 1000, 1 << 22
_PATHS_PER_FILTER, _MOST_PARTICLES = 10, 500  # for a model with noise
_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


class _ForecastPaths(NamedTuple):
    """The paths of one scenario. Neighbouring paths come from different filters."""

    saves: np.ndarray  # over (time, variable, stratum, path); at a row of the data, as the filter then knew them
    outcomes: np.ndarray  # over (outcome, path)
    trajectories: np.ndarray | None  # like `saves`, but each follows its particle's ancestors back
    backend: str


class _Filters(NamedTuple):
    """The filters that carry a forecast, one for each of the `fitted` values."""

    problem: InferenceProblem
    fitted: PathParameters
    particles: int
    paths_per_filter: int
    with_trajectories: bool


def forecast(
    problem: InferenceProblem, draws: pd.DataFrame, particles: int, t_end: Time | None, arguments: Mapping[str, object]
) -> Result:
    """Return the forecast that `Fit.forecast` describes, from a fit's `draws` and its number of `particles`."""
    place = f"{problem.model.place}, forecast"
    given = {name: value for name, value in arguments.items() if value is not None}
    paths_per_filter = _PATHS_PER_FILTER if problem.noisy else 1
    with located(place):
        require_known("argument", given, [*_REPORTING, *_TIMING, "scenarios", "paths", "seed"])
        future = future_times(problem, t_end, given)
        paths = whole_number(given.get("paths", _PATHS), 1, _MOST_PATHS)
        chosen = draws.iloc[np.linspace(0, len(draws) - 1, math.ceil(paths / paths_per_filter)).round().astype(int)]
        fitted = {str(name): chosen[name].to_numpy() for name in chosen}
        scenarios = read_forecast_scenarios(problem.model, given.get("scenarios"), fitted, problem.data.times[-1])
    problem = _with_forecast(problem, scenarios, future)
    if "seed" in given:
        problem = problem.with_run(seed=given["seed"])

    builder = _result_builder(problem, paths, list(scenarios.changed), given)
    outputs = builder.settings.outputs
    if len(future.saves):
        doubts = builder.warnings_of_partial_intervals(len(problem.data.times) - 1, future.save_every)
        for message in (*doubts, *_held_columns(problem, outputs.variables)):
            warn(f"{place}: {message}")
    # The compartments show whether a scenario acts, even on nothing that is reported.
    watched = [name for name in problem.model.compartments if scenarios.changed and name not in outputs.variables]
    problem = replace(problem, variables=(*outputs.variables, *watched), outcomes=outputs.outcomes)
    particles = max(min(particles, _MOST_PARTICLES), paths_per_filter)
    filters = _Filters(problem, scenarios.fitted, particles, paths_per_filter, outputs.keep_paths > 0)

    runs = {name: _run(filters, changed) for name, changed in (scenarios.changed or {"": scenarios.fitted}).items()}
    with located(place):
        _check_that_scenarios_act(filters, scenarios, runs)
    for message in _moved_switches(scenarios, problem.data.times[-1]):
        warn(f"{place}: {message}")
    return _result(builder, list(runs.values()), len(problem.density.variables), paths)


def _with_forecast(problem: InferenceProblem, scenarios: Scenarios, future: FutureTimes) -> InferenceProblem:
    """Return the problem whose run goes on past the data, and whose paths may take the values of any scenario."""
    every_value = [scenarios.fitted, *scenarios.changed.values()]
    rows = {name: np.concatenate([own[name] for own in every_value]) for name in scenarios.fitted}
    return replace(
        problem,
        model=scenarios.model,
        varied=Draws("the fit's", rows=rows, checked=False),
        future=future.saves,
        observe_every=future.observe_every,
    )


def _moved_switches(scenarios: Scenarios, end: float) -> Iterator[str]:
    """Yield a warning for each scenario that would have moved a switch in time before the data's `end`."""
    for name, changed in scenarios.changed.items():
        for parameter in moves_a_past_switch(scenarios.model, scenarios.fitted, changed, end):
            yield (
                f"scenario {quote(name)} moves a switch at {parameter} into or out of the data. It holds only "
                f"from t = {end:g} on, and the past stays as it was fitted."
            )


def _result(builder: ResultBuilder, runs: list[_ForecastPaths], first_variable: int, paths: int) -> Result:
    """Return the result of so many `paths` of each scenario's run. Its variables begin at `first_variable`."""
    reported = np.s_[:, first_variable : first_variable + len(builder.settings.outputs.variables), ..., :paths]
    builder.add_saves(np.stack([run.saves for run in runs], -2)[reported])
    builder.add_outcomes(np.stack([run.outcomes for run in runs], -2)[..., :paths])
    trajectories = [run.trajectories for run in runs if run.trajectories is not None]
    if trajectories:
        builder.keep(np.stack(trajectories, -2)[reported])
    return builder.result(runs[0].backend)


def _result_builder(
    problem: InferenceProblem, paths: int, scenarios: list[str], given: Mapping[str, object]
) -> ResultBuilder:
    """Return the builder of the forecast's result. By default that has the observations and the compartments."""
    model = problem.model
    observations = [name if model.observable(name) else f"observed({name})" for name in model.observations]
    report: dict[str, object] = {"variables": [*observations, *model.compartments], "quantiles": _QUANTILES}
    report |= {name: given[name] for name in _REPORTING if name in given}
    with quietly():
        settings = resolve_settings(
            problem.model_with_data,
            draws=problem.varied,
            paths=paths,
            save_at=np.concatenate([problem.data.times, problem.future]),
            scenarios={name: {} for name in scenarios},
            **report,
        )
    return ResultBuilder(problem.with_its_draws_summed(settings))


def _held_columns(problem: InferenceProblem, variables: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each column that a reported observation reads, and that has no values after the data."""
    model = problem.model
    for name in filter(None, map(model.observable, variables)):
        for column in model.declared.observables[name].columns:
            if column not in (*model.parameters, *model.series, *model.derived):
                yield (
                    f"data({column}) keeps its last value after the data. To choose its values there, give the model "
                    "a parameter or an input of that name."
                )


def _run(filters: _Filters, changed: PathParameters) -> _ForecastPaths:
    """Run the filters through the data, go on with the `changed` values, and keep some particles of each."""
    problem, particles = filters.problem, filters.particles
    numbers, seed = range(len(next(iter(filters.fitted.values())))), problem.seed(streams.FORECAST)
    parts = []
    for group in side_by_side(problem, len(numbers), particles):
        before = {name: column[group].repeat(particles) for name, column in filters.fitted.items()}
        after = {name: column[group].repeat(particles) for name, column in changed.items()}
        with problem.runner.start(numbers[group], particles, seed, before, with_paths=True) as running:
            parts.append(_run_group(filters, running, _kept_particles(filters, numbers[group]), after))

    def joined(arrays: list[np.ndarray]) -> np.ndarray:
        together = np.concatenate(arrays, -1)
        by_filter = together.reshape(*together.shape[:-1], len(numbers), filters.paths_per_filter)
        return by_filter.swapaxes(-1, -2).reshape(together.shape)

    trajectories = [part.trajectories for part in parts if part.trajectories is not None]
    saves, outcomes = joined([part.saves for part in parts]), joined([part.outcomes for part in parts])
    return _ForecastPaths(saves, outcomes, joined(trajectories) if trajectories else None, parts[0].backend)


def _kept_particles(filters: _Filters, numbers: range) -> np.ndarray:
    """Return the particles to keep from these filters, evenly spaced from a random place in each.

    Systematic resampling leaves the particles in order, so no fixed position is a fair draw.
    """
    seed, count = filters.problem.seed(streams.KEPT_PARTICLES), filters.particles
    first = np.array([np.random.default_rng([seed, number]).integers(count) for number in numbers])
    spacing = np.arange(filters.paths_per_filter) * count // filters.paths_per_filter
    return (np.add.outer(first, spacing) % count + count * np.arange(len(numbers))[:, None]).ravel()


def _run_group(filters: _Filters, running: Ensemble, kept: np.ndarray, after: PathParameters) -> _ForecastPaths:
    """Take some filters from their start to the end of the forecast, and return their `kept` particles in order."""
    count = len(kept) // filters.paths_per_filter
    genealogy, past, is_impossible = Genealogy(count * filters.particles), [], np.zeros(count, bool)
    for found in running.through_data():
        is_impossible |= np.isinf(found.logliks).any(0)
        for values, ancestors in found.paths():
            past.append(values[..., ancestors[kept]])
            if filters.with_trajectories:
                genealogy.add(values, ancestors)
    future = [values[..., kept] for found in running.beyond_data(after) for values, _ in found.paths()]
    # A draw that cannot explain the data has no filtered state to go on from.
    nan_if_impossible = np.where(is_impossible, np.nan, 0).repeat(filters.paths_per_filter)
    trajectories = None
    if filters.with_trajectories:
        trajectories = np.array([*genealogy.trajectories(kept), *future]) + nan_if_impossible
    outcomes = running.outcomes()[:, kept] + nan_if_impossible
    return _ForecastPaths(np.array(past + future) + nan_if_impossible, outcomes, trajectories, running.backend)


def _check_that_scenarios_act(filters: _Filters, scenarios: Scenarios, runs: Mapping[str, _ForecastPaths]) -> None:
    """Warn of a scenario whose paths are those of the fitted values.

    Raise ModelError instead if its values would have changed the past, as it has then come too late to act.
    """
    changes = {name: differs(scenarios.fitted, changed) for name, changed in scenarios.changed.items()}
    if not any(changes.values()):
        return
    unchanged = next((runs[name] for name in changes if not changes[name]), None) or _run(filters, scenarios.fitted)
    problem = filters.problem
    rows = len(problem.data.times)
    positions = [problem.settings.outputs.variables.index(name) for name in problem.model.compartments]
    compartments = unchanged.saves[rows - 1 :, positions]
    # A scenario may also change nothing because the epidemic has died out.
    is_alive = (compartments != compartments[0]).any() and not problem.settings.scheme.whole_individuals
    for name, parameters in changes.items():
        same_outcomes = np.array_equal(runs[name].outcomes, unchanged.outcomes, equal_nan=True)
        if not (parameters and same_outcomes and np.array_equal(runs[name].saves, unchanged.saves, equal_nan=True)):
            continue
        if is_alive:
            from_the_start = _run(filters._replace(fitted=scenarios.changed[name]), scenarios.changed[name])
            if not np.array_equal(from_the_start.saves[:rows], unchanged.saves[:rows], equal_nan=True):
                raise ModelError(
                    f"scenario {quote(name)}: it begins where the data end, at t = {problem.data.times[-1]:g}, and "
                    f"{' and '.join(parameters)} would have had to change before then. To ask what would have been, "
                    "simulate fit.model."
                )
        end = problem.settings.time.t_end
        warn(f"{problem.model.place}, forecast: scenario {quote(name)} changes nothing up to t = {end:g}.")
