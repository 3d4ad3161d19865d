"""Reading a file or a pandas DataFrame as a `Table` of named columns, and finding a column in it by name.

A `Field` is a column with its heading. A DataFrame's values become the same cells as a file's, so that all later
checks and messages serve both.
"""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from typing import NamedTuple, TypeGuard

import numpy as np

from jaxepi.errors import ModelError, quote, suggest
from jaxepi.tables.cells import Column, Row, as_text
from jaxepi.tables.frames import FrameCells, as_cell
from jaxepi.tables.grid import EXCEL_EPOCH, FileOptions, Grid, read_grid
from jaxepi.tables.header import Field, find_header, is_placeholder, split_fields
from jaxepi.tables.numbers import (
    USUAL_ADVICE,
    Advice,
    find_decimal_mark,
    mark_of_counts,
    read_numbers,
    warn_of_grouping_points,
)
from jaxepi.tables.text import PathLike, file_name

MOST_NAMES_LISTED = 20  # in a message

_SUMMARY_LABEL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|avg)[:.]?", re.IGNORECASE)


class Table(NamedTuple):
    """The named columns of a file or a DataFrame.

    Attributes:
        title: What messages call the table.
        fields: The columns with their headings, from the left.
        delimiter: What separated the cells. Empty for a workbook or a DataFrame.
        epoch: The date from which Excel's day numbers count.
        decimal: The decimal mark, if the user stated it.
    """

    title: str
    fields: list[Field]
    delimiter: str = ""
    epoch: datetime = EXCEL_EPOCH
    decimal: str | None = None

    @property
    def row_count(self) -> int:
        """The number of rows below the header."""
        return len(self.fields[0].column.cells)

    def select(self, mask: np.ndarray) -> Table:
        """Return the table with only the rows for which `mask` is true."""
        return self._replace(fields=[Field(field.heading, field.column.select(mask)) for field in self.fields])

    def numbers(
        self, columns: Sequence[Column], advice: Advice = USUAL_ADVICE, counts: bool = False
    ) -> list[np.ndarray]:
        """Return each of these columns as finite numbers, all read with one decimal mark.

        If they are known to be `counts`, that may show the mark: 1,250 is then no fraction.
        """
        mark = find_decimal_mark(self.decimal, self.delimiter, columns)
        if counts and mark.mark is None:
            mark = mark_of_counts(columns, mark)
        values = [read_numbers(column, mark, advice) for column in columns]
        warn_of_grouping_points(self.title, columns, mark)
        return values


def is_path(source: object) -> TypeGuard[PathLike]:
    return isinstance(source, str | os.PathLike)


def title_of(source: object) -> str:
    """Return what messages call a file or a DataFrame."""
    return file_name(source) if is_path(source) else "the table"


def read_table(source: object, headings: Collection[str], options: FileOptions, least_width: int = 2) -> Table:
    """Return the columns of a file or a DataFrame. Raise ModelError if `source` is neither, or has no header.

    `headings` are names that a column may have, in any case, which tell a file's header from a title. The header has
    `least_width` cells or more.
    """
    if not is_path(source):
        return Table(title_of(source), fields_of_frame(source, _is_among(headings)))
    return table_of_grid(source, read_grid(source, options, headings), headings, options.decimal, least_width)


def table_of_grid(
    path: PathLike,
    grid: Grid,
    headings: Collection[str],
    decimal: str | None,
    least_width: int = 2,
    header: Row | None = None,
) -> Table:
    """Return the columns of a file that has been read as a grid, as `read_table` does. The `header` may be known."""
    header = header or find_header(grid, _is_among(headings), least_width)
    if header is None:
        raise ModelError(f"{grid.rows[0].describe()} is not a header. Put names above the columns.")
    return Table(file_name(path), split_fields(grid, header), grid.delimiter, grid.epoch, decimal)


def _is_among(headings: Collection[str]) -> Callable[[str], bool]:
    known = {heading.casefold() for heading in headings}
    return lambda heading: heading.casefold() in known


def fields_of_frame(frame: object, is_known: Callable[[str], bool]) -> list[Field]:
    """Return the columns of a DataFrame, and each level of its index whose name `is_known` as a heading."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise ModelError(f"expected a path or a pandas DataFrame, not {type(frame).__name__}.")
    levels = [name for name in frame.index.names if is_known(str(name)) and name not in frame]
    flat = frame.reset_index(levels) if levels else frame
    if flat.empty:
        raise ModelError("the DataFrame is empty.")
    row_numbers = np.arange(1, len(flat) + 1)
    fields = []
    for label, series in flat.items():
        text = as_cell(label) if isinstance(label, pd.Period) else label
        heading = unicodedata.normalize("NFC", str(text)).strip()
        column = Column(quote(heading), row_numbers, FrameCells(series), unit="row")
        fields.append(Field("" if is_placeholder(heading) else heading, column))
    return fields


def find_field(fields: Sequence[Field], heading: str) -> Field | None:
    """Return the field with this heading, or failing that with it in another case. Return None if there is none."""
    wanted = " ".join(heading.split())
    matches = [field for field in fields if field.heading == wanted]
    if not matches:
        matches = [field for field in fields if field.heading.casefold() == wanted.casefold()]
    if len(matches) > 1:
        raise ModelError(f"two columns are named {quote(heading)}. Rename one.")
    return matches[0] if matches else None


def require_field(fields: Sequence[Field], heading: str, kind: str = "column") -> Field:
    """Return the field with this heading. If there is none, raise a ModelError that calls it an unknown `kind`."""
    field = find_field(fields, heading)
    if field is None:
        headings = [other.heading for other in fields if other.heading]
        advice = suggest(heading, headings) if headings else "The file has no header."
        raise ModelError(f"unknown {kind} {quote(heading)}. {advice}")
    return field


def list_names(fields: Sequence[Field]) -> str:
    """Return the names of the columns, as a message lists them."""
    names = [field.column.name for field in fields[:MOST_NAMES_LISTED]]
    if len(fields) > MOST_NAMES_LISTED:
        names.append("...")
    return ", ".join(names)


def refuse_totals(label_columns: Iterable[Column]) -> None:
    """Raise ModelError if any row but the first has a label like "Total", which would otherwise be read as data."""
    for column in label_columns:
        for index, cell in enumerate(column.cells):
            if index > 0 and _SUMMARY_LABEL.fullmatch(as_text(cell)):
                raise ModelError(
                    f"{column.describe(index)} looks like a summary of the rows above, and not a point. "
                    "Remove the row, or give it another label."
                )
