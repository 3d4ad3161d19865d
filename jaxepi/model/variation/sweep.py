"""The points at which a model is run: a grid of parameter values, or the rows of a design, in each scenario."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.aliases import PlainData, ThirdPartyData
from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.checks import distinct_numbers, refuse_derived, table
from jaxepi.model.declarations import Declarations
from jaxepi.model.events import ROUNDING, Event
from jaxepi.model.expressions.graph import Expr, find, node
from jaxepi.model.schema import RESERVED
from jaxepi.model.strata.lists import without_subscript
from jaxepi.model.variation.targets import Target, evaluator_over_points, varied_values
from jaxepi.tables import read_design

if TYPE_CHECKING:
    import xarray as xr

MAX_POINTS = 50_000_000

Labels = Mapping[str, Sequence[object] | np.ndarray]  # of each dimension
_Evaluate = Callable[[Expr], np.ndarray]


@dataclass(frozen=True)
class Points:
    """The points of a run, in one flat list. With nothing swept there is one point and no dimension.

    Attributes:
        sizes: The length of each dimension that the points give a result. The last changes fastest.
        coords: For each swept name, its dimension and its labels along that.
        columns: Each swept name's value at every point.
        targets: Which of the model's numbers each column replaces.
        scenario: The number of each point's scenario, if the run has scenarios.
        by_scenario: Each value that any scenario changes, by its key, with the scenarios along a first axis.
    """

    sizes: dict[str, int]
    coords: dict[str, tuple[str, np.ndarray]]
    columns: dict[str, np.ndarray]
    targets: Mapping[str, Target] = field(default_factory=dict)
    scenario: np.ndarray | None = None
    by_scenario: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_sweep(cls, sweep: ThirdPartyData, tables: Mapping[str, PlainData]) -> Points:
        """Return the full grid of a mapping, or a point for each row of a design, which is a DataFrame or a file."""
        if isinstance(sweep, str | os.PathLike) or hasattr(sweep, "columns"):
            return cls._from_design(sweep, tables)
        given = table(sweep, '"beta": [3, 4, 5]')
        refuse_derived(given, tables["derived"])
        _check_swept_names(list(given), tables)
        axes = {}
        for name, values in given.items():
            with located(quote(name)):
                axes[name] = distinct_numbers(values)
        sizes = {name: len(axis) for name, axis in axes.items()}
        count = math.prod(sizes.values())
        if count > MAX_POINTS:
            raise ModelError(f"its {count:,} points would not fit in memory. Sweep fewer values.")
        columns = {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values(), indexing="ij"))}
        return cls(sizes, {name: (name, axis) for name, axis in axes.items()}, columns)

    @classmethod
    def _from_design(cls, design: ThirdPartyData, tables: Mapping[str, PlainData]) -> Points:
        names = [*tables["parameters"], *tables["compartments"]]
        given = read_design(design, names=design_headings(design, names, tables["strata"]))
        refuse_derived(given, tables["derived"])
        columns, labels = {}, {}
        for name, column in given.items():
            if column.dtype.kind != "U":
                columns[name] = column
            elif name in RESERVED or name in tables["strata"]:  # a column of words gives way to a result's own names
                labels[f"{name}_label"] = column
            else:
                labels[name.replace("/", "_")] = column
        _check_swept_names(list(columns), tables)
        count = len(next(iter(columns.values())))
        return cls({"point": count}, {name: ("point", column) for name, column in (columns | labels).items()}, columns)

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def scenarios(self) -> list[str]:
        """The names of the run's scenarios."""
        if self.scenario is None:
            return []
        _, names = self.coords["scenario"]
        return names.tolist()

    def in_scenarios(self, names: Sequence[str], values: Mapping[str, np.ndarray]) -> Points:
        """Return each of these points in each scenario, side by side. `values` becomes `by_scenario`."""
        if "scenario" in self.coords:
            raise ModelError('the sweep has a column "scenario", and so would the result. Rename it.')
        return replace(
            self,
            sizes={**self.sizes, "scenario": len(names)},
            coords={**self.coords, "scenario": ("scenario", np.array(names))},
            columns={name: column.repeat(len(names)) for name, column in self.columns.items()},
            scenario=np.tile(np.arange(len(names)), len(self)),
            by_scenario=values,
        )

    def at(self, rows: np.ndarray) -> Points:
        """Return the points with these numbers. They can be evaluated, but cannot label a result."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        scenario = None if self.scenario is None else self.scenario[rows]
        return replace(self, sizes={"point": len(rows)}, columns=columns, scenario=scenario)

    def describe(self, point: int) -> str:
        """Return the point with this number as a message names it, such as "beta = 3, gamma = 0.5"."""
        parts = [f"{name} = {column[point]:g}" for name, column in self.columns.items()]
        if self.scenario is not None:
            parts.append(f"scenario {quote(self.scenarios[self.scenario[point]])}")
        return ", ".join(parts)

    def swept_values(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return those of a model's `values` that differ between points, with the points along a first axis."""
        from_scenarios = {key: rows[self.scenario] for key, rows in self.by_scenario.items()}
        return from_scenarios | varied_values(self.columns, self.targets, values)

    def evaluator(self, values: Mapping[str, np.ndarray]) -> _Evaluate:
        """Return a function that evaluates a formula of parameters at every point, given the model's `values`.

        The last axis of its answer is over the points, or has length 1 if the formula reads nothing that is swept.
        """
        return evaluator_over_points(values, self.swept_values(values))

    def check(self, declared: Declarations, values: Mapping[str, np.ndarray]) -> None:
        """Raise ModelError if a start, a lag, a move or an event has an impossible number at any point."""
        names, evaluate = list(declared.states), self.evaluator(values)
        for position, start in enumerate(declared.starts):
            size = node("abs", start) if position in declared.signed else start
            self._require_not_negative(f"compartment {quote(names[position])}", "start", size, evaluate)
        for position, history in declared.history.items():
            self._require_not_negative(f"history of {quote(names[position])}", "value", history, evaluate)
        for name, route in declared.routes.items():
            self._require_not_negative(f"move {quote(name)}", "rate", route.per_head, evaluate)
        for count, event in enumerate(declared.events, 1):
            self._check_event(f"event {count}", event, names, evaluate)
        self.check_lags(find("delay", declared.expressions()), names, values)

    def check_lags(self, delays: Sequence[Expr], names: Sequence[str], values: Mapping[str, np.ndarray]) -> None:
        """Raise ModelError if one of these delays has an impossible lag. `names` are those of the compartments."""
        evaluate = self.evaluator(values)
        for delay in delays:
            self._require_not_negative(f"delay({names[delay.value]}, ...)", "lag", delay.args[0], evaluate)

    def _check_event(self, place: str, event: Event, names: Sequence[str], evaluate: _Evaluate) -> None:
        for time in event.times:
            self._require_not_negative(place, "time", time, evaluate)
        if event.until:
            self._require_not_negative(place, "until", event.until, evaluate)
        if event.every:
            every = evaluate(event.every)
            valid = np.isfinite(every) & (every > 0)
            self._require(valid, every, f"{place}: every is {{}}. It must be finite and above 0.")
        taken: dict[int, np.ndarray] = {}  # the sum of the shares from each compartment
        for source, _, share_expr in event.transfers:
            if not share_expr.is_constant:
                continue
            share = evaluate(share_expr)
            taken[source] = taken.get(source, 0) + share
            fault = f"{place}: move takes a share of {{}} from {quote(names[source])}. "
            self._require(share >= -ROUNDING, share, fault + "It cannot be negative.")
            self._require(taken[source] <= 1 + ROUNDING, taken[source], fault + "All of it is 1; for 10%, write 0.1.")

    def _require_not_negative(self, place: str, what: str, expr: Expr, evaluate: _Evaluate) -> None:
        if expr.is_constant:
            value = evaluate(expr)
            valid = np.isfinite(value) & (value >= 0)
            self._require(valid, value, f"{place}: its {what} is {{}}. It must be finite and not negative.")

    def _require(self, valid: np.ndarray, value: np.ndarray, message: str) -> None:
        """Raise ModelError unless all is `valid`. The first value that is not, and its point, replace "{}"."""
        if valid.all():
            return
        first = tuple(np.argwhere(~valid)[0])
        where = f" at {self.describe(first[-1])}" if value.shape[-1] > 1 else ""
        raise ModelError(message.replace("{}", f"{value[first]:g}{where}"))

    def label(self, values: np.ndarray, coords: Labels = MappingProxyType({})) -> xr.DataArray:
        """Return an array over (point, *coords) as a DataArray over the sweep's dimensions and `coords`."""
        import xarray as xr

        dims, shaped = self._dims_and_values(values, coords)
        return xr.DataArray(shaped, self._all_coords(coords), dims)

    def dataset(self, arrays: Mapping[str, tuple[np.ndarray, Labels]], **unswept: object) -> xr.Dataset:
        """Return several arrays, each with its `coords` as for `label`, as one Dataset.

        If they were labelled one by one, xarray would take longer to align them than a small run takes.
        """
        import xarray as xr

        coords = {name: labels for _, own_coords in arrays.values() for name, labels in own_coords.items()}
        variables = {name: self._dims_and_values(*array) for name, array in arrays.items()}
        return xr.Dataset(variables | unswept, self._all_coords(coords))

    def _dims_and_values(self, values: np.ndarray, coords: Labels) -> tuple[list[str], np.ndarray]:
        return [*self.sizes, *coords], values.reshape((*self.sizes.values(), *values.shape[1:]))

    def _all_coords(self, coords: Labels) -> dict[str, object]:
        rows = {"point": np.arange(self.sizes["point"])} if "point" in self.sizes else {}
        return {**rows, **self.coords, **{name: (name, np.asarray(labels)) for name, labels in coords.items()}}


def design_headings(design: ThirdPartyData, names: Sequence[str], strata: Mapping[str, list[str]]) -> list[str]:
    """Return the headings that a design may have: the `names` of parameters and starts, and single strata of those."""
    if hasattr(design, "columns"):  # a DataFrame, whose headings can be read as they are
        with_subscripts = [heading for heading in design.columns if without_subscript(heading) != heading]
        return [*names, *(heading for heading in with_subscripts if without_subscript(heading) in names)]
    return [*names, *(f"{name}[{label}]" for name in names for labels in strata.values() for label in labels)]


def _check_swept_names(names: Sequence[str], tables: Mapping[str, PlainData]) -> None:
    require_known("parameter", map(without_subscript, names), [*tables["parameters"], *tables["compartments"]])
    for name in names:
        if name in RESERVED or name in tables["strata"]:
            raise ModelError(f"results use the name {quote(name)} themselves. Rename it in the model.")
