"""A file or a DataFrame as named columns."""

from __future__ import annotations

import numbers
import os
import unicodedata
from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import ModelError, quote, suggest
from jaxepi.tables.cells import Cell, Column
from jaxepi.tables.grid import EXCEL_EPOCH, read_grid
from jaxepi.tables.header import Field, find_header, is_index_name, split_fields
from jaxepi.tables.numbers import find_decimal_mark, read_numbers, warn_of_grouping_points
from jaxepi.tables.text import file_name


class Table(NamedTuple):
    title: str
    fields: list[Field]
    delimiter: str = ""
    epoch: datetime = EXCEL_EPOCH
    decimal: str | None = None

    def find(self, heading: str) -> Field | None:
        return find_field(self.fields, heading)

    def numbers(self, columns: Sequence[Column]) -> list[np.ndarray]:
        mark = find_decimal_mark(self.decimal, self.delimiter, columns)
        values = [read_numbers(column, mark) for column in columns]
        warn_of_grouping_points(self.title, columns, mark)
        return values


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def title_of(source: Any) -> str:
    return file_name(source) if is_path(source) else "the table"


def read_table(
    source: Any,
    names: Collection[str],
    least_width: int = 2,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """`names` are headings that it may have, which tell its header from a title."""
    known = {name.casefold() for name in names}
    if not is_path(source):
        return Table(title_of(source), frame_fields(source, lambda name: name.casefold() in known))
    grid = read_grid(source, encoding, decimal, sheet, names)
    if (header := find_header(grid, lambda word: word.casefold() in known, least_width)) is None:
        first = grid.rows[0]
        raise ModelError(f"line {first.line} ({quote(first.text)}) is not a header. Put names above the columns.")
    return Table(file_name(source), split_fields(grid, header), grid.delimiter, grid.epoch, decimal)


def find_field(fields: Sequence[Field], heading: str) -> Field | None:
    wanted = " ".join(heading.split())
    matches = [field for field in fields if field.heading == wanted]
    matches = matches or [field for field in fields if field.heading.casefold() == wanted.casefold()]
    if len(matches) > 1:
        raise ModelError(f"two columns are named {quote(heading)}. Rename one.")
    return matches[0] if matches else None


def pick(fields: Sequence[Field], heading: str, kind: str = "column") -> Field:
    if (found := find_field(fields, heading)) is None:
        headings = [field.heading for field in fields if field.heading]
        advice = suggest(heading, headings) if headings else "The file has no header."
        raise ModelError(f"unknown {kind} {quote(heading)}. {advice}")
    return found


def listed(fields: Sequence[Field]) -> str:
    return ", ".join(field.column.name for field in fields[:20]) + (", ..." if len(fields) > 20 else "")


def frame_fields(frame: Any, is_known: Callable[[str], bool]) -> list[Field]:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise ModelError(f"expected a path or a pandas DataFrame, not {type(frame).__name__}.")
    # An index that is named like a column is one.
    if levels := [name for name in frame.index.names if is_known(str(name)) and name not in frame]:
        frame = frame.reset_index(levels)
    if frame.empty:
        raise ModelError("the DataFrame is empty.")
    rows = list(range(1, len(frame) + 1))
    fields = []
    for label, series in frame.items():
        heading = unicodedata.normalize("NFC", str(label)).strip()
        cells = ["NaN" if blank else _frame_cell(value) for value, blank in zip(series, series.isna())]
        column = Column(quote(heading), rows, cells, unit="row")
        fields.append(Field("" if is_index_name(heading) else heading, column))
    return fields


def _frame_cell(value: Any) -> Cell:
    return float(value) if isinstance(value, numbers.Real | Decimal) else str(value).strip()
