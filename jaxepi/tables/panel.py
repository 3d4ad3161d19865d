"""Time series by stratum: a column for each, or the rows of a long table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import ModelError, located, quietly
from jaxepi.tables.cells import Column, is_missing
from jaxepi.tables.columns import Table, listed, pick, read_table, title_of
from jaxepi.tables.dates import Calendar
from jaxepi.tables.header import Field, is_index
from jaxepi.tables.labels import positions_in
from jaxepi.tables.numbers import find_decimal_mark
from jaxepi.tables.series import TIME_HEADINGS, check_options, kept, likely_times, read_times
from jaxepi.tables.stratified import Lists, cells_of, label_columns, refuse_repeated, require_every, value_column


class Panel(NamedTuple):
    series: list[tuple[np.ndarray, np.ndarray]]  # the times and the values in each cell of an array over `over`
    over: tuple[str, ...]


def timed_table(source: Any, names: Sequence[str], time: str | None, **reading: Any) -> tuple[Table, Field]:
    """The table, and its column of times. A DataFrame's index serves if it is named, or holds dates."""
    if hasattr(source, "reset_index") and (any(source.index.names) or source.index.dtype.kind in "Mf"):
        source = source.rename_axis([name or "time" for name in source.index.names]).reset_index()
    table = read_table(source, [*names, *TIME_HEADINGS, time or ""], **reading)
    if time is not None:
        return table, pick(table.fields, str(time), "time column")
    spoken_for = {name.casefold() for name in names}
    free = [field for field in table.fields if field.heading.casefold() not in spoken_for]
    named = [field for field in free if field.heading or not is_index(field.column.cells)]
    counted = [field for field in named if unit_in(field.heading)]
    if len(likely := likely_times(named) or counted or (named if len(named) == 1 else [])) != 1:
        raise ModelError(f"which column holds the time? Set time to one of: {listed(likely or named or table.fields)}.")
    return table, likely[0]


def unit_in(text: str) -> str | None:
    """The unit of time that it names, if any."""
    unit = text.strip().casefold().removesuffix("s")
    return unit if unit in ("hour", "day", "week", "month", "year") else None


def is_by_stratum(source: Any, lists: Lists, options: Mapping[str, Any]) -> bool:
    """Whether its header has the name of a list, or labels."""
    reading: dict[str, Any] = {name: options.get(name) for name in ("encoding", "decimal", "sheet")}
    names = [*lists, *(label for labels in lists.values() for label in labels)]
    try:
        with quietly():
            table = read_table(source, [*names, *TIME_HEADINGS], **reading)
    except ModelError:
        return False
    headings = [field.heading for field in table.fields]
    labelled = any(set(positions_in(headings, labels)) - {None} for labels in lists.values())
    return bool(label_columns(table, lists)) or (labelled and options.get("column") is None)


def times_in(
    table: Table, when: Column, start: str | date | None, day_first: bool | None, calendar: Calendar | None
) -> np.ndarray:
    mark = find_decimal_mark(table.decimal, table.delimiter, [when])
    return read_times(table.title, when, mark, start, day_first, table.epoch, calendar)


def read_panel(
    source: Any,
    lists: Lists,
    over: tuple[str, ...] | None,
    calendar: Calendar | None,
    *,
    column: str | None = None,
    time: str | None = None,
    start: str | date | None = None,
    day_first: bool | None = None,
    blanks: str = "error",
    **reading: Any,
) -> Panel:
    """`over` is empty if the table has one series."""
    with located(title_of(source)):
        check_options(blanks, day_first)
        labels = [label for own in lists.values() for label in own]
        table, when = timed_table(source, [*lists, *labels, str(column or "")], time, **reading)
        times, named = times_in(table, when.column, start, day_first, calendar), label_columns(table, lists)
        others = [field for field in table.fields if field is not when and field not in named.values()]
        across = None if column is not None else _across(others, {n: lists[n] for n in over or lists if n not in named})
        columns = across[1] if across else [value_column(table, [when, *named.values()], column)]
        cells = cells_of(named, lists)[0] if named else np.zeros(len(times), int)
        refuse_repeated(np.c_[cells, times], when.column, "time and labels" if named else "time")
        require_every(cells, list(named), lists)
        present = [np.array([blanks == "error" or not is_missing(cell) for cell in each.cells]) for each in columns]
        values = np.full((len(columns), len(times)), np.nan)
        for row, own, numbers in zip(
            values, present, table.numbers([kept(c, list(p)) for c, p in zip(columns, present)])
        ):
            row[own] = numbers
        order, series = np.lexsort([times, cells]), []
        for rows in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            for each, own in zip(columns, values[:, rows]):
                if np.isnan(own).all():
                    raise ModelError(f"{each.place(rows[0])}: this stratum has no values.")
                series.append((times[rows][~np.isnan(own)], own[~np.isnan(own)]))
    return Panel(series, (*named, *(across[:1] if across else ())))


def _across(fields: Sequence[Field], lists: Lists) -> tuple[str, list[Column]] | None:
    """The list whose labels head columns, and those columns."""
    found = {name: positions_in([field.heading for field in fields], labels) for name, labels in lists.items()}
    counts = {name: len(set(positions) - {None}) for name, positions in found.items()}
    if len(whole := [name for name in lists if counts[name] == len(lists[name])]) > 1:
        raise ModelError(f"its columns could be those of {' or '.join(whole)}. Say which with over.")
    for name in whole or [name for name in lists if counts[name]]:
        for k, label in enumerate(lists[name]):
            if found[name].count(k) != 1:
                raise ModelError(f'it needs one column for {name} "{label}", and has {found[name].count(k)}.')
        return name, [fields[found[name].index(k)].column for k in range(len(lists[name]))]
    return None
