"""Reading the data to be fitted from a table with a column of times, and a column for each observation."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from jaxepi.errors import ModelError, located, quote, require_known, warn
from jaxepi.inference.posterior.data import ObservedData
from jaxepi.inference.posterior.rises import rises_over_intervals
from jaxepi.model import Model
from jaxepi.model.inputs import day_zero_of
from jaxepi.model.observations import SINCE_THE_ROW_BEFORE
from jaxepi.model.times import days_as_times
from jaxepi.tables.cells import Column, as_text
from jaxepi.tables.columns import is_path, title_of
from jaxepi.tables.dates_along_top import VALUE_HEADING
from jaxepi.tables.header import Field
from jaxepi.tables.numbers import MARK_AS_MISSING, Advice, is_number
from jaxepi.tables.options import TableOptions
from jaxepi.tables.running_totals import without_dips, without_falls
from jaxepi.tables.selection import selected_rows
from jaxepi.tables.timed_table import TimedTable
from jaxepi.tables.times import Times, time_unit_named

if TYPE_CHECKING:
    from jaxepi.tables import PathLike

DataSource: TypeAlias = "PathLike | pd.DataFrame | Mapping[str, PathLike | pd.DataFrame]"

MOST_TIMES = 1_000_000  # distinct ones, in the data
_NAMES_A_FIRST_DAY = re.compile(r"start|begin|commenc", re.IGNORECASE)
_ADVICE = Advice(if_no_number=MARK_AS_MISSING)


def read_data(model: Model, source: DataSource, arguments: Mapping[str, object]) -> ObservedData:
    """Read the values of the model's observations from a file or a DataFrame, or from one for each observation.

    The options for reading are taken from a user's `arguments`.
    """
    sources = _sources(model, source)
    with located(title_of(sources[0][0])):
        options = _checked_options(model, arguments)
    tables, listed_times = [], []
    for own_source, names in sources:
        with located(title_of(own_source)):
            columns = [column for name in names for column in model.declared.observables[name].columns]
            timed = TimedTable.read(own_source, [*names, *columns, *model.strata], options)
            listed_times.append(timed.times(None, model.calendar, periods_by_last_day=True))
            _check_heading_of_times(timed, listed_times[-1], model)
            tables.append(timed)

    with located(title_of(sources[0][0])):
        times_by_table = _from_one_day_zero(listed_times, model)
        times = np.unique(np.concatenate(times_by_table))
        if len(times) > MOST_TIMES:
            raise ModelError(f"it has {len(times):,} times, and the limit is {MOST_TIMES:,}. Add them up over periods.")
    data = ObservedData(_place_of(tables[0]), times, {}, {})
    for (_, names), timed, own_times in zip(sources, tables, times_by_table):
        with located(timed.table.title):
            reader = _TableReader(model, timed, names, times, np.searchsorted(times, own_times))
            for name in names:
                reader.add_observation(name, data)
    return replace(data, values={name: data.values[name] for name in model.observations})


def running_totals(model: Model, arguments: Mapping[str, object]) -> list[str]:
    """Return the observations whose columns the user's `arguments` say are running totals."""
    options = TableOptions.from_arguments(arguments)
    return [name for name in model.observations if _is_cumulative(name, options)]


def _is_cumulative(name: str, options: TableOptions) -> bool:
    return name in options.cumulative or options.heading_of(name) in options.cumulative


def _sources(model: Model, source: DataSource) -> list[tuple[PathLike | pd.DataFrame, list[str]]]:
    """Return each table, with the observations that it holds."""
    names = list(model.observations)
    if not names:
        raise ModelError(
            f"{model.place}: it has no [observations] table. Give each column of the data its distribution, as "
            'in cases = "poisson(total(infection))".'
        )
    sources = [(own, [name]) for name, own in source.items()] if isinstance(source, Mapping) else [(source, names)]
    if not sources or not all(is_path(own) or isinstance(own, pd.DataFrame) for own, _ in sources):
        raise ModelError(f"data: expected a table's path or a DataFrame, but got {quote(source)}.")
    if isinstance(source, Mapping):
        with located("data"):
            require_known("observation", source, names)
            absent = [name for name in names if name not in source]
            if absent:
                raise ModelError(f"there is no table for the observation {quote(absent[0])}.")
    return sources


def _checked_options(model: Model, arguments: Mapping[str, object]) -> TableOptions:
    options = TableOptions.from_arguments(arguments)
    observations = model.declared.observables
    names = [*observations, *(column for observable in observations.values() for column in observable.columns)]
    require_known("name in columns:", options.columns, [*names, *model.strata])
    require_known("column in cumulative:", options.cumulative, [*names, *map(options.heading_of, names)])
    select = dict(options.select)
    for heading, choice in select.items():
        if isinstance(choice, Mapping):
            require_known("observation in select:", choice, observations)
        elif len(choice) > 1 and set(choice) == observations.keys():  # each observation has the rows that name it
            select[heading] = {name: (name,) for name in choice}
    return replace(options, select=select)


def _from_one_day_zero(listed_times: Sequence[Times], model: Model) -> list[np.ndarray]:
    """Return each table's times. Without a calendar, dates count from the inputs' day 0, or else from the earliest."""
    earliest = min((times.day_zero for times in listed_times if times.day_zero), default=None)
    if earliest is None:
        return [times.values for times in listed_times]
    day_zero = day_zero_of(model.to_dict().get("day_zero", [])) or earliest
    lined_up = [
        days_as_times(values, counted_from, day_zero, model.time_unit) if counted_from else values
        for values, counted_from in listed_times
    ]
    if earliest < day_zero and min(map(np.min, lined_up)) < model.declared.numbers.t_start:
        raise ModelError(
            f"it begins on {earliest.date()}, before {day_zero.date()}, which the model's inputs make day 0. "
            "Give the model a start."
        )
    return lined_up


def _check_heading_of_times(timed: TimedTable, times: Times, model: Model) -> None:
    """Warn or refuse where the heading of the times says that they mean something else than they were read as."""
    heading, column = timed.time_fields[0]
    data_unit, model_unit = time_unit_named(heading), time_unit_named(model.time_unit)
    are_plain = len(timed.time_fields) == 1 and not timed.options.weeks and is_number(column.cells[0])
    if (
        are_plain
        and data_unit == "year"
        and model.calendar
        and times.values.min() > model.declared.numbers.t_start + 1000
    ):
        raise ModelError(
            f"{column.describe(0)} would be that long after the start. Write a year as its last day, 2001-12-31."
        )
    counts_flows = any(observable.totals for observable in model.declared.observables.values())
    if counts_flows and (model.calendar or model.series) and _NAMES_A_FIRST_DAY.search(heading) and not are_plain:
        warn(
            f"{timed.table.title}: column {quote(heading)} seems to hold the first day of each period, but a count is "
            "taken to end at its time. Give the last days, or the years and the weeks."
        )
    if are_plain and data_unit and model_unit and data_unit != model_unit:
        warn(
            f"{timed.table.title}: the numbers in column {quote(heading)} were read as {model_unit}s, which is "
            'the model\'s unit. Convert them or give dates; if they are right, head the column "time".'
        )


def _place_of(timed: TimedTable) -> str:
    return f"{timed.table.title}, {timed.time_fields[0].column.unit}"


@dataclass(frozen=True)
class _TableReader:
    """Reads observations from one table.

    Attributes:
        model: The model whose observations they are.
        timed: The table.
        names: The observations that it holds.
        times: The times of all the data.
        time_of_row: For each row of the table, the position of its time among those.
    """

    model: Model
    timed: TimedTable
    names: Sequence[str]
    times: np.ndarray
    time_of_row: np.ndarray

    def add_observation(self, name: str, data: ObservedData) -> None:
        """Put an observation's values into the `data`, with those of the columns that it reads."""
        observable, field = self.model.declared.observables[name], self._field_of(name)
        family = observable.family if observable.distribution.is_count else None
        values, lines = self._read_column(name, field, family)
        self._refuse_rows_of_others(name, values)
        if _is_cumulative(name, self.timed.options):
            values = self._rises(name, field, values, lines)
        data.values[name], data.lines[name] = values, lines
        if (_place_of(self.timed), field.heading) != (data.source, name):
            data.places[name] = _place_of(self.timed), field.heading
        if observable.columns:
            data.covariates[name] = np.array([self._covariate(name, column, data) for column in observable.columns])

    def _field_of(self, name: str) -> Field:
        if not self.timed.had_dates_along_top:
            return self.timed.field(name)
        is_chosen_by_name = any(isinstance(choice, Mapping) for choice in self.timed.options.select.values())
        if len(self.names) > 1 and not is_chosen_by_name:
            raise ModelError(
                f"it has dates along its top, and so one kind of value, but the model has {len(self.names)} "
                f'observations. Give a table for each, as in data={{{quote(name)}: "file.csv", ...}}.'
            )
        return self.timed.field(VALUE_HEADING)

    def _read_column(self, name: str, field: Field, count_family: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's numbers and their lines over (time, cell), on the rows of the observation `name`."""
        timed, strata = self.timed, self.model.declared.scope.strata
        over = self.model.declared.observables[name].over
        rows = np.flatnonzero(timed.has_value(field.column) & selected_rows(timed.table, timed.options.select, name))
        if not len(rows):
            raise ModelError(f"column {field.column.name} has no values.")
        cells = timed.positions(self._label_fields(name), strata.lists, rows)
        cell_count = strata.count(over)
        timed.refuse_repeated(self.time_of_row[rows] * cell_count + cells, rows, [field.column], by_label=bool(over))
        column = field.column.take(rows)
        (numbers,) = timed.table.numbers([column], _ADVICE, counts=count_family is not None)
        if count_family:
            _require_counts(column, numbers, count_family)
        values, lines = np.full((2, len(self.times), cell_count), np.nan)
        values[self.time_of_row[rows], cells] = numbers
        lines[self.time_of_row[rows], cells] = column.lines
        return values, lines

    def _label_fields(self, name: str) -> dict[str, Field]:
        """Return the labels of the strata that an observation differs by."""
        over = self.model.declared.observables[name].over
        fields = self.timed.label_fields(self.model.declared.scope.strata.only(over).lists)
        absent = sorted(over - fields.keys())
        if absent:
            raise ModelError(
                f"observation {quote(name)} has a value for each {absent[0]}, and the data has no such column. "
                f'Add one, name it with columns={{"{absent[0]}": "its heading"}}, or observe a total, as in '
                f"sum(I, {absent[0]})."
            )
        return fields

    def _rises(self, name: str, field: Field, totals: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Return what a running total adds over each interval of the observation `name`."""
        length = self.model.declared.observables[name].length
        if length is None:
            raise ModelError(
                f"cumulative takes differences of {field.column.name}, so the observation {quote(name)} needs one "
                "interval to compare them with, as in poisson(total(infection))."
            )
        rises = self._differences(field, totals, lines, length)
        if np.isnan(rises).all():
            raise ModelError(
                f"no two running totals in column {field.column.name} are one interval apart. If it is filled "
                "less often than the rows, give the length of its interval, as in total(death, 7)."
            )
        return rises

    def _differences(self, field: Field, totals: np.ndarray, lines: np.ndarray, length: float) -> np.ndarray:
        title, column = self.timed.table.title, field.column
        totals = np.stack([without_dips(*own, title, column) for own in zip(totals.T, lines.T)], 1)
        subject = f"{title}: the running total in column {column.name}"
        rises = rises_over_intervals(self.times, totals, length, self.model.declared.numbers.t_start, subject)
        return without_falls(rises, lines, title, column)

    def _refuse_rows_of_others(self, name: str, values: np.ndarray) -> None:
        """Raise ModelError if a row of another observation's own table would cut short an interval of this one."""
        totals = [own for own in self.model.declared.observables[name].totals if own.length == SINCE_THE_ROW_BEFORE]
        own_rows = np.unique(self.time_of_row[selected_rows(self.timed.table, self.timed.options.select, name)])
        follows_another = ~np.isin(own_rows - 1, own_rows) & (own_rows > 0)
        follows_another &= self.times[own_rows - 1] > self.model.declared.numbers.t_start
        cut = own_rows[follows_another & ~np.isnan(values[own_rows]).all(1)]
        if totals and len(cut):
            gaps = np.diff(self.times[own_rows], prepend=self.model.declared.numbers.t_start)
            flow, length = totals[0].flow, np.median(gaps[1:] if len(gaps) > 1 else gaps)
            raise ModelError(
                f"{quote(name)} at t = {self.times[cut[0]]:g} would count only from t = {self.times[cut[0] - 1]:g}, "
                f"where another observation has a row. Give its interval's length, as in total({flow}, {length:g})."
            )

    def _covariate(self, name: str, column: str, data: ObservedData) -> np.ndarray:
        """Return a column that the observation `name` reads, over (time, cell). A blank takes a neighbour's value."""
        field = self.timed.field(column)
        values, lines = self._read_column(name, field, None)
        if _is_cumulative(column, self.timed.options):
            rises = self._differences(field, values, lines, self.model.declared.observables[name].length or 0.0)
            data.values[name][np.isnan(rises) & ~np.isnan(values)] = np.nan
            values = rises
        lacking = np.argwhere(np.isnan(values) & ~np.isnan(data.values[name]))
        if len(lacking):
            raise ModelError(
                f"{field.column.unit} {data.lines[name][tuple(lacking[0])]:.0f} has a value of {quote(name)}, which "
                f"needs one in column {field.column.name} too. Fill that in, or leave both blank."
            )
        return pd.DataFrame(values).ffill().bfill().fillna(0).to_numpy()


def _require_counts(column: Column, numbers: np.ndarray, family: str) -> None:
    is_wrong = (numbers < 0) | (numbers != np.round(numbers))
    if is_wrong.any():
        first = int(is_wrong.argmax())
        text = as_text(column.cells[first])
        advice = f"Correct it, leave the cell blank, or set missing=[{quote(text)}]."
        raise ModelError(f"{column.place(first)}: {text} is not a count, which {family}() needs. {advice}")
