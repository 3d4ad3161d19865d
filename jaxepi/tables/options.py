"""The options with which a user says how to read a table over time, whether it is data to fit or a model's input."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import cast

from jaxepi.errors import ModelError, quote
from jaxepi.tables.cells import as_text
from jaxepi.tables.frames import as_cell
from jaxepi.tables.grid import FileOptions
from jaxepi.tables.periods import WEEK_CALENDARS

# The values of a column whose rows are kept: for the whole table, or for each series by its name.
Choice = tuple[str, ...] | Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class TableOptions:
    """How to read a table over time. What is None or empty is found from the table, or does not apply.

    Attributes:
        time: The heading of the times, or the two headings of a year and a week or month.
        weeks: The calendar of numbered weeks, "iso" or "mmwr".
        day_first: Whether 01/02/2024 is 1 February.
        select: For some headings, the values whose rows are kept.
        columns: The table's heading for each name that the model uses, where the two differ.
        cumulative: The names or headings of the columns that are running totals.
        missing: Further marks of a missing value.
        encoding: The Python codec of a text file.
        decimal: The decimal mark.
        sheet: The name of a workbook's sheet.
    """

    time: tuple[str, ...] = ()
    weeks: str | None = None
    day_first: bool | None = None
    select: Mapping[str, Choice] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    cumulative: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, object]) -> TableOptions:
        """Check those of a user's arguments that are among these options. The file's own are checked as it is read."""
        time, weeks, day_first = _texts(arguments.get("time")), arguments.get("weeks"), arguments.get("day_first")
        if len(time) > 2:
            raise ModelError('time takes one heading, or those of a year and a week or month, as in ["YEAR", "WEEK"].')
        if weeks is not None and str(weeks).lower() not in WEEK_CALENDARS:
            raise ModelError(f'weeks must be "iso" or "mmwr", not {quote(weeks)}.')
        if day_first is not None and not isinstance(day_first, bool):
            raise ModelError(f"day_first must be true or false, not {quote(day_first)}.")
        if isinstance(arguments.get("cumulative"), bool):
            raise ModelError('cumulative takes the columns that are running totals, as in ["cases"].')
        select = _mapping(arguments.get("select"), 'select takes a value for each heading, as in {"state": "Ohio"}.')
        columns = _mapping(arguments.get("columns"), 'columns takes a heading for each name, as in {"cases": "count"}.')
        return cls(
            time=time,
            weeks=None if weeks is None else str(weeks).lower(),
            day_first=day_first,
            select={heading: _choice(heading, value) for heading, value in select.items()},
            columns={name: str(heading) for name, heading in columns.items()},
            cumulative=_texts(arguments.get("cumulative")),
            missing=_texts(arguments.get("missing")),
            encoding=cast("str | None", arguments.get("encoding")),
            decimal=cast("str | None", arguments.get("decimal")),
            sheet=cast("str | None", arguments.get("sheet")),
        )

    @property
    def of_file(self) -> FileOptions:
        """The options that say how to split a file into cells."""
        return FileOptions(self.encoding, self.decimal, self.sheet)

    @property
    def headings(self) -> list[str]:
        """The headings that the options name."""
        return [*self.time, *self.select, *self.columns.values()]

    def heading_of(self, name: str) -> str:
        """Return the table's heading for a name that the model uses."""
        return self.columns.get(name, name)


TABLE_OPTIONS = tuple(option.name for option in fields(TableOptions))


def _texts(value: object) -> tuple[str, ...]:
    """Return one value or several as texts. A model file may give a heading such as 2021 as a number."""
    if value is None:
        return ()
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(str(item) if isinstance(item, bool) else as_text(as_cell(item)) for item in values)


def _mapping(value: object, usage: str) -> dict[str, object]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ModelError(usage)
    return {str(key): item for key, item in value.items()}


def _choice(heading: str, value: object) -> Choice:
    if isinstance(value, Mapping):
        return {str(name): cast("tuple[str, ...]", _choice(heading, own)) for name, own in value.items()}
    texts = ("",) if value is None else _texts(value)
    if not texts:
        raise ModelError(f"select lists no value for {quote(heading)}.")
    return texts
