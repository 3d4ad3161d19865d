"""The data, as a row for each time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.errors import ModelError, located, quote, warn
from jaxepi.model import Model
from jaxepi.model.distributions import COUNTS
from jaxepi.tables.cells import Column, as_text, is_missing
from jaxepi.tables.columns import is_path, pick, title_of
from jaxepi.tables.header import Field
from jaxepi.tables.numbers import is_number
from jaxepi.tables.panel import timed_table, times_in, unit_in
from jaxepi.tables.series import check_options, kept
from jaxepi.tables.stratified import cells_of, label_columns, refuse_repeated

READING = ("time", "day_first", "encoding", "decimal", "sheet")


@dataclass(frozen=True)
class Observed:
    source: str
    times: np.ndarray
    values: dict[str, np.ndarray]  # of each observation, over (time, its strata); NaN where there is none
    lines: dict[str, np.ndarray]  # likewise: where each stands in the source

    @classmethod
    def read(
        cls, model: Model, source: Any, time: str | None = None, day_first: bool | None = None, **reading: Any
    ) -> Observed:
        observables, strata = model.declared.observables, model.declared.scope.strata
        if not observables:
            raise ModelError(
                f"{model.place}: it has no [observations] table. Give each column of the data its distribution, as "
                'in cases = "poisson(total(infection))".'
            )
        if not (is_path(source) or hasattr(source, "columns")):
            raise ModelError(f"data: expected a table's path or a DataFrame, but got {quote(source)}.")
        with located(title_of(source)):
            check_options("skip", day_first)
            table, when = timed_table(source, [*observables, *strata.lists], time, **reading)
            times, rows = np.unique(times_in(table, when.column, None, day_first, model.calendar), return_inverse=True)
            theirs, ours = unit_in(when.heading), unit_in(model.time_unit)
            if theirs and ours and theirs != ours and is_number(when.column.cells[0]):
                warn(
                    f"{title_of(source)}: the numbers in column {quote(when.heading)} were read as {ours}s, which is "
                    'the model\'s unit. Convert them or give dates; if they are right, head the column "time".'
                )
            named, values, lines = label_columns(table, strata.lists), {}, {}
            for name, (family, _, over) in observables.items():
                present = [not is_missing(cell) for cell in pick(table.fields, name).column.cells]
                if not any(present):
                    raise ModelError(f"column {quote(name)} has no values.")
                for missing in over - named.keys():
                    raise ModelError(
                        f"observation {quote(name)} has a value for each {missing}, and the data has no such column. "
                        f"Add one, or observe a total, as in sum(I, {missing})."
                    )
                column = kept(pick(table.fields, name).column, present)
                labels = {key: Field(key, kept(field.column, present)) for key, field in named.items() if key in over}
                cells, (numbers,) = cells_of(labels, strata.lists)[0] if over else 0, table.numbers([column])
                refuse_repeated(
                    rows[present] * strata.count(over) + cells, column, "time and labels" if over else "time"
                )
                if family in COUNTS:
                    _require_counts(column, numbers, family)
                values[name], lines[name] = np.full((2, len(times), strata.count(over)), np.nan)
                values[name][rows[present], cells], lines[name][rows[present], cells] = numbers, column.lines
        return cls(f"{title_of(source)}, {when.column.unit}", times, values, lines)

    def place(self, name: str, row: int, cell: int) -> str:
        return f"{self.source} {self.lines[name][row, cell]:.0f}, column {quote(name)}"


def _require_counts(column: Column, numbers: np.ndarray, family: str) -> None:
    for index in np.flatnonzero((numbers < 0) | (numbers != np.round(numbers))).tolist():
        raise ModelError(
            f"{column.place(index)}: {as_text(column.cells[index])} is not a count, which {family}() needs. "
            "Correct it, or leave the cell blank."
        )
