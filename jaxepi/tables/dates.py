"""Reading a column of dates or a single date, and converting between dates and a model's times.

A date like 01/02/2021 may have the day or the month first. A whole column has one order: the user's `day_first`, or
else that of the first date which allows only one, such as 31/01/2021. If none does and it matters, the user must say.
"""

import re
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, quote
from jaxepi.tables.cells import Column
from jaxepi.tables.date_formats import ParsedDate, parse_date

# For each unit of time that a model with dates may have.
DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "years": 365.25}

_SECONDS_IN_A_DAY = 86_400
_DEFAULT_NEAR_YEAR = 2019  # two-digit years then mean 1969 to 2068, as in POSIX
# Texts that nobody would mean as a subtraction or a division.
_UNMISTAKABLE_DATE = re.compile(
    r"(1[6-9]|2\d)\d\d([-/])\d\d?\2\d\d?([T ][\d:.+Z-]+)?"  # 2021-01-31, with any time of day
    r"|\d\d?([-/])\d\d?\4(19|20)\d\d"  # 31/01/2021
)


class Calendar(NamedTuple):
    """The link between a model's times and dates.

    Attributes:
        start: The date at t = 0, without a time zone.
        days: The length of the model's unit of time, in days.
    """

    start: datetime
    days: float = 1.0

    def time_of(self, moment: datetime) -> float:
        """Return the model's time at a date, whose time zone is ignored."""
        return (moment.replace(tzinfo=None) - self.start) / timedelta(days=self.days)

    def dates_at(self, times: np.ndarray) -> np.ndarray:
        """Return the dates at the model's times, to the nearest second."""
        seconds = np.round(times * self.days * _SECONDS_IN_A_DAY)
        return np.datetime64(self.start, "s") + seconds.astype("timedelta64[s]")


def as_date(value: object) -> datetime | None:
    """Return the value as a datetime if it is a date, or a text that can be nothing else. Otherwise return None.

    Raise ModelError if such a text names no day of the calendar, or could have the day or the month first.
    """
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, date) or (isinstance(value, str) and _UNMISTAKABLE_DATE.fullmatch(value.strip())):
        return _read_one_date(value, day_first=None, subject=quote(value))
    return None


def read_start(start: str | date | None, day_first: bool | None) -> datetime | None:
    """Return the `start` option, the date at time 0, as a datetime. Return None if it is not set."""
    if start is None:
        return None
    return _read_one_date(start, day_first, subject=f"start {quote(start)}")


def _read_one_date(value: str | date, day_first: bool | None, subject: str) -> datetime:
    """Return a date that stands alone as a datetime. `subject` is what a message calls it."""
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    parsed = parse_date(str(value))
    orders = (True, False) if day_first is None else (day_first,)
    readings = set()
    for order in orders:
        moment = parsed.to_datetime(order, _DEFAULT_NEAR_YEAR) if parsed else None
        if moment is not None:
            readings.add(moment)
    if not readings:
        raise ModelError(f"{subject} is not a date. Write it like 2021-01-31.")
    if len(readings) > 1:
        raise ModelError(f"{subject} could have the day or the month first. Write it like 2021-01-31.")
    return readings.pop()


def read_dates(
    column: Column, start: str | date | None, day_first: bool | None
) -> tuple[list[datetime], datetime | None]:
    """Return the column's dates, and `start` read in the same order of day and month.

    Either all the dates have a time zone or none has. Unless they and `start` both have one, `start` is given that of
    the earliest date, or none, so that it can be subtracted from them.
    """
    parsed_dates = _parse_column(column)
    if day_first is None:
        _refuse_year_first(column, parsed_dates)
        day_first, order_in_words = _infer_day_first(column, parsed_dates)
    else:
        order_in_words = f" with day_first={str(day_first).lower()}"
    origin = read_start(start, day_first)
    near_year = origin.year if origin else _DEFAULT_NEAR_YEAR
    first_has_zone = parsed_dates[0].utc_offset is not None

    dates = []
    for index, parsed in enumerate(parsed_dates):
        moment = parsed.to_datetime(day_first, near_year)
        if moment is None:
            order = order_in_words if parsed.either_order else ""
            raise ModelError(f"{column.describe(index)} is no date in the calendar{order}.")
        if (parsed.utc_offset is not None) != first_has_zone:
            raise ModelError(
                f"{column.describe(index)} and line {column.lines[0]} must both have a time zone, or neither."
            )
        dates.append(moment)
    if origin and (origin.tzinfo is None or not first_has_zone):
        origin = origin.replace(tzinfo=min(dates).tzinfo)
    return dates, origin


def _parse_column(column: Column) -> list[ParsedDate]:
    parsed_dates = []
    for index, cell in enumerate(column.cells):
        parsed = parse_date(cell)
        if parsed is None:
            raise ModelError(
                f"{column.describe(index)} is not a date. Write it like 2021-01-31, "
                "or start the line with # if it is a note."
            )
        parsed_dates.append(parsed)
    return parsed_dates


def _infer_day_first(column: Column, dates: list[ParsedDate]) -> tuple[bool | None, str]:
    """Return whether the day comes first, or None if it makes no difference, and the evidence in a message's words."""
    order_matters = [index for index, parsed in enumerate(dates) if parsed.either_order and parsed.day != parsed.month]
    for index in order_matters:
        first_is_no_month, second_is_no_month = dates[index].day > 12, dates[index].month > 12
        if first_is_no_month != second_is_no_month:
            leader = "day" if first_is_no_month else "month"
            evidence = f"{quote(column.cells[index])} on line {column.lines[index]}"
            return first_is_no_month, f" with the {leader} first, as in {evidence}"
    for index in order_matters:
        with_day_first = dates[index].to_datetime(day_first=True, near_year=_DEFAULT_NEAR_YEAR)
        with_month_first = dates[index].to_datetime(day_first=False, near_year=_DEFAULT_NEAR_YEAR)
        if with_day_first and with_month_first:
            raise ModelError(
                f"{column.describe(index)} could be {with_day_first.date()} or {with_month_first.date()}. "
                "Set day_first=true for the first, or day_first=false for the second."
            )
    return None, ""


def _refuse_year_first(column: Column, dates: list[ParsedDate]) -> None:
    """Raise ModelError if the dates seem to start with a two-digit year, although they were parsed with it last.

    21/03/01 and 21/03/02 are more likely two days in 2021 than one day in each of two years.
    """
    last_could_be_day = all(parsed.either_order and 1 <= parsed.year <= 31 and parsed.month <= 12 for parsed in dates)
    first_numbers = {parsed.day for parsed in dates}
    last_numbers = {parsed.year for parsed in dates}
    if last_could_be_day and len(last_numbers) > len(first_numbers):
        raise ModelError(
            f"{column.describe(0)} could have the year first or last. "
            "Write years with four digits, or set day_first if the year is last."
        )
