"""Times that are periods, and not days: numbered weeks, months, and spans such as 2020-01-06/2020-01-12.

Two calendars number the weeks of a year. In both, week 1 is the first that has four days of the year. ISO weeks, which
Europe uses, run from Monday to Sunday. MMWR weeks, which the United States use, run from Sunday to Saturday. They are
usually a day apart, and in some years six days, so the calendar is never guessed.
"""

from __future__ import annotations

import re
from calendar import monthrange
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, quote
from jaxepi.tables.cells import Cell, Column, as_text

WEEK_CALENDARS = {"iso": 0, "mmwr": 6}  # the day on which a week starts, where Monday is 0
_ASK_FOR_CALENDAR = 'Set weeks="iso" for weeks that start on a Monday, or weeks="mmwr" for those of the CDC.'

_WORDS_FOR_UNIT = {
    "year": re.compile(r"year|jahr|ann[eé]e|a[nñ]+o$|(?<![a-z])yr(?![a-z])", re.IGNORECASE),
    "month": re.compile(r"month|monat|(?<![a-z])(mois|mes)(?![a-z])", re.IGNORECASE),
    "week": re.compile(r"week|woche|semaine|semana|settimana|(?<![a-z])(wk|kw|mw)(?![a-z])", re.IGNORECASE),
}
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_ISO_WEEK = re.compile(rf"{_YEAR}-?W(?P<number>\d\d?)", re.IGNORECASE)
_WEEK_WORD = r"(?:w|wk|week|kw|ew)"
_YEAR_AND_NUMBER = (
    re.compile(rf"{_YEAR}(?P<number>\d\d)"),  # 202013
    re.compile(rf"{_YEAR}(?:[-_/ ]+|[-_/, ]*{_WEEK_WORD}[-_ ]?)(?P<number>\d\d?)", re.IGNORECASE),  # 2020-13, 2020 wk13
    re.compile(rf"(?:{_WEEK_WORD}[-_ ]?)?(?P<number>\d\d?)[-_/, ]+{_YEAR}", re.IGNORECASE),  # 13/2020, Week 13, 2020
)
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")  # as pandas writes a period


class Period(NamedTuple):
    """The first and the last day of a period."""

    first: datetime
    last: datetime


def unit_in_heading(heading: str) -> str | None:
    """Return the shortest of "week", "month" and "year" that a heading such as "year_week" names, or None."""
    return next((unit for unit in ("week", "month", "year") if _WORDS_FOR_UNIT[unit].search(heading)), None)


def is_period(cell: Cell) -> bool:
    """Return whether a cell is written like a period, and is no plain number."""
    text = as_text(cell)
    return not text.isdecimal() and (_SPAN.fullmatch(text) is not None or _year_and_number(text) is not None)


def read_periods(column: Column, weeks: str | None) -> list[Period] | None:
    """Return the periods in a column, or None if it holds dates or plain numbers.

    `weeks` is the calendar that the user has named, if any. Raise ModelError if one is needed.
    """
    first = as_text(column.cells[0])
    if _SPAN.fullmatch(first):
        return [_span(column, index) for index in range(len(column.cells))]
    if _year_and_number(first) is None:
        return None
    pairs = [_year_and_number(as_text(cell)) for cell in column.cells]
    numbers = [pair[1] for pair in pairs if pair]
    unit = unit_in_heading(column.name)
    if unit == "month":  # the calendar of weeks may be meant for another table
        weeks = None
    if weeks is None and first.isdecimal():
        if None in pairs or min(numbers) < 1 or max(numbers) > 53:
            return None
        if unit == "month":
            return [_month(*pair, column, index) for index, pair in enumerate(pairs) if pair]
        if unit != "week" and len({pair[0] for pair in pairs if pair}) == 1:  # within a year they do count evenly
            return None
    if weeks is None and _ISO_WEEK.fullmatch(first):
        weeks = "iso"
    if weeks is None:
        if unit != "week" and max(numbers) <= 12 and re.fullmatch(r"\d{4}-\d\d", first):  # a date with no day
            return None
        raise ModelError(f"{column.describe(0)} looks like a year and a week. {_ASK_FOR_CALENDAR}")

    periods = []
    for index, pair in enumerate(pairs):
        if pair is None:
            raise ModelError(f"{column.describe(index)} is not a year and a week, as {quote(first)} is.")
        periods.append(_week(*pair, weeks, column, index))
    return periods


def read_years_and_parts(years: Column, parts: Column, weeks: str | None) -> list[Period]:
    """Return the periods that a column of years and a column of weeks or months name together."""
    year_numbers = _whole_numbers(years, r"(\d{4})", "year")
    is_month = unit_in_heading(parts.name) == "month"
    if is_month:
        numbers = _whole_numbers(parts, r"(\d\d?)", "month's number")
        return [_month(*pair, parts, index) for index, pair in enumerate(zip(year_numbers, numbers))]
    numbers = _whole_numbers(parts, rf"(?:{_WEEK_WORD} ?)?(\d\d?)", "week's number")
    if weeks is None:
        if unit_in_heading(parts.name) == "week" or max(numbers) > 12:
            raise ModelError(f"column {parts.name} numbers the weeks of a year. {_ASK_FOR_CALENDAR}")
        raise ModelError(f'column {parts.name} could number weeks or months. {_ASK_FOR_CALENDAR} Or head it "month".')
    return [_week(*pair, weeks, parts, index) for index, pair in enumerate(zip(year_numbers, numbers))]


def starts_again_each_year(years: Sequence[float] | np.ndarray, parts: Sequence[float] | np.ndarray) -> bool:
    """Return whether the numbers of the weeks or months fail to rise from one year to the next."""
    in_order = np.unique(np.column_stack([years, parts]), axis=0)
    is_new_year = np.diff(in_order[:, 0]) > 0
    return bool((np.diff(in_order[:, 1])[is_new_year] < 0).any())


def _year_and_number(text: str) -> tuple[int, int] | None:
    for pattern in _YEAR_AND_NUMBER:
        match = pattern.fullmatch(text)
        if match:
            return int(match["year"]), int(match["number"])
    return None


def _whole_numbers(column: Column, pattern: str, what: str) -> list[int]:
    numbers = []
    for index, cell in enumerate(column.cells):
        match = re.fullmatch(pattern, as_text(cell).removesuffix(".0"), re.IGNORECASE)
        if match is None:
            raise ModelError(f"{column.describe(index)} is not a {what}.")
        numbers.append(int(match[1]))
    return numbers


def _span(column: Column, index: int) -> Period:
    try:
        first, last = map(datetime.fromisoformat, as_text(column.cells[index]).split("/"))
    except ValueError:
        raise ModelError(f"{column.describe(index)} is not a period like 2020-01-06/2020-01-12.") from None
    return Period(first, last)


def _month(year: int, month: int, column: Column, index: int) -> Period:
    if not (1 <= month <= 12 and year > 0):
        raise ModelError(f"{column.describe(index)} is not a month.")
    return Period(datetime(year, month, 1), datetime(year, month, monthrange(year, month)[1]))


def _week(year: int, week: int, calendar: str, column: Column, index: int) -> Period:
    if not 1 < year < 9999:
        raise ModelError(f"{column.place(index)}: {year} is not a year.")
    first = _start_of_first_week(year, calendar) + timedelta(weeks=week - 1)
    if week < 1 or first >= _start_of_first_week(year + 1, calendar):
        raise ModelError(
            f"{column.place(index)}: {year} has no week {week} in the {calendar.upper()} calendar. {_ASK_FOR_CALENDAR}"
        )
    return Period(first, first + timedelta(days=6))


def _start_of_first_week(year: int, calendar: str) -> datetime:
    fourth_of_january = datetime(year, 1, 4)  # which always lies in week 1
    return fourth_of_january - timedelta(days=(fourth_of_january.weekday() - WEEK_CALENDARS[calendar]) % 7)
