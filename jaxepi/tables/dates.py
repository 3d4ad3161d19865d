"""Dates in the usual spellings."""

import re
from datetime import date, datetime, time, timedelta, timezone
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, quote
from jaxepi.tables.cells import Cell, Column, as_text

# Spelled out, because the calendar module follows the machine's locale.
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(
    r"(?:t|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?) ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_YEAR, _DAY, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})"
_LONG_YEAR, _GAP = r"(?P<year>\d{4})", r"[-/., ]{1,2}"
_WRITTEN = re.compile(r"(1[6-9]|2\d)\d\d([-/])\d\d?\2\d\d?([T ][\d:.+Z-]+)?|\d\d?([-/])\d\d?\4(19|20)\d\d")
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_LONG_YEAR}[-/.年] ?(?P<month>\d\d?)[-/.月] ?{_DAY}[.日]?",
        r"(?P<year>(?:1[89]|2[01])\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<day>\d\d?)(?P<swappable>[-/.]) ?(?P<month>\d\d?)(?P=swappable) ?{_YEAR}",
        rf"{_DAY}(?:{_GAP})?{_NAME}(?:{_GAP})?{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}",
        rf"{_LONG_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
        rf"{_LONG_YEAR}-(?P<month>\d\d)",
        rf"{_NAME}{_GAP}{_LONG_YEAR}",
    )
]


class Spelling(NamedTuple):
    """The fields of a date as written. If `swappable`, `day` is the first number and `month` the second."""

    year: int
    month: int
    day: int
    swappable: bool
    clock: timedelta
    offset: timedelta | None

    def resolve(self, day_first: bool | None, near_year: int) -> datetime | None:
        """None if there is no such date. A two-digit year falls within 50 years of `near_year`."""
        swap = self.swappable and not day_first
        month, day = (self.day, self.month) if swap else (self.month, self.day)
        year = self.year if self.year >= 100 else near_year - 50 + (self.year - near_year + 50) % 100
        try:
            zone = None if self.offset is None else timezone(self.offset)
            return datetime(year, month, day, tzinfo=zone) + self.clock
        except (ValueError, OverflowError):
            return None


def spell(cell: Cell) -> Spelling | None:
    text = as_text(cell)
    if len(text) > 60:
        return None
    text = _WEEKDAY.sub("", " ".join(text.lower().lstrip("'").split()))
    clock, offset = timedelta(), None
    if match := _CLOCK.search(text):
        hour, minute = int(match["hour"]), int(match["minute"])
        second = float((match["second"] or "0").replace(",", "."))
        if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61:
            return None
        if match["half"]:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        clock, offset = timedelta(hours=hour, minutes=minute, seconds=second), _offset(match["zone"])
        text = text[: match.start()]
    for pattern in _SPELLINGS:
        if (match := pattern.fullmatch(text)) and (month := _month(match["month"])) is not None:
            fields = match.groupdict()
            day = int(fields.get("day", 1))
            return Spelling(int(fields["year"]), month, day, "swappable" in fields, clock, offset)
    return None


def _month(text: str) -> int | None:
    if text.isdecimal():
        return int(text)
    return next((number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(text)), None)


def _offset(zone: str | None) -> timedelta | None:
    if zone is None:
        return None
    if zone.isalpha():
        return timedelta()
    size = timedelta(hours=int(zone[1:3]), minutes=int(zone[3:].lstrip(":") or 0))
    return -size if zone[0] == "-" else size


_USUAL_YEAR = 2019  # two-digit years then mean 1969 to 2068, as in POSIX


def read_dates(
    column: Column, start: str | date | None, day_first: bool | None
) -> tuple[list[datetime], datetime | None]:
    """The column's dates, and `start` read in the same order of day and month."""
    spellings = []
    for index, cell in enumerate(column.cells):
        if (spelling := spell(cell)) is None:
            raise ModelError(
                f"{column.place(index)}: {quote(as_text(cell))} is not a date. Write it like 2021-01-31, "
                "or start the line with # if it is a note."
            )
        spellings.append(spelling)
    reason = f" with day_first={str(day_first).lower()}"
    if day_first is None:
        _refuse_year_first(column, spellings)
        day_first, reason = _find_order(column, spellings)
    origin = read_start(start, day_first)
    dates = []
    for index, spelling in enumerate(spellings):
        moment = spelling.resolve(day_first, origin.year if origin else _USUAL_YEAR)
        if moment is None or (spelling.offset is None) != (spellings[0].offset is None):
            fault = f"is no date in the calendar{reason if spelling.swappable else ''}"
            if moment is not None:
                fault = f"and line {column.lines[0]} must both have a time zone, or neither"
            raise ModelError(f"{column.place(index)}: {quote(as_text(column.cells[index]))} {fault}.")
        dates.append(moment)
    if origin and (origin.tzinfo is None or dates[0].tzinfo is None):
        origin = origin.replace(tzinfo=min(dates).tzinfo)
    return dates, origin


def read_start(start: str | date | None, day_first: bool | None) -> datetime | None:
    if start is None or isinstance(start, datetime):
        return start
    if isinstance(start, date):
        return datetime.combine(start, time())
    spelling = spell(str(start))
    orders = (True, False) if day_first is None else (day_first,)
    readings = {spelling.resolve(order, _USUAL_YEAR) for order in orders} - {None} if spelling else set()
    if len(readings) != 1:
        fault = "could have the day or the month first" if readings else "is not a date"
        raise ModelError(f"start {quote(start)} {fault}. Write it like 2021-01-31.")
    return readings.pop()


def _find_order(column: Column, spellings: list[Spelling]) -> tuple[bool | None, str]:
    """Whether the day comes first, and the evidence. None if it makes no difference."""
    doubtful = [i for i, spelling in enumerate(spellings) if spelling.swappable and spelling.day != spelling.month]
    for index in doubtful:
        first, second = spellings[index].day, spellings[index].month
        if (first > 12) != (second > 12):
            leader = "day" if first > 12 else "month"
            witness = f"{quote(column.cells[index])} on line {column.lines[index]}"
            return first > 12, f" with the {leader} first, as in {witness}"
    for index in doubtful:
        one, other = (spellings[index].resolve(order, _USUAL_YEAR) for order in (True, False))
        if one and other:
            raise ModelError(
                f"{column.place(index)}: {quote(column.cells[index])} could be "
                f"{one.date()} or {other.date()}. "
                "Set day_first=true for the first, or day_first=false for the second."
            )
    return None, ""


def _refuse_year_first(column: Column, spellings: list[Spelling]) -> None:
    """21/03/01, 21/03/02 are more likely two days in 2021 than one day in each of two years."""
    could_be = all(each.swappable and 1 <= each.year <= 31 and each.month <= 12 for each in spellings)
    if could_be and len({each.year for each in spellings}) > len({each.day for each in spellings}):
        raise ModelError(
            f"{column.place(0)}: {quote(column.cells[0])} could have the year first or last. "
            "Write years with four digits, or set day_first if the year is last."
        )


DAYS_IN = {"days": 1.0, "weeks": 7.0, "years": 365.25}


class Calendar(NamedTuple):
    """The date at t = 0, and how long a unit of time is."""

    start: datetime
    days: float = 1.0

    def time_of(self, moment: datetime) -> float:
        return (moment.replace(tzinfo=None) - self.start) / timedelta(days=self.days)

    def dates_at(self, times: np.ndarray) -> np.ndarray:
        return np.datetime64(self.start, "s") + np.round(times * self.days * 86_400).astype("timedelta64[s]")


def as_date(value: object) -> datetime | None:
    """None unless it is a date, or a text that can be nothing else."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if not (isinstance(value, date) or (isinstance(value, str) and _WRITTEN.fullmatch(value.strip()))):
        return None
    try:
        return read_start(value, None)
    except ModelError as error:
        raise ModelError(str(error).removeprefix("start ")) from None
