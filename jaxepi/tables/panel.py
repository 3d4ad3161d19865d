"""Reading panel data: a time series for each stratum.

A model may have several lists of strata, such as age and town. A table tells them apart in either of two ways, or in
both at once. In the long form a list has a column of labels, and each stratum its own rows. In the wide form, which
only one list can take, each of its labels heads a column of values. Here town is long and age is wide:

    date,town,0-19,20+
    2021-01-04,Leeds,0.8,0.6
    2021-01-04,York,0.9,0.7

Each stratum may have its own times, in any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi.errors import ModelError, located, quietly, quote, require_known
from jaxepi.tables.cells import Column
from jaxepi.tables.columns import read_table, title_of
from jaxepi.tables.dates import Calendar
from jaxepi.tables.dates_along_top import VALUE_HEADING
from jaxepi.tables.header import Field
from jaxepi.tables.labels import label_positions
from jaxepi.tables.long_format import StrataLists, find_label_fields, find_value_column, require_every_stratum
from jaxepi.tables.numbers import MARK_AS_MISSING, Advice
from jaxepi.tables.options import TableOptions
from jaxepi.tables.running_totals import without_dips, without_falls
from jaxepi.tables.text import PathLike
from jaxepi.tables.timed_table import TimedTable
from jaxepi.tables.times import TIME_HEADINGS

if TYPE_CHECKING:
    import pandas as pd

ADVICE_ON_VALUES = Advice('Fill it in, or set blanks="skip" to leave such rows out.', MARK_AS_MISSING)
_LONG_GAP = 1.5  # times the usual one


class Panel(NamedTuple):
    """A time series for each combination of the labels of some lists of strata.

    Attributes:
        series: The times and the values of each, in the order of a flattened array with an axis for each list.
        over: The names of those lists. Empty if there is just one series.
        day_zero: For dates that were read without a calendar, the date from which the times count in days.
    """

    series: list[tuple[np.ndarray, np.ndarray]]
    over: tuple[str, ...]
    day_zero: datetime | None = None


@dataclass(frozen=True)
class SeriesOptions:
    """How to read the time series in a table.

    Attributes:
        table: The options that any table over time has.
        column: The heading of the one column of values. With it, no list takes the wide form.
        start: The date at time 0, for a model without a calendar. By default it is the earliest in the table.
        blanks: "error" to refuse a missing value, or "skip" to leave that time out of that stratum's series.
        name: What the model calls the series. The option `cumulative` may use it in place of a heading.
    """

    table: TableOptions
    column: str | None = None
    start: str | date | None = None
    blanks: str = "error"
    name: str = "value"

    def __post_init__(self) -> None:
        if self.blanks not in ("error", "skip"):
            raise ModelError(f'blanks must be "error" or "skip", not {quote(self.blanks)}.')


def is_by_stratum(path: PathLike, lists: StrataLists, options: SeriesOptions) -> bool:
    """Return whether a file's header has the name of a list of strata, or has labels and no `column` is chosen.

    A file that cannot be read gives False.
    """
    try:
        with quietly():
            table = read_table(path, [*_names_and_labels(lists), *TIME_HEADINGS], options.table.of_file)
    except ModelError:
        return False
    if find_label_fields(table.fields, lists):
        return True
    if options.column is not None:
        return False
    headings = [field.heading for field in table.fields]
    return any(position is not None for labels in lists.values() for position in label_positions(headings, labels))


def read_panel(
    source: PathLike | pd.DataFrame,
    lists: StrataLists,
    over: tuple[str, ...] | None,
    calendar: Calendar | None,
    options: SeriesOptions,
) -> Panel:
    """Return the time series in a file or a DataFrame, each sorted by time.

    Args:
        source: A path or a DataFrame.
        lists: The model's lists of strata.
        over: The lists that the user says the table is over, if any. Only these can then take the wide form.
        calendar: The model's calendar, if it has one.
        options: How to read the table.
    """
    with located(title_of(source)):
        timed = TimedTable.read(source, [*_names_and_labels(lists), options.column or ""], options.table)
        times, day_zero = timed.times(options.start, calendar, periods_by_last_day=False)
        label_fields = timed.label_fields(lists)
        wide_lists = {name: lists[name] for name in over or lists if name not in label_fields}
        wide_names, columns = _value_columns(timed, list(label_fields.values()), wide_lists, options.column)

        rows = np.arange(len(times))
        positions = timed.positions(label_fields, lists, rows)
        keys = positions * len(times) + np.unique(times, return_inverse=True)[1]
        timed.refuse_repeated(keys, rows, columns, by_label=bool(label_fields))
        require_every_stratum(positions, list(label_fields), lists)
        values = _read_values(timed, columns, skip_missing=options.blanks == "skip")

        order = np.lexsort([times, positions])  # by position, and then by time
        rows_by_stratum = np.split(order, np.flatnonzero(np.diff(positions[order])) + 1)
        if options.table.cumulative:
            values = _differences(timed, options.name, columns, times, values, rows_by_stratum)
        return Panel(_series(times, rows_by_stratum, values, columns), (*label_fields, *wide_names), day_zero)


def _value_columns(
    timed: TimedTable, label_fields: Sequence[Field], wide_lists: StrataLists, heading: str | None
) -> tuple[list[str], list[Column]]:
    """Return the name of the list whose labels head the columns of values, if one does, and those columns."""
    if timed.had_dates_along_top:
        return [], [timed.field(heading or VALUE_HEADING).column]
    selectors = [field for field in timed.table.fields if field.heading in timed.options.select]
    used = [*timed.time_fields, *label_fields, *selectors]
    if heading is None:
        others = [field for field in timed.table.fields if not any(field is own for own in used)]
        wide = _find_wide_list(others, wide_lists)
        if wide:
            return [wide[0]], wide[1]
    return [], [find_value_column(timed.table, used, heading)]


def _names_and_labels(lists: StrataLists) -> list[str]:
    """Return the headings that strata can give a column: the names of the lists, and all their labels."""
    return [*lists, *(label for labels in lists.values() for label in labels)]


def _find_wide_list(fields: Sequence[Field], lists: StrataLists) -> tuple[str, list[Column]] | None:
    """Return the name of the list whose labels head columns, and those columns in its order, or None if none does."""
    headings = [field.heading for field in fields]
    positions = {name: label_positions(headings, labels) for name, labels in lists.items()}
    labels_found = {name: len(set(positions[name]) - {None}) for name in lists}
    complete = [name for name in lists if labels_found[name] == len(lists[name])]
    if len(complete) > 1:
        raise ModelError(f"its columns could be those of {' or '.join(complete)}. Say which with over.")
    candidates = complete or [name for name in lists if labels_found[name] > 0]
    if not candidates:
        return None
    name = candidates[0]
    columns = []
    for position, label in enumerate(lists[name]):
        count = positions[name].count(position)
        if count != 1:
            raise ModelError(f'it needs one column for {name} "{label}", and has {count}.')
        columns.append(fields[positions[name].index(position)].column)
    return name, columns


def _read_values(timed: TimedTable, columns: Sequence[Column], skip_missing: bool) -> np.ndarray:
    """Return the columns' numbers over (column, row), with NaN for each missing value that is skipped.

    A mark that the user has listed as missing is always skipped.
    """
    masks = [timed.has_value(column) | (column.is_missing() & (not skip_missing)) for column in columns]
    numbers = timed.table.numbers([column.select(mask) for column, mask in zip(columns, masks)], ADVICE_ON_VALUES)
    values = np.full((len(columns), timed.table.row_count), np.nan)
    for index, mask in enumerate(masks):
        values[index, mask] = numbers[index]
    return values


def _differences(
    timed: TimedTable,
    name: str,
    columns: Sequence[Column],
    times: np.ndarray,
    totals: np.ndarray,
    rows_by_stratum: Sequence[np.ndarray],
) -> np.ndarray:
    """Return each running total's rise since the row before. `totals` is over (column, row).

    A rise over a long gap is scaled down to the usual one, as the input holds a value all through the gap.
    """
    if not timed.had_dates_along_top:
        headings = [field.heading for field in timed.table.fields if any(field.column is own for own in columns)]
        require_known("column of values in cumulative:", timed.options.cumulative, [*headings, name])
    differences = np.full_like(totals, np.nan)
    title = timed.table.title
    for (index, column), rows in product(enumerate(columns), rows_by_stratum):
        own = without_dips(totals[index, rows], np.asarray(column.lines)[rows], title, column)
        gaps = np.diff(times[rows])
        intervals = gaps / np.quantile(gaps, 0.5, method="lower") if len(gaps) else gaps
        differences[index, rows[1:]] = np.diff(own) / np.where(intervals > _LONG_GAP, intervals, 1)
    return np.array([without_falls(own, np.asarray(c.lines), title, c) for own, c in zip(differences, columns)])


def _series(
    times: np.ndarray, rows_by_stratum: Sequence[np.ndarray], values: np.ndarray, columns: Sequence[Column]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a series for each stratum of the long lists, and within that for each column of values.

    `times` is over the table's rows, and `values` is over (column, row).
    """
    series = []
    for rows in rows_by_stratum:
        for column, stratum_values in zip(columns, values[:, rows]):
            has_value = ~np.isnan(stratum_values)
            if not has_value.any():
                raise ModelError(f"{column.place(rows[0])}: this stratum has no values.")
            series.append((times[rows][has_value], stratum_values[has_value]))
    return series
