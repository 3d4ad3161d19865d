"""From rows to named columns: telling the header from a title above it."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxepi.errors import ModelError, quote
from jaxepi.tables.cells import SPACES, Cell, Column, Row, as_text, is_counter, is_missing
from jaxepi.tables.delimited import is_value
from jaxepi.tables.grid import Grid

_INDEX_NAME = re.compile(r"|#|Unnamed: \d+(\.\d+)?|\.\.\.1")


class Field(NamedTuple):
    heading: str  # empty if the column has none
    column: Column


def find_header(grid: Grid, is_known: Callable[[str], bool], least_width: int) -> Row | None:
    """Of the rows above the data, the one most like a header; a title has fewer cells or known names."""

    def known(row: Row) -> int:
        return sum(is_known(as_text(cell)) for cell in row.filled)

    def is_words(row: Row) -> bool:
        return not any(is_value(cell) or is_missing(cell) for cell in row.filled)

    def rank(row: Row) -> tuple[int, ...]:
        if grid.delimiter == SPACES:  # here a title has a cell for each word, so width says nothing
            return known(row) == len(row.filled), is_words(row), row.line
        return known(row), is_words(row), len(row.filled), row.line

    candidates = []
    for row in grid.rows:
        if len(row.cells) >= least_width and (is_words(row) or (known(row) and not is_value(row.cells[0]))):
            candidates.append(row)
        elif candidates and _is_data(row, least_width):
            break
    commented = grid.commented_header
    if commented and known(commented) and not any(map(known, candidates)):
        candidates = [commented] if len(commented.cells) >= least_width else candidates
    if not candidates:
        return None
    header = max(candidates, key=rank)
    for row in grid.rows:
        if row.line < header.line and _is_data(row, min(2, len(header.filled))):
            raise ModelError(
                f"line {row.line} ({quote(row.text)}) looks like data, but the header seems to be line "
                f"{header.line} ({quote(header.text)}). Put the names of the columns above all the data."
            )
    return header


def _is_data(row: Row, least_width: int) -> bool:
    filled = row.filled
    return len(filled) >= least_width and (is_value(filled[0]) or sum(map(is_value, filled[-2:])) == 2)


def split_fields(grid: Grid, header: Row) -> list[Field]:
    """The columns below `header`, but for those with neither a name nor content."""
    body = [row for row in grid.rows if row.line > header.line]
    if not body:
        raise ModelError(f"there are no rows below the header on line {header.line} ({quote(header.text)}).")
    headings = [" ".join(as_text(cell).split()) for cell in header.cells]
    # R's write.table and a printed DataFrame put no cell above the index.
    if (
        grid.delimiter in (SPACES, "\t")
        and all(len(row.cells) == len(headings) + 1 for row in body)
        and is_counter([row.cells[0] for row in body])
    ):
        headings.insert(0, "")
    for row in body:
        if len(row.cells) > len(headings):
            hint = ", and quote any number that has a comma in it" if grid.delimiter == "," else ""
            raise ModelError(
                f"line {row.line} has {len(row.cells)} cells, but the header on line {header.line} has "
                f"{len(headings)}: {quote(row.cells[-1])} is in no column. Name every column{hint}."
            )
    lines = [row.line for row in body]
    fields = []
    for index, heading in enumerate(headings):
        cells = [row.at(index) for row in body]
        if not is_index_name(heading) or any(cell != "" for cell in cells):
            name = quote(heading) if heading else str(index + 1)
            fields.append(Field("" if is_index_name(heading) else heading, Column(name, lines, cells)))
    return fields


def is_index_name(heading: str) -> bool:
    """Whether this is no name, or the one that pandas or R make up for a column with none."""
    return _INDEX_NAME.fullmatch(heading) is not None


def is_index(cells: list[Cell]) -> bool:
    """Whether the cells could be row numbers, even after rows were filtered or shuffled."""
    return all(as_text(cell).isdecimal() for cell in cells)
