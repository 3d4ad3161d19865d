"""A fit in the form that ArviZ takes, with the log-likelihood of each point of the data at each draw."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxepi.aliases import ThirdPartyData
from jaxepi.errors import ModelError
from jaxepi.inference import streams
from jaxepi.inference.filters.bootstrap import filter_rows
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.problem import InferenceProblem

if TYPE_CHECKING:
    from arviz import InferenceData

_TYPES = {"diverging": bool, "tree_depth": int, "n_steps": int}  # of the statistics that are not floats


def to_arviz(
    posterior: Posterior, draws: xr.DataArray, statistics: Mapping[str, np.ndarray]
) -> InferenceData | xr.DataTree:
    """Return what `Fit.to_arviz` describes, from `draws` over (chain, draw, parameter) and a sampler's `statistics`."""
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ announces its next release
            import arviz
    except ImportError:
        raise ModelError('this needs arviz. Install it with the extra "fit", as in: pip install ".[fit]"') from None
    numbers = {name: np.arange(draws.sizes[name]) for name in ("chain", "draw")}
    groups: dict[str, ThirdPartyData] = {
        "posterior": draws.to_dataset("parameter").assign_coords(numbers),
        "log_likelihood": _log_likelihood(posterior, draws).assign_coords(numbers),
        "observed_data": _observed_data(posterior.problem),
    }
    if statistics:
        typed = {
            name: (("chain", "draw"), own.astype(_TYPES.get(name, float)) if np.isfinite(own).all() else own)
            for name, own in statistics.items()
        }
        groups["sample_stats"] = xr.Dataset(typed, numbers)
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def _log_likelihood(posterior: Posterior, draws: xr.DataArray) -> xr.Dataset:
    """Return one variable over (chain, draw, point), since ArviZ's criteria take one at a time.

    A point is a cell that is not blank. With noise or a floor, a row's likelihood is no product over its cells, so a
    point is a row. With noise its likelihood is given the rows before it, and is estimated by a filter.
    """
    problem = posterior.problem
    observed = problem.density.rows_of(problem.data)
    is_by_cell = not (problem.noisy or problem.floor)
    is_point = ~np.isnan(observed) if is_by_cell else ~np.isnan(observed).all(1, keepdims=True)
    # A chain that stays where it is repeats a draw.
    distinct, positions = np.unique(draws.values.reshape(-1, draws.shape[-1]), axis=0, return_inverse=True)
    parameters, seed = dict(zip(posterior.priors, distinct.T)), problem.seed(streams.POINTWISE)
    logliks = np.empty((*is_point.shape, len(distinct)))
    for group, rows, found in filter_rows(
        problem, posterior.particles, seed, range(len(distinct)), parameters, is_by_cell
    ):
        if found.values is None:
            logliks[rows, 0, group] = found.logliks
        else:
            logliks[rows, :, group] = problem.density.of_cells(found.values, observed[rows])

    row_numbers, cells = np.nonzero(is_point)
    labels = {"time": ("point", problem.data.times[row_numbers])}
    if is_by_cell:
        labels["observation"] = "point", np.array(_cell_names(problem))[cells]
    names = list(problem.model.observations)
    values = logliks[is_point].T[positions.ravel()].reshape(*draws.shape[:2], -1)
    variable = {names[0] if len(names) == 1 else "observations": (("chain", "draw", "point"), values)}
    return xr.Dataset(variable, {"point": np.arange(len(cells)), **labels})


def _observed_data(problem: InferenceProblem) -> xr.Dataset:
    """Return each observation over the time and its lists of strata, with NaN where it is blank."""
    dataset = xr.Dataset(coords={"time": problem.data.times})
    for name, lists in _lists_of(problem).items():
        values = problem.data.values[name].reshape(-1, *map(len, lists.values()))
        dataset[name] = xr.DataArray(values, {"time": problem.data.times, **lists}, ["time", *lists])
    return dataset


def _cell_names(problem: InferenceProblem) -> list[str]:
    """Return a name such as "cases" or "cases[child]" for each cell of a row."""
    return [
        f"{name}[{', '.join(labels)}]" if labels else name
        for name, lists in _lists_of(problem).items()
        for labels in product(*lists.values())
    ]


def _lists_of(problem: InferenceProblem) -> dict[str, dict[str, list[str]]]:
    """Return, for each observation, the labels of the lists of strata that it is over."""
    declared = problem.model.declared
    return {
        name: {key: list(declared.scope.strata.lists[key]) for key in observable.over}
        for name, observable in declared.observables.items()
    }
