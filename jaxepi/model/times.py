"""Times as a user gives them. In a model with a `start` they may be dates, which its `Calendar` turns into numbers."""

import re
from datetime import date, datetime, timedelta

import numpy as np

from jaxepi.aliases import PlainData
from jaxepi.errors import ModelError, located, quote, warn
from jaxepi.model.checks import as_list, finite_number, number_list
from jaxepi.model.expressions.parser import ISO_DATE, QUOTED_TEXT, refuse_date
from jaxepi.tables.dates import DAYS_IN, Calendar, as_date

Time = float | str | date | np.datetime64


def calendar_of(start: object, time_unit: str) -> Calendar | None:
    """Return the calendar of a model with this `start` and `time_unit`, or None if it has no start."""
    if start is None or start == "":
        return None
    with located("start"):
        moment = as_date(start)
        if moment is None:
            raise ModelError(f"expected a date such as 2020-03-01, but got {quote(start)}. For a time, use t_start.")
    days = days_in_unit(time_unit)
    if days is None:
        units = '"hours", "days", "weeks" or "years"'
        raise ModelError(f"time_unit: with a start date it must be {units}, not {quote(time_unit)}.")
    return Calendar(moment.replace(tzinfo=None), days)


def days_in_unit(time_unit: str) -> float | None:
    """Return the length in days of a model's unit of time, or None if it is no unit of the calendar."""
    return DAYS_IN.get((time_unit or "days").strip().lower().removesuffix("s") + "s")


def days_as_times(days: np.ndarray, counted_from: datetime, day_zero: datetime, time_unit: str) -> np.ndarray:
    """Return the times of a model without a `start`, for dates that are so many days after `counted_from`."""
    length = days_in_unit(time_unit)
    if length is None:
        warn(f'dates were counted in days, as the time_unit {quote(time_unit)} is not one such as "days" or "weeks".')
    return (days + (counted_from - day_zero) / timedelta(days=1)) / (length or 1.0)


def date_as_text(value: object) -> PlainData:
    """Return a date as the text that a model's tables hold. Anything else comes back as it is."""
    moment = None if isinstance(value, str) else as_date(value)
    if moment is None:
        return value
    return moment.isoformat().removesuffix("T00:00:00")


def date_as_time(value: object, calendar: Calendar | None) -> object:
    """Return a date as a time, which needs a calendar. Anything else comes back as it is."""
    moment = as_date(value)
    if moment is None:
        return value
    if calendar is None:
        refuse_date(date_as_text(value))
    return calendar.time_of(moment)


def read_time(value: object, calendar: Calendar | None) -> float:
    """Return a number or a date as a time."""
    return finite_number(date_as_time(value, calendar))


def read_times(values: object, calendar: Calendar | None) -> np.ndarray:
    """Return one number or date, or a list of them, as a vector of times."""
    if getattr(getattr(values, "dtype", None), "kind", "O") in "fiu":  # an array of numbers
        return number_list(values)
    if hasattr(values, "dims"):  # xarray
        values = np.asarray(values)
    return number_list([date_as_time(value, calendar) for value in as_list(values)])


def dates_to_times(formula: str, calendar: Calendar | None) -> str:
    """Return a formula with a time in place of each date. A date in quotes is a label, and stays."""
    if calendar is None:
        return formula

    def as_number(match: re.Match[str]) -> str:
        if match[0].startswith(("'", '"')):
            return match[0]
        return f"({date_as_time(match[0], calendar)!r})"

    return re.sub(rf"{QUOTED_TEXT}|{ISO_DATE}", as_number, formula)
