"""`loglik` and `particle_filter`: the likelihood of given parameters, and the states that the data imply."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.engine import PathParameters, ResultBuilder, resolve_settings
from jaxepi.errors import located, quietly, warn
from jaxepi.inference import streams
from jaxepi.inference.diagnostics import check_filters
from jaxepi.inference.filters.bootstrap import log_mean_exp, spread_filters, why_impossible
from jaxepi.inference.filters.genealogy import Genealogy
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.inference.posterior.reading import DataSource
from jaxepi.inference.time_step import step_for_loglik
from jaxepi.model import Model
from jaxepi.model.checks import whole_number
from jaxepi.model.variation.draws import Draws
from jaxepi.results import Result

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

_PARTICLES, _MOST_REPEATS = 2000, 1024
_POINTS_TO_CHECK = 64  # the likeliest of a sweep, at which the step is checked


def loglik(
    model: Model,
    data: DataSource,
    *,
    params: Mapping[str, object] | None = None,
    sweep: object = None,
    particles: int | None = None,
    repeats: int | None = None,
    floor: float = 0.0,
    executor: Client | None = None,
    **run: object,
) -> xr.DataArray:
    """Return the log-likelihood of the data, at the model's parameters or over a sweep of them.

    Without noise it is exact but for the step, which by default is shortened until that error is under 0.1.
    With noise it is the logarithm of the mean of several particle filters' likelihoods.

    Args:
        model: A model with an [observations] table.
        data: A table's path or a DataFrame, with a column of times and a column for each observation. A dict
            gives each observation a table of its own.
        params: Values of parameters in place of the model's.
        sweep: Lists of values by parameter, or a table of points, as in `simulate`.
        particles: The number in each filter. More lower both the bias and the standard error. The default is 2,000.
        repeats: The number of filters at each point. More lower the standard error. The default is 8.
        floor: A small number that is added to each row's likelihood, so that no row is impossible.
        executor: A Dask client, whose workers then share the filters.
        **run: `scheme`, `noise`, `dt`, `check_step`, `t_start`, `initial`, `seed`, `workers` and `backend`, as in
            `simulate`. For the table: `select`, the rows to keep, as in {"state": "Ohio"}; `columns`, the heading of
            each observation; `cumulative`, the columns that are running totals; `missing`, further marks of a missing
            value; `time`, the heading of its times, or those of a year and a week or month; `weeks`, "iso" or "mmwr";
            `day_first`, whether 01/02/2024 is in February; `decimal`, its decimal mark; `encoding`, that of a text
            file; and `sheet`, that of a workbook.

    Returns:
        An array over the dimensions of the sweep, with the standard errors as its coordinate `sem`.

    Examples:
        >>> import jaxepi, pandas as pd
        >>> model = jaxepi.Model(
        ...     compartments={"X": 0},
        ...     parameters={"rate": 10},
        ...     flows={"arrival": "-> X: rate"},
        ...     observations={"cases": "poisson(total(arrival))"},
        ... )
        >>> data = pd.DataFrame({"day": [1, 2, 3, 4], "cases": [8, 13, 9, 10]})
        >>> jaxepi.loglik(model, data, sweep={"rate": [5, 10, 20]}).values.round(1).tolist()
        [-16.7, -9.0, -21.2]
    """
    problem = InferenceProblem.from_arguments(model, data, floor, {**run, "params": params})
    _, points = problem.model.points(sweep=sweep)
    if repeats is None or not problem.noisy:
        repeats = problem.repeats
    with located(f"{model.place}, repeats"):
        repeats = whole_number(repeats, 1, _MOST_REPEATS)
    asked, problem = problem.model.run, problem.with_checked_step(points.columns)
    if points.columns:
        problem = replace(problem, varied=Draws(None, rows=points.columns, checked=False))
    particles = problem.particles(particles, _PARTICLES)

    seed = problem.seed(streams.LIKELIHOOD)
    results = spread_filters(problem, particles, seed, points.columns, repeats, executor)
    logliks = log_mean_exp(results.logliks.reshape(-1, repeats))[0]
    checked_points = np.argsort(-logliks, kind="stable")[: 1 if problem.noisy else _POINTS_TO_CHECK]
    checked_values = {name: column[checked_points] for name, column in points.columns.items()}
    finer = _with_step_for_loglik(problem, asked, particles, checked_values)
    if finer is not problem:
        results = spread_filters(finer, particles, seed, points.columns, repeats, executor)
    logliks, standard_errors = log_mean_exp(results.logliks.reshape(-1, repeats))
    if not problem.noisy:
        standard_errors = np.zeros(len(points))
    ess_at_best_point = results.ess.reshape(len(points), repeats, -1)[logliks.argmax()]
    _warn_of_trouble(problem, particles, logliks, ess_at_best_point, results.why_impossible)
    return points.label(logliks).rename("loglik").assign_coords(sem=points.label(standard_errors))


def particle_filter(
    model: Model,
    data: DataSource,
    *,
    particles: int | None = None,
    floor: float = 0.0,
    variables: Sequence[str] | None = None,
    quantiles: ArrayLike | None = None,
    keep_paths: int | None = None,
    **run: object,
) -> Result:
    """Return the distribution of the state at each row of the data, given the rows up to it.

    Args:
        model: A model with an [observations] table.
        data: A table's path or a DataFrame, with a column of times and a column for each observation. A dict
            gives each observation a table of its own.
        particles: The size of the filter. More give steadier statistics. The default is 2,000.
        floor: A small number that is added to each row's likelihood, so that no row is impossible.
        variables: What to report, as in `simulate`. The default is every compartment.
        quantiles: The levels of the quantiles to report, such as [0.05, 0.95].
        keep_paths: How many trajectories to report. Each follows the ancestors of a particle at the last row.
        **run: `params`, and the further arguments of `loglik` for the run and for reading the table.

    Returns:
        A `Result` of the particles. It also has `loglik`, and the effective sample size `ess` over time.

    Examples:
        >>> import jaxepi, pandas as pd
        >>> model = jaxepi.Model(
        ...     compartments={"X": 0},
        ...     flows={"arrival": "-> X: 10"},
        ...     observations={"cases": "binomial(total(arrival), 1)"},  # every arrival is seen
        ... )
        >>> data = pd.DataFrame({"day": [1, 2, 3], "cases": [8, 13, 9]})
        >>> states = jaxepi.particle_filter(model, data, scheme="binomial", dt=1)
        >>> states.mean.sel(variable="X").values.tolist()
        [8.0, 21.0, 30.0]
    """
    problem = InferenceProblem.from_arguments(model, data, floor, run)
    particles = problem.particles(particles, _PARTICLES)
    problem = _with_step_for_loglik(problem.with_checked_step({}), problem.model.run, particles, {})
    with quietly():
        report = resolve_settings(
            problem.model_with_data,
            paths=particles,
            save_at=problem.data.times,
            variables=variables,
            quantiles=quantiles,
            keep_paths=keep_paths,
        )
    builder, genealogy = ResultBuilder(report), Genealogy(particles)
    problem = replace(problem, variables=tuple(report.outputs.variables))

    seed, logliks, ess = problem.seed(streams.LIKELIHOOD), [], []
    with problem.runner.start(range(1), particles, seed, {}, with_paths=True) as ensemble:
        for found in ensemble.through_data():
            logliks.append(found.logliks)
            ess.append(found.ess)
            for values, ancestors in found.paths():
                reported = values[None, len(problem.density.variables) :, :, None]  # at one time, and at one point
                builder.add_saves(reported[..., ancestors])
                if report.outputs.keep_paths:
                    genealogy.add(reported[0], ancestors)
    if report.outputs.keep_paths:
        generator = np.random.default_rng(problem.seed(streams.KEPT_PARTICLES))
        builder.keep(genealogy.trajectories(generator.choice(particles, report.outputs.keep_paths, replace=False)))
    total, by_row = np.concatenate(logliks).sum(0), np.concatenate(ess).T
    _warn_of_trouble(problem, particles, total, by_row, partial(why_impossible, problem, particles, seed, 0, {}))
    dataset = builder.result(ensemble.backend).to_xarray().drop_vars("std")
    return Result(dataset.assign(loglik=total[0], ess=("time", by_row[0])))


def _with_step_for_loglik(
    problem: InferenceProblem, asked: Mapping[str, object], particles: int, points: PathParameters
) -> InferenceProblem:
    """Return the problem with a step short enough for its log-likelihood, if the user's run `asked` for a check."""
    if not asked.get("check_step", "dt" not in asked):
        return problem
    dt, _, findings = step_for_loglik(problem, particles, points, may_shorten="dt" not in asked)
    for finding in findings:
        warn(f"{problem.model.place}: {finding.message}")
    return problem.with_run(dt=dt) if dt < problem.settings.time.dt else problem


def _warn_of_trouble(
    problem: InferenceProblem, particles: int, logliks: np.ndarray, ess: np.ndarray, explain: Callable[[], Finding]
) -> None:
    """Warn of points whose likelihood is 0, or else of collapse in the filters with these effective sample sizes."""
    place, zeros = problem.model.place, np.isinf(logliks).sum()
    if zeros:
        where = f" at {zeros:,} of {len(logliks):,} points" if len(logliks) > 1 else ""
        warn(f"{place}: the likelihood is 0{where}. {explain().message}")
        return
    for finding in check_filters(problem.data.times, ess, particles):
        warn(f"{place}: {finding.message}")
