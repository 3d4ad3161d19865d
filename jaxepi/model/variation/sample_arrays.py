"""A sampler's draws in labelled arrays, such as ArviZ holds, as columns that are named like those of a table."""

from __future__ import annotations

from itertools import product

import numpy as np

from jaxepi.aliases import ThirdPartyData
from jaxepi.errors import ModelError, located, quote
from jaxepi.model.checks import number_list
from jaxepi.model.model import Model
from jaxepi.model.strata.lists import Strata, split_subscript
from jaxepi.model.strata.matching import GivenAxis, match_axes
from jaxepi.model.strata.values import Over, is_matrix, over_of
from jaxepi.model.variation.samples import entries_of, is_trajectory

_SAMPLE_DIMS = ("chain", "draw", "sample")


def columns_from_xarray(posterior: ThirdPartyData, model: Model) -> dict[str, np.ndarray]:
    """Return the variables of a Dataset that name a parameter or a start, with one chain after another."""
    entries, strata = entries_of(model), model.declared.scope.strata
    columns: dict[str, np.ndarray] = {}
    for name in posterior.data_vars:
        whole, subscript = split_subscript(str(name))
        if whole in entries and subscript is not None:  # as a fit names one stratum
            with located(quote(name)):
                strata.select(subscript)  # which checks the labels
                (columns[name],) = _columns_of_variable(name, posterior[name], strata, ()).values()
        elif name in entries and not is_trajectory(model, name, _shape_of_a_draw(posterior[name])):
            with located(quote(name)):
                columns |= _columns_of_variable(name, posterior[name], strata, over_of(entries[name], strata))
    if not columns:
        raise ModelError(f"no variable is named after a parameter. Choose from: {', '.join(list(entries)[:20])}.")
    return columns


def _shape_of_a_draw(variable: ThirdPartyData) -> list[int]:
    return [size for dim, size in variable.sizes.items() if dim not in _SAMPLE_DIMS]


def _columns_of_variable(name: str, variable: ThirdPartyData, strata: Strata, usual: Over) -> dict[str, np.ndarray]:
    """Return the columns of one DataArray. The model has this value over the `usual` lists."""
    sample_dims = [dim for dim in _SAMPLE_DIMS if dim in variable.dims]
    if not sample_dims:
        raise ModelError('it needs the dimensions "chain" and "draw".')
    array = variable.transpose(*sample_dims, ...)
    dims, shape = array.dims[len(sample_dims) :], array.shape[len(sample_dims) :]
    if not dims:
        return {name: number_list(array.values.ravel())}

    # Matching the columns' numbers to the strata shows which column each stratum has.
    column_numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    axes = [GivenAxis(dim, array[dim].values.tolist()) for dim in dims]
    columns, over = match_axes(column_numbers, axes, strata, None, usual)
    values = number_list(array.values.ravel()).reshape(-1, column_numbers.size)
    if is_matrix(over):
        raise ModelError("this is a matrix. Draw a number that multiplies it.")
    subscripts = product(*([f"{key}={label}" for label in strata.lists[key]] for key in over))
    return {f"{name}[{', '.join(terms)}]": values[:, column] for terms, column in zip(subscripts, np.ravel(columns))}
