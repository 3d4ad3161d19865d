"""A time series: one column of values against numbers or dates."""

import re
from datetime import date, datetime, timedelta

import numpy as np

from jaxepi.errors import ModelError, located, quote, warn
from jaxepi.tables.cells import Column, Row, as_text, is_counter, is_missing
from jaxepi.tables.columns import listed, pick
from jaxepi.tables.dates import Calendar, read_dates, read_start, spell
from jaxepi.tables.delimited import is_value
from jaxepi.tables.grid import Grid, read_grid
from jaxepi.tables.header import Field, find_header, is_index, split_fields
from jaxepi.tables.numbers import (
    DecimalMark,
    find_decimal_mark,
    is_number,
    read_numbers,
    warn_of_grouping_points,
)
from jaxepi.tables.text import PathLike, file_name

_DATE_HEADINGS = ("date", "dates", "datetime", "timestamp", "datum", "fecha")
TIME_HEADINGS = ("t", "time", "times", "day", "days", *_DATE_HEADINGS)
TIME_NAME = re.compile(rf"({'|'.join(TIME_HEADINGS)})( ?[(\[].*[)\]])?", re.IGNORECASE)
_DATE_NAME = re.compile(rf"(?<![a-z])({'|'.join(_DATE_HEADINGS)})(?![a-z])", re.IGNORECASE)
_EXCEL_DAYS = (20_000, 80_000)  # 1954 to 2119


def read_series(
    path: PathLike,
    *,
    column: str | None = None,
    time: str | None = None,
    start: str | date | None = None,
    day_first: bool | None = None,
    blanks: str = "error",
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    calendar: Calendar | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Strictly increasing times, and finite values. With no `calendar`, dates count in days from `start`."""
    name = file_name(path)
    with located(name):
        check_options(blanks, day_first)
        column, time = (None if word is None else str(word) for word in (column, time))
        grid = read_grid(path, encoding, decimal, sheet)
        when, what = _choose_columns(_read_fields(grid, column, time), column, time)
        if blanks == "skip":
            used = [not (is_missing(a) and is_missing(b)) for a, b in zip(when.cells, what.cells)]
            when, what = kept(when, used), kept(what, used)
        present = [blanks == "error" or not is_missing(cell) for cell in what.cells]
        if not any(present):
            raise ModelError(f"column {what.name} has no values.")
        what = kept(what, present)
        body = (row for row in grid.rows if row.line >= when.lines[0])
        mark = find_decimal_mark(decimal, grid.delimiter, [what, when], body)
        times = read_times(name, when, mark, start, day_first, grid.epoch, calendar)[present]
        values = read_numbers(what, mark, if_blank='Fill it in, or set blanks="skip" to leave such rows out.')
        order = slice(None, None, _direction(times, kept(when, present)))
    warn_of_grouping_points(name, [what, when], mark)
    return times[order].copy(), values[order].copy()


def check_options(blanks: str, day_first: bool | None) -> None:
    if blanks not in ("error", "skip"):
        raise ModelError(f'blanks must be "error" or "skip", not {quote(blanks)}.')
    if day_first is not None and not isinstance(day_first, bool):
        raise ModelError(f"day_first must be true or false, not {quote(day_first)}.")


def kept(column: Column, wanted: list[bool]) -> Column:
    rows = [index for index, keep in enumerate(wanted) if keep]
    return Column(column.name, [column.lines[i] for i in rows], [column.cells[i] for i in rows], column.unit)


def _read_fields(grid: Grid, column: str | None, time: str | None) -> list[Field]:
    header = find_header(grid, lambda word: word in (column, time) or bool(TIME_NAME.fullmatch(word)), 2)
    if header is not None:
        return split_fields(grid, header)
    first = next((row for row in grid.rows if len(row.filled) > 1 or is_value(row.filled[0])), grid.rows[0])
    width = max(len(row.cells) for row in grid.rows)
    fields = split_fields(grid, Row(first.line - 1, [""] * width))
    if len(fields) != 2:
        needs = "a column of times and a column of values" if len(fields) < 2 else "a header, or just two columns"
        raise ModelError(f"a time series needs {needs}, but line {first.line} is {quote(first.text)}.")
    return fields


def _choose_columns(fields: list[Field], column: str | None, time: str | None) -> tuple[Column, Column]:
    if len(fields) > 2 and not fields[0].heading and is_index(fields[0].column.cells):
        # pandas writes unnamed times just as it writes row numbers.
        rest = [field for field in fields[1:] if field.heading != column]
        if time is not None or likely_times(rest):
            fields = fields[1:]
        elif is_counter(fields[0].column.cells):
            raise ModelError(
                "the first column has no name, and could hold times or row numbers. "
                "Name it, or set time to the name of the column of times."
            )
    if len(fields) < 2:
        raise ModelError("a time series needs a column of times and a column of values.")
    what = None if column is None else pick(fields, column, "column")
    others = [field for field in fields if field is not what]
    if time is not None:
        when = pick(fields, time, "time column")
    elif len(likely := likely_times(others)) > 1:
        raise ModelError(f"several columns could hold the time. Set time to one of: {listed(likely)}.")
    else:
        when = (likely or fields)[0]
    if when is what:
        raise ModelError(f"column {when.column.name} cannot hold both the times and the values. Set time.")
    if what is None:
        others = [field for field in fields if field is not when]
        if len(others) > 1:
            raise ModelError(f"several columns could hold the values. Set column to one of: {listed(others)}.")
        what = others[0]
    return when.column, what.column


def likely_times(fields: list[Field]) -> list[Field]:
    """The columns named like a time, and those that hold dates."""
    likely = []
    for field in fields:
        first = next((cell for cell in field.column.cells if not is_missing(cell)), "")
        if is_value(first) and (TIME_NAME.fullmatch(field.heading) or not is_number(first)):
            likely.append(field)
    return likely


def read_times(
    file: str,
    column: Column,
    mark: DecimalMark,
    start: str | date | None,
    day_first: bool | None,
    epoch: datetime,
    calendar: Calendar | None,
) -> np.ndarray:
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            raise ModelError(f"{column.place(index)}: the time is missing. Fill it in, or remove the row.")
    first = column.cells[0]
    if calendar and start is not None and read_start(start, day_first) != calendar.start:
        raise ModelError("the model has another start, from which all its dates count. Remove this one.")
    if spell(first) is not None or not any(map(is_number, column.cells)):
        dates, origin = read_dates(column, calendar.start if calendar else start, day_first)
    else:
        numbers = read_numbers(column, mark)
        place, named_date = f"{column.place(0)}: {quote(as_text(first))}", _DATE_NAME.search(column.name)
        like_excel = _EXCEL_DAYS[0] <= numbers.min() and numbers.max() < _EXCEL_DAYS[1]
        if not (like_excel and (named_date or start is not None)):
            if start is not None:
                raise ModelError(f"{place} is a number, and start applies only to dates. Remove start.")
            if named_date and numbers.min() >= _EXCEL_DAYS[1]:
                raise ModelError(f"{place} is not a date. Write it like 2021-01-31.")
            if like_excel:
                warn(f"{file}: {place} was read as a plain time. If it is an Excel date, set start.")
            return numbers
        dates = [epoch + timedelta(days=number) for number in numbers]
        origin = read_start(start, day_first)
        origin = origin and origin.replace(tzinfo=None)
    if calendar:
        return np.array(list(map(calendar.time_of, dates)))
    origin = origin or min(dates)
    return np.array([(moment - origin) / timedelta(days=1) for moment in dates])


def _direction(times: np.ndarray, column: Column) -> int:
    """1 if the times rise throughout, and -1 if they fall throughout."""
    steps = np.sign(np.diff(times))
    direction = -1 if steps.sum() < 0 else 1
    if (wrong := np.flatnonzero(steps != direction)).size:
        index = int(wrong[0]) + 1
        before = f"{quote(as_text(column.cells[index - 1]))} on line {column.lines[index - 1]}"
        fault = f"is out of order after {before}. Correct it, or sort the rows by time."
        if (same := np.flatnonzero(times[:index] == times[index])).size:
            fault = f"repeats the time on line {column.lines[same[0]]}. Keep one row for each time."
        raise ModelError(f"{column.place(index)}: {quote(as_text(column.cells[index]))} {fault}")
    return direction
