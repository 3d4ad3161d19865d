"""Reading a table over time as people download it: choosing its rows, and finding its times and its other columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import ModelError, quote, suggest
from jaxepi.tables.cells import Column
from jaxepi.tables.columns import Table, find_field, is_path, list_names, read_table, require_field, table_of_grid
from jaxepi.tables.dates import Calendar
from jaxepi.tables.dates_along_top import (
    DATE_HEADING,
    has_dates_along_top,
    header_of_dates,
    with_a_row_for_each_date,
)
from jaxepi.tables.grid import read_grid
from jaxepi.tables.header import Field
from jaxepi.tables.long_format import StrataLists, first_repeat, flat_positions
from jaxepi.tables.options import TableOptions
from jaxepi.tables.selection import advice_on_repeated_rows, selected_rows
from jaxepi.tables.text import PathLike
from jaxepi.tables.times import TIME_HEADINGS, Times, likely_time_fields, read_times, time_unit_named, with_their_years

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class TimedTable:
    """The chosen rows of a table over time.

    Attributes:
        table: Its columns.
        time_fields: The column of times, or the columns of years and of weeks or months.
        options: How the user said to read it.
        had_dates_along_top: Whether its values came from a column for each date.
    """

    table: Table
    time_fields: list[Field]
    options: TableOptions
    had_dates_along_top: bool = False

    @classmethod
    def read(cls, source: PathLike | pd.DataFrame, names: Sequence[str], options: TableOptions) -> TimedTable:
        """Read a file or a DataFrame. `names` are those that the model has for any of its columns but the times."""
        other_headings = [*map(options.heading_of, names), *options.select]
        table = _read_columns(source, [*other_headings, *options.headings, *TIME_HEADINGS], options)
        if options.select:
            table = table.select(selected_rows(table, options.select))
        if has_dates_along_top(table.fields):
            table = with_a_row_for_each_date(table)
            return cls(table, [require_field(table.fields, DATE_HEADING)], options, had_dates_along_top=True)
        return cls(table, _time_fields(table, other_headings, options), options)

    def times(self, start: str | date | None, calendar: Calendar | None, periods_by_last_day: bool) -> Times:
        """Return the time of each row. The arguments are those of `read_times`."""
        columns = [field.column for field in self.time_fields]
        return read_times(self.table, columns, self.options, start, calendar, periods_by_last_day)

    def field(self, name: str) -> Field:
        """Return the column that the model calls `name`, or raise ModelError."""
        heading = self.options.heading_of(name)
        found = find_field(self.table.fields, heading)
        if found is None:
            advice = suggest(heading, [field.heading for field in self.table.fields if field.heading])
            if name not in self.options.columns:
                advice += f' If it has another heading, set columns={{{quote(name)}: "that heading"}}.'
            raise ModelError(f"unknown column {quote(heading)}. {advice}")
        return found

    def label_fields(self, lists: StrataLists) -> dict[str, Field]:
        """Return the columns that hold the labels of a list of strata, by that list's name."""
        return {
            name: self.field(name)
            for name in lists
            if name in self.options.columns or find_field(self.table.fields, name) is not None
        }

    def positions(self, label_fields: Mapping[str, Field], lists: StrataLists, rows: np.ndarray) -> np.ndarray:
        """Return the flat position of each of these rows among the strata that `label_fields` tell apart."""
        if not label_fields:
            return np.zeros(len(rows), int)
        labels = {name: Field(field.heading, field.column.take(rows)) for name, field in label_fields.items()}
        return flat_positions(labels, lists, advice="To leave such rows out, list the labels to keep in select.")

    def has_value(self, column: Column) -> np.ndarray:
        """Return whether each cell holds a value, and no mark of a missing one."""
        return ~column.is_missing(self.options.missing)

    def refuse_repeated(self, keys: np.ndarray, rows: np.ndarray, values: Sequence[Column], by_label: bool) -> None:
        """Raise ModelError if two of these rows have the same key, and say how to choose between them."""
        repeat = first_repeat(keys)
        if repeat is None:
            return
        earlier, later = rows[list(repeat)]
        others = [field for field in self.table.fields if not any(field.column is column for column in values)]
        column = self.time_fields[0].column
        raise ModelError(
            f"{column.unit} {column.lines[later]} has the same time{' and labels' if by_label else ''} as "
            f"{column.unit} {column.lines[earlier]}. {advice_on_repeated_rows(others, earlier, later)}"
        )


def _read_columns(source: PathLike | pd.DataFrame, headings: Sequence[str], options: TableOptions) -> Table:
    if not is_path(source):
        return read_table(_with_index_as_columns(source), headings, options.of_file)
    grid = read_grid(source, options.of_file, headings)
    return table_of_grid(source, grid, headings, options.decimal, header=header_of_dates(grid))


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its index among its columns, unless that index may only count the rows."""
    if not hasattr(frame, "reset_index"):
        return frame
    holds_times = frame.index.dtype.kind in "Mf" or hasattr(frame.index, "start_time")  # dates, floats or periods
    if any(frame.index.names) or holds_times:
        names = [name or "time" for name in frame.index.names]
        if not set(names) & set(frame.columns):
            return frame.rename_axis(names).reset_index()
    return frame


def _time_fields(table: Table, other_headings: Sequence[str], options: TableOptions) -> list[Field]:
    """Return the columns that the option `time` names, or else the only ones that could hold the times."""
    taken = {heading.casefold() for heading in other_headings} - {heading.casefold() for heading in options.select}
    free = [field for field in table.fields if field.heading.casefold() not in taken and not field.is_unnamed_index()]
    if options.time:
        named = [require_field(table.fields, heading, "time column") for heading in options.time]
        return with_their_years(named, free, options.weeks)

    candidates = [field for field in free if options.weeks and _is_named_week(field)] or likely_time_fields(free)
    if not candidates:
        candidates = [field for field in free if time_unit_named(field.heading) or _is_named_week(field)]
    if not candidates:
        candidates = [field for field in free if field.heading not in options.select]
    together = [with_their_years([field], free, options.weeks) for field in candidates]
    pairs = [fields for fields in together if len(fields) == 2]
    if len(pairs) == 1 and all(any(field is own for own in pairs[0]) for field in candidates):
        return pairs[0]
    if len(candidates) != 1:
        raise ModelError(
            f"which column holds the time? Set time to one of: {list_names(candidates or table.fields)}. "
            'A year and a week or month go together, as in time=["YEAR", "WEEK"].'
        )
    return together[0]


def _is_named_week(field: Field) -> bool:
    """Return whether a heading ends in "week", as "epiweek" and "year_week" do and "weekly_count" does not."""
    return re.search(r"(week|woche)$", field.heading, re.IGNORECASE) is not None
