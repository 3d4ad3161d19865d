"""The density of the data, given what a run reports.

At each row of the data a run reports the arguments of every observation's distribution, such as the mean of a Poisson
count. They are its first variables, in the order of the model's [observations].
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.data import ObservedData
from jaxepi.inference.posterior.libraries import NUMPY
from jaxepi.model import Model
from jaxepi.model.distributions import ArrayLibrary, Family
from jaxepi.model.observations import argument_key

_Rows = int | slice | np.ndarray  # one for all the particles, or one for each entry along the last axis


class _ObservedColumn(NamedTuple):
    """Where a run's variables hold the arguments for one column of the data."""

    name: str
    family: Family
    variables: slice
    strata: np.ndarray  # for each cell of the column, a stratum that lies in it


class ObservationDensity:
    """The log density of rows of the data. `floor` is added to the density of each row."""

    def __init__(self, model: Model, data: ObservedData, floor: float) -> None:
        self._model, self._data, self._floor = model, data, floor
        self.variables: list[str] = []  # that a run must report first
        self._columns: list[_ObservedColumn] = []
        for name, observable in model.declared.observables.items():
            first = len(self.variables)
            self.variables += [argument_key(name, position) for position in range(len(observable.arguments))]
            strata = np.unique(model.declared.scope.strata.positions(observable.over), return_index=True)[1]
            variables = slice(first, len(self.variables))
            self._columns.append(_ObservedColumn(name, observable.distribution, variables, strata))

    def of_particles(self, values: np.ndarray, row: int) -> np.ndarray:
        """Return the log density of one row for each particle, from `values` over (variable, stratum, particle)."""
        return self._summed(values, row, NUMPY)

    def of_paths(self, values: np.ndarray, first_row: int) -> np.ndarray:
        """Return the log density over (row, path) of some rows, from `values` over (row, variable, stratum, path)."""
        rows, variables, strata, paths = values.shape
        side_by_side = np.moveaxis(values, 0, 2).reshape(variables, strata, rows * paths)
        return self._summed(side_by_side, first_row + np.arange(rows).repeat(paths), NUMPY).reshape(rows, paths)

    def of_rows(self, values: Numeric, library: ArrayLibrary) -> Numeric:
        """Return the log density of every row for one path, from `values` over (variable, stratum, row)."""
        return self._summed(values, slice(None), library)

    def why_impossible(self, values: np.ndarray, row: int) -> Finding:
        """Return which value rules out a row that none of these particles can explain."""
        best_by_cell = {column.name: self._by_cell(column, values, row, NUMPY).max(1) for column in self._columns}
        column = min(self._columns, key=lambda column: best_by_cell[column.name].min())
        cell = int(best_by_cell[column.name].argmin())
        arguments = [f"{value:.4g}" for value in values[column.variables][:, column.strata[cell], 0]]
        time = float(self._data.times[row])
        figures: dict[str, float | str] = {
            "place": self._data.place(column.name, row, cell),
            "value": float(self._data.values[column.name][row, cell]),
            "time": time,
            "where": "in every particle, as under" if values.shape[-1] > 1 else "under",
            "distribution": column.family.written_with(arguments),
        }
        if time == self._model.declared.numbers.t_start and "total(" in self._model.observations[column.name]:
            return Finding("impossible_at_start", (), figures)
        return Finding("impossible", (), figures)

    def _summed(self, values: Numeric, rows: _Rows, library: ArrayLibrary) -> Numeric:
        by_cell = [self._by_cell(column, values, rows, library) for column in self._columns]
        total = library.xp.broadcast_to(sum(own.sum(0) for own in by_cell), values.shape[-1:])
        if self._floor:
            is_possible, log_floor = total > -np.inf, np.log(self._floor)
            with_floor = library.xp.logaddexp(library.xp.where(is_possible, total, 0), log_floor)
            return library.xp.where(is_possible, with_floor, log_floor)
        return total

    def _by_cell(self, column: _ObservedColumn, values: Numeric, rows: _Rows, library: ArrayLibrary) -> Numeric:
        """Return the log densities of one column over (cell, particle or row). A blank cell has 0."""
        observed = np.atleast_2d(self._data.values[column.name][rows]).T
        is_blank = np.isnan(observed)
        arguments = values[column.variables][:, column.strata]
        if library is NUMPY:  # an argument that all particles share is worked out once
            arguments = [own[:, :1] if (own == own[:, :1]).all() else own for own in arguments]
        elif self._floor:  # an impossible value then has no weight, and must have no infinite slope either
            is_possible = is_blank | (column.family.log_density(library, np.nan_to_num(observed), *arguments) > -np.inf)
            arguments = [library.xp.where(is_possible, own, jax.lax.stop_gradient(own)) for own in arguments]
        if is_blank.any():  # harmless stand-ins, so that no NaN reaches a gradient
            arguments = [library.xp.where(is_blank, 1.0, own) for own in arguments]
        log_density = column.family.log_density(library, np.where(is_blank, 1.0, observed), *arguments)
        return library.xp.where(is_blank, 0.0, log_density)
