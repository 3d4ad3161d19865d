"""The density of the data, given what a run reports.

At each row of the data a run reports the arguments of every observation's distribution, such as the mean of a Poisson
count. They are its first variables, in the order of the model's [observations]. A row of the data is one vector: the
cells of the first observation, which has one for each of its strata, then those of the second, and so on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.dynamics.arithmetic import take
from jaxepi.dynamics.special import BRANCHING
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.data import ObservedData
from jaxepi.inference.posterior.libraries import JAX, NUMPY
from jaxepi.model import Model
from jaxepi.model.distributions import FAMILY_BY_KEY, Family
from jaxepi.model.observations import argument_key


class _Column(NamedTuple):
    """Where one observation lies in a row of the data, and where a run's variables hold its arguments."""

    name: str
    family_key: str
    first_variable: int
    first_cell: int
    strata: tuple[int, ...]  # for each of its cells, a stratum that lies in it

    @property
    def family(self) -> Family:
        return FAMILY_BY_KEY[self.family_key]

    @property
    def variables(self) -> slice:
        return slice(self.first_variable, self.first_variable + len(self.family.arguments))

    @property
    def cells(self) -> slice:
        return slice(self.first_cell, self.first_cell + len(self.strata))


@dataclass(frozen=True)
class ObservationDensity:
    """The log density of a row of data, to which `floor` is added. It holds no data, so it can key compiled code."""

    columns: tuple[_Column, ...]
    floor: float

    @classmethod
    def from_model(cls, model: Model, floor: float) -> ObservationDensity:
        """Return the density of a model's observations."""
        columns, variable, cell = [], 0, 0
        for name, observable in model.declared.observables.items():
            strata = np.unique(model.declared.scope.strata.positions(observable.over), return_index=True)[1]
            columns.append(_Column(name, observable.distribution.key, variable, cell, tuple(strata.tolist())))
            variable, cell = columns[-1].variables.stop, columns[-1].cells.stop
        return cls(tuple(columns), floor)

    @property
    def variables(self) -> list[str]:
        """What a run must report first."""
        return [
            argument_key(own.name, position) for own in self.columns for position in range(len(own.family.arguments))
        ]

    @property
    def cells(self) -> int:
        """How many numbers a row has."""
        return self.columns[-1].cells.stop

    def rows_of(self, data: ObservedData) -> np.ndarray:
        """Return the data over (row, cell)."""
        return np.concatenate([data.values[column.name] for column in self.columns], 1, dtype=float)

    def __call__(self, variables: Sequence[jax.Array], row: jax.Array, branching: bool) -> jax.Array:
        """Return the log density of a row for one path. With `branching`, it takes the cells one at a time."""
        total = jnp.zeros(())
        for column in self.columns:
            arguments = [take(jnp.ravel(own), np.array(column.strata)) for own in variables[column.variables]]
            by_cell = (
                partial(_one_at_a_time, column.family) if branching else partial(_all_at_once, column.family, False)
            )
            total = total + by_cell(row[column.cells], *arguments).sum()
        return self._with_floor(total)

    def of_rows(self, variables: jax.Array, rows: jax.Array, apply: Callable[..., jax.Array]) -> jax.Array:
        """Return the log density of each row, from one path's `variables` over (row, variable, stratum)."""
        total = jnp.zeros(len(rows))
        for column in self.columns:
            own = variables[:, column.variables]
            if column.strata != tuple(range(own.shape[2])):
                own = jnp.stack([own[:, :, stratum] for stratum in column.strata], -1)
            by_cell = partial(_all_at_once, column.family, self.floor > 0)
            total = total + apply(by_cell, rows[:, column.cells], *own.swapaxes(0, 1)).sum(1)
        return self._with_floor(total)

    def of_cells(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the log densities over (row, cell, path), from `values` over (row, variable, stratum, path).

        A blank cell of the `rows` has 0, and the floor is left out.
        """
        parts = []
        for column in self.columns:
            arguments = values[:, column.variables][:, :, column.strata].swapaxes(0, 1)
            observed = rows[:, column.cells, None]
            parts.append(np.where(np.isnan(observed), 0.0, column.family.log_density(NUMPY, observed, *arguments)))
        return np.concatenate(parts, 1)

    def why_impossible(self, model: Model, data: ObservedData, row: int, values: np.ndarray) -> Finding:
        """Return which value rules out a row for all particles, whose `values` are over (variable, stratum, path)."""
        worst_cell = int(self.of_cells(values[None], self.rows_of(data)[row, None])[0].max(1).argmin())
        column = next(column for column in self.columns if worst_cell < column.cells.stop)
        cell = worst_cell - column.first_cell
        arguments = [f"{value:.4g}" for value in values[column.variables][:, column.strata[cell], 0]]
        time = float(data.times[row])
        figures: dict[str, float | str] = {
            "place": data.place(column.name, row, cell),
            "value": float(data.values[column.name][row, cell]),
            "time": time,
            "where": "in every particle, as under" if values.shape[-1] > 1 else "under",
            "distribution": column.family.written_with(arguments),
        }
        if time == model.declared.numbers.t_start and "total(" in model.observations[column.name]:
            return Finding("impossible_at_start", (), figures)
        return Finding("impossible", (), figures)

    def _with_floor(self, log_density: jax.Array) -> jax.Array:
        if not self.floor:
            return log_density
        is_possible, log_floor = log_density > -np.inf, np.log(self.floor)
        return jnp.where(is_possible, jnp.logaddexp(jnp.where(is_possible, log_density, 0), log_floor), log_floor)


def _one_at_a_time(family: Family, observed: jax.Array, *arguments: jax.Array) -> jax.Array:
    """Return the log density of each cell of a column, in a loop that skips the blank ones."""

    def of_cell(cell: list[jax.Array]) -> jax.Array:
        return lax.cond(jnp.isnan(cell[0]), lambda: jnp.zeros(()), lambda: family.log_density(BRANCHING, *cell))

    if len(observed) == 1:
        return of_cell([own[0] for own in (observed, *arguments)])
    return lax.map(of_cell, [observed, *arguments])


def _all_at_once(family: Family, has_floor: bool, observed: jax.Array, *given: jax.Array) -> jax.Array:
    """Return the same by operations on whole arrays, in a way that keeps NaN from a gradient in reverse mode."""
    is_blank = jnp.isnan(observed)
    observed, *arguments = (jnp.where(is_blank, 1.0, own) for own in (observed, *given))
    if has_floor:  # an impossible value then has no weight, and must have no infinite slope either
        is_possible = family.log_density(JAX, observed, *arguments) > -np.inf
        arguments = [jnp.where(is_possible, own, lax.stop_gradient(own)) for own in arguments]
    return jnp.where(is_blank, 0.0, family.log_density(JAX, observed, *arguments))
