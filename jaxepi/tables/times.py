"""Finding a table's column of times, and reading it as the model's times.

The column may hold plain numbers, which are used as they stand; dates; periods, such as numbered weeks; or Excel's day
numbers, which count days from the workbook's epoch, so that 44227 is 31 January 2021. Dates count from the start of the
model's calendar if it has one, in its unit of time. Otherwise they count in days from the `start` option, or else from
the earliest of them.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, warn
from jaxepi.tables.cells import Column, is_missing
from jaxepi.tables.columns import Table
from jaxepi.tables.date_formats import is_number_or_date, parse_date
from jaxepi.tables.dates import Calendar, read_dates, read_start
from jaxepi.tables.header import Field
from jaxepi.tables.numbers import DecimalMark, find_decimal_mark, is_number, parse_number, read_numbers
from jaxepi.tables.options import TableOptions
from jaxepi.tables.periods import is_period, read_periods, read_years_and_parts, starts_again_each_year, unit_in_heading

_DATE_HEADINGS = ("date", "dates", "datetime", "timestamp", "datum", "fecha")
TIME_HEADINGS = ("t", "time", "times", "day", "days", *_DATE_HEADINGS)
# One of those with any unit in brackets, as in "Time (days)".
TIME_HEADING_PATTERN = re.compile(rf"({'|'.join(TIME_HEADINGS)})( ?[(\[].*[)\]])?", re.IGNORECASE)
_DATE_WORD = re.compile(rf"(?<![a-z])({'|'.join(_DATE_HEADINGS)})(?![a-z])", re.IGNORECASE)  # as in "report_date"
_TIME_UNITS = ("hour", "day", "week", "month", "year")
# Numbers in this range may be Excel's day numbers, for the years 1954 to 2119.
_FIRST_EXCEL_DAY, _END_OF_EXCEL_DAYS = 20_000, 80_000
_LAST_IN_A_YEAR = {"week": 53, "month": 12}


class Times(NamedTuple):
    """The time of each row of a table.

    Attributes:
        values: The times.
        day_zero: For dates that were read without a calendar, the date from which the values count in days.
    """

    values: np.ndarray
    day_zero: datetime | None = None


def time_unit_named(text: str) -> str | None:
    """Return the unit of time that a text such as "Weeks" names, in the singular, or None if it names none."""
    unit = text.strip().casefold().removesuffix("s")
    return unit if unit in _TIME_UNITS else None


def likely_time_fields(fields: Sequence[Field]) -> list[Field]:
    """Return the columns that hold dates, and those that hold numbers and are named like a time."""
    likely = []
    for field in fields:
        first = next((cell for cell in field.column.cells if not is_missing(cell)), "")
        is_time = is_number_or_date(first) or is_period(first)
        if is_time and (TIME_HEADING_PATTERN.fullmatch(field.heading) or not is_number(first)):
            likely.append(field)
    return likely


def with_their_years(time_fields: list[Field], fields: Sequence[Field], weeks: str | None) -> list[Field]:
    """Return the columns of times, with any column of years first.

    A lone column of weeks or months is joined by the years among `fields` if its numbers start again each year, or if
    the user has named a calendar of `weeks`. Otherwise its numbers are plain times.
    """
    if len(time_fields) == 2:
        return sorted(time_fields, key=lambda field: _numbers_between(field.column, 1000, 9999) is None)
    (part,) = time_fields
    unit = unit_in_heading(part.heading)
    parts = _numbers_between(part.column, 0, 53) if unit in _LAST_IN_A_YEAR else None
    if parts is None:
        return time_fields
    for field in fields:
        years = _numbers_between(field.column, 1000, 9999) if unit_in_heading(field.heading) == "year" else None
        if years is not None and ((weeks and unit == "week") or starts_again_each_year(years, parts)):
            return [field, part]
    return time_fields


def _numbers_between(column: Column, lowest: int, highest: int) -> np.ndarray | None:
    """Return the column's numbers if all its cells are numbers in this range, and otherwise None."""
    distinct, codes = column.distinct()
    numbers = np.array([parse_number(cell, ".") for cell in distinct.cells], float)
    return numbers[codes] if ((numbers >= lowest) & (numbers <= highest)).all() else None


def read_times(
    table: Table,
    columns: Sequence[Column],
    options: TableOptions,
    start: str | date | None,
    calendar: Calendar | None,
    periods_by_last_day: bool,
    mark: DecimalMark | None = None,
) -> Times:
    """Return a table's times, in the order of its rows.

    Args:
        table: The table that holds the columns.
        columns: The column of times, or the columns of years and of weeks or months.
        options: Those that say how to read dates and weeks.
        start: The date at time 0, if the user gave one. With a calendar it must be the calendar's own.
        calendar: The model's calendar, if it has one.
        periods_by_last_day: Whether a period stands for its last day, as a count that is reported at its end does.
            Otherwise it stands for its first, as a value that holds throughout it does.
        mark: The decimal mark. If None, it is found from the times alone.
    """
    for column in columns:
        is_blank = column.is_missing()
        if is_blank.any():
            place = column.place(int(is_blank.argmax()))
            raise ModelError(f"{place}: the time is missing. Fill it in, or remove the row.")
    if calendar and start is not None and read_start(start, options.day_first) != calendar.start:
        raise ModelError("the model has another start, from which all its dates count. Remove this one.")

    distinct, codes = _distinct_rows(columns)
    column = distinct[-1]
    if len(distinct) == 2:
        periods = read_years_and_parts(distinct[0], column, options.weeks)
    else:
        periods = read_periods(column, options.weeks) or []
    if periods:
        dates = [period.last if periods_by_last_day else period.first for period in periods]
        origin = _without_zone(read_start(start, options.day_first))
    elif parse_date(column.cells[0]) is not None or not any(map(is_number, column.cells)):
        dates, origin = read_dates(column, calendar.start if calendar else start, options.day_first)
    else:
        numbers = read_numbers(column, mark or find_decimal_mark(table.decimal, table.delimiter, [column]))
        if not _are_excel_days(numbers, column, start is not None, table.title):
            _refuse_parts_without_years(numbers, column, options.weeks)
            return Times(numbers[codes])
        dates = [table.epoch + timedelta(days=number) for number in numbers]
        origin = _without_zone(read_start(start, options.day_first))

    if calendar:
        return Times(np.array([calendar.time_of(moment) for moment in dates])[codes])
    origin = origin or min(dates)
    days = np.array([(moment - origin) / timedelta(days=1) for moment in dates])
    return Times(days[codes], _without_zone(origin))


def _distinct_rows(columns: Sequence[Column]) -> tuple[list[Column], np.ndarray]:
    """Return the columns with only the first row of each time, and for every row the position of its time in them."""
    distinct, codes = columns[0].distinct()
    if len(columns) == 1:
        return [distinct], codes
    pairs = codes + len(distinct.cells) * columns[1].distinct()[1]
    _, firsts, codes = np.unique(pairs, return_index=True, return_inverse=True)
    return [column.take(firsts) for column in columns], codes


def _without_zone(moment: datetime | None) -> datetime | None:
    return None if moment is None else moment.replace(tzinfo=None)


def _refuse_parts_without_years(numbers: np.ndarray, column: Column, weeks: str | None) -> None:
    """Raise ModelError if plain times are the numbers of weeks or months, and need their years to be in order.

    `numbers` are the column's distinct values, in the order of its rows.
    """
    advice = 'Give the years too, as in time=["YEAR", "WEEK"].'
    if weeks:
        raise ModelError(f"weeks is set, but {column.describe(0)} has no year. {advice}")
    unit = unit_in_heading(column.name)
    if unit not in _LAST_IN_A_YEAR:
        return
    last = _LAST_IN_A_YEAR[unit]
    for direction in (1, -1):  # rows may run oldest first or newest first
        steps = np.diff(numbers) * direction
        turns = np.flatnonzero(steps < 0)
        wraps_once = len(turns) == 1 and len(steps) > 1 and (numbers[-1] - numbers[0]) * direction < 0
        if wraps_once and -steps[turns[0]] > 0.75 * last and numbers.max() <= last:
            raise ModelError(f"{column.describe(turns[0] + 1)} is in another year than the row before. {advice}")


def _are_excel_days(numbers: np.ndarray, column: Column, has_start: bool, title: str) -> bool:
    """Return whether the column's numbers are Excel's day numbers, as against plain times.

    They are if they lie in the range of such numbers and the user expects dates, as a heading like "date" or a `start`
    shows. Where only one of the two holds, this may warn or raise ModelError.
    """
    named_as_date = _DATE_WORD.search(column.name) is not None
    in_range = numbers.min() >= _FIRST_EXCEL_DAY and numbers.max() < _END_OF_EXCEL_DAYS
    if in_range and (named_as_date or has_start):
        return True
    if has_start:
        raise ModelError(f"{column.describe(0)} is a number, and start applies only to dates. Remove start.")
    if named_as_date and numbers.min() >= _END_OF_EXCEL_DAYS:
        raise ModelError(f"{column.describe(0)} is not a date. Write it like 2021-01-31.")
    if in_range:
        warn(f"{title}: {column.describe(0)} was read as a plain time. If it is an Excel date, set start.")
    return False
