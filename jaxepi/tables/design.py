"""A design: one parameter point per row."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.tables.cells import Column, as_text, is_missing
from jaxepi.tables.columns import frame_fields
from jaxepi.tables.grid import read_grid
from jaxepi.tables.header import Field, find_header, is_index, split_fields
from jaxepi.tables.numbers import find_decimal_mark, is_number, read_numbers, warn_of_grouping_points
from jaxepi.tables.text import PathLike, file_name

if TYPE_CHECKING:
    import pandas as pd

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|avg)[:.]?", re.IGNORECASE)


def read_design(
    source: "PathLike | pd.DataFrame",
    *,
    names: Iterable[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns of a file or DataFrame as finite float64 arrays. Each must be one of `names`, but for its case.

    Any other column that holds words, and not numbers, labels the points. It comes as an array of texts.
    """
    allowed = {unicodedata.normalize("NFC", name): name for name in names}
    if _is_clean_frame(source, allowed.values()):  # a study's points are too many to check cell by cell
        return {name: column.to_numpy(float, copy=True) for name, column in source.items()}
    title = file_name(source) if isinstance(source, str | os.PathLike) else "the design"
    with located(title):
        if isinstance(source, str | os.PathLike):
            grid = read_grid(source, encoding, decimal, sheet, allowed)
            header = find_header(grid, lambda word: _spelled(word, allowed) in allowed, least_width=1)
            if header is None:
                raise ModelError(
                    f"line {grid.rows[0].line} ({quote(grid.rows[0].text)}) is not a header. "
                    "Put the names of the parameters above the numbers."
                )
            fields, delimiter, place = split_fields(grid, header), grid.delimiter, f"line {header.line}"
        else:
            fields, delimiter, place = (
                frame_fields(source, lambda word: _spelled(word, allowed) in allowed),
                "",
                "header",
            )
        with located(place):
            columns = _named_columns(fields, allowed)
        labels = {name: columns.pop(name) for name in list(columns) if name not in allowed}
        refuse_totals(labels.values())
        mark = find_decimal_mark(decimal, delimiter, columns.values())
        design = {allowed[name]: read_numbers(column, mark) for name, column in columns.items()}
    warn_of_grouping_points(title, columns.values(), mark)
    texts = {
        name: ["" if is_missing(cell) else as_text(cell) for cell in column.cells] for name, column in labels.items()
    }
    return design | {name: np.array(words) for name, words in texts.items()}


def _is_clean_frame(source: Any, names: Iterable[str]) -> "TypeGuard[pd.DataFrame]":
    import pandas as pd

    if not isinstance(source, pd.DataFrame) or source.empty or any(source.index.names):
        return False
    numeric = all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in source.dtypes)
    named = source.columns.is_unique and set(source.columns) <= set(names)
    return numeric and named and bool(np.isfinite(source.to_numpy()).all())


def _named_columns(fields: list[Field], allowed: Collection[str]) -> dict[str, Column]:
    while len(fields) > 1 and not fields[0].heading and is_index(fields[0].column.cells):
        fields = fields[1:]
    columns: dict[str, Column] = {}
    for heading, column in fields:
        if not heading:
            example = next(cell for cell in column.cells if cell != "")
            raise ModelError(f"column {column.name} has no name, but holds {quote(example)}. Name or remove it.")
        if (heading := _spelled(heading, allowed)) in columns:
            raise ModelError(f"two columns are named {quote(heading)}. Remove one.")
        columns[heading] = column
    numbers = [name for name, column in columns.items() if not _holds_labels(name, column, allowed)]
    require_known("column", numbers if columns.keys() & allowed else columns, allowed)
    return columns


def refuse_totals(labels: Iterable[Column]) -> None:
    for column in labels:
        for index, cell in enumerate(column.cells):
            if index and _SUMMARY.fullmatch(as_text(cell)):
                raise ModelError(
                    f"{column.place(index)}: {quote(cell)} looks like a summary of the rows above, and not a point. "
                    "Remove the row, or give it another label."
                )


def _spelled(heading: str, allowed: Collection[str]) -> str:
    """As the model has it, where only one of its names has these letters."""
    matches = [name for name in allowed if name.casefold() == heading.casefold()]
    return matches[0] if heading not in allowed and len(matches) == 1 else heading


def _holds_labels(heading: str, column: Column, allowed: Collection[str]) -> bool:
    """A misspelt parameter must not pass for a label because of its units or a stray word."""
    filled = [as_text(cell) for cell in column.cells if not is_missing(cell)]
    numeric = sum(re.match(r"[-+−=$€£(]*[.,]?\d", text) is not None for text in filled)
    misspelt = get_close_matches(heading.casefold(), [name.casefold() for name in allowed], cutoff=0.75)
    return 2 * numeric < len(filled) or not (misspelt or any(map(is_number, filled)))
