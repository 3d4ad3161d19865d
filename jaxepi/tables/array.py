"""A vector or a square matrix over the strata."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.tables.cells import Cell, Column, Row, as_text, is_counter, is_missing
from jaxepi.tables.grid import Grid, read_grid
from jaxepi.tables.header import is_index_name
from jaxepi.tables.labels import find_order, is_positional, mismatch
from jaxepi.tables.numbers import find_decimal_mark, is_number, read_numbers, warn_of_grouping_points
from jaxepi.tables.text import PathLike, file_name

_RELABEL = "Use the model's labels, or remove the file's to take the numbers in order."


class _Block(NamedTuple):
    """The numbers, with their labels if they have any, and without titles or blank columns."""

    header: Row | None  # has a cell for every column
    columns: list[Column]

    def headings(self) -> list[str]:
        return [as_text(cell) for cell in self.header.cells] if self.header else []

    def without(self, *indices: int) -> "_Block":
        keep = [index for index in range(len(self.columns)) if index not in indices]
        header = self.header and Row(self.header.line, [self.header.cells[index] for index in keep])
        return _Block(header, [self.columns[index] for index in keep])


def read_array(
    path: PathLike,
    labels: Sequence[str],
    *,
    column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    """A vector (K,) or a matrix (K, K), in the order of the K `labels`."""
    name, labels = file_name(path), [str(label) for label in labels]
    column = None if column is None else str(column)
    with located(name):
        grid = read_grid(path, encoding, decimal, sheet, [column] if column else [])
        block = _find_block(grid, labels)
        if len(block.columns[0].cells) < len(labels):
            columns, rows, order = _row_vector(block, labels, column)
        else:
            columns, rows, order = _vector_or_matrix(block, labels, column)
        mark = find_decimal_mark(decimal, grid.delimiter, columns)
        values = np.column_stack([read_numbers(each, mark) for each in columns])[np.ix_(rows, order)]
    warn_of_grouping_points(name, columns, mark)
    return values.ravel() if 1 in values.shape else values


def _find_block(grid: Grid, labels: list[str]) -> _Block:
    """Work up from the end: labels may look like numbers, so only the count tells a header from data."""
    rows, size = grid.rows, len(labels)
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise ModelError(f"the file holds no numbers; line {rows[-1].line} is {quote(rows[-1].text)}.")
    if rows[-1] is not numeric[-1] and len(numeric) >= size:
        raise ModelError(
            f"line {rows[-1].line} ({quote(rows[-1].text)}) has no numbers. "
            "Correct it, or start the line with # if it is a note."
        )
    lone_row = len(numeric) == 1 or (size > 2 and len(numeric) == 2 and _is_header(numeric[0], labels))
    height = 1 if lone_row and len(rows[-1].filled) >= size else size
    above, body = rows[:-height], rows[-height:]
    wrong_size = ModelError(
        f"the model has {size} strata, but the file has {len(numeric)} "
        f"{'row' if len(numeric) == 1 else 'rows'} with numbers, from line {numeric[0].line} to "
        f"{numeric[-1].line}. Give one row for each stratum."
    )
    if len(body) < height or (len(numeric) < height and body[0] not in numeric and len(body[0].filled) > 1):
        raise wrong_size
    used = [i for i in range(max(len(row.cells) for row in body)) if any(row.at(i) != "" for row in body)]
    cells = [[row.at(i) for row in body] for i in used]
    header = None
    if above and (header := _align(above[-1], used, cells[0], grid.delimiter)):
        if not _is_header(header, labels):
            if above[-1] in numeric:
                raise wrong_size
            raise ModelError(
                f"line {header.line} ({quote(header.text)}) is not a header, and the model has {size} strata "
                f"for the {len(body)} rows below it. Remove the line, or start it with #."
            )
        above = above[:-1]
    elif grid.commented_header and (header := _align(grid.commented_header, used, cells[0], grid.delimiter)):
        header = header if find_order(header.cells[-size:], labels) else None
    # Above a header, a line such as "Year, 2021" is a title; a second table is not.
    strays = [row for row in above if is_number(row.cells[-1]) and len(row.filled) >= min(2, len(used))]
    strays += [row for row in above if row not in strays and len(row.filled) > 2 and is_number(row.cells[-2])]
    if strays and (header is None or len(strays) >= size or is_number(strays[0].filled[0])):
        raise wrong_size
    if header is None and above and _is_partial_header(above[-1], labels):
        raise ModelError(
            f"line {above[-1].line} ({quote(above[-1].text)}) does not fit the {len(used)} columns below it."
        )
    lines = [row.line for row in body]
    names = [
        quote(as_text(header.cells[n])) if header and header.cells[n] != "" else str(i + 1) for n, i in enumerate(used)
    ]
    return _Block(header, [Column(name, lines, each) for name, each in zip(names, cells)])


def _is_partial_header(row: Row, labels: list[str]) -> bool:
    return len(row.filled) > 1 and any(as_text(cell) in labels for cell in row.filled)


def _align(row: Row, used: list[int], first_column: list[Cell], delimiter: str) -> Row | None:
    """`row` with a cell for each used column, or None if it is too wide or narrow to be their header."""
    if len(row.cells) == used[-1] + 1:
        return Row(row.line, ["" if is_index_name(as_text(row.at(i))) else row.at(i) for i in used])
    # R's write.table and a printed DataFrame put no cell above the row labels.
    labelled = not any(map(is_number, first_column)) or (
        delimiter in (" ", "\t") and len(used) == len(first_column) + 1
    )
    if labelled and len(row.filled) == len(used) - 1:
        return Row(row.line, ["", *row.filled])
    return None


def _is_header(row: Row, labels: list[str]) -> bool:
    """Whether the row is words, the model's labels, or the column numbers of pandas."""
    cells, size = row.cells, len(labels)
    if not any(is_number(cell) or (cell != "" and is_missing(cell)) for cell in cells[1:] or cells):
        return True
    if len(cells) >= size and find_order(cells[-size:], labels) is not None:
        return True
    if cells[0] == "" or as_text(cells[0]).isalpha():
        return len(cells) > 2 or [as_text(cell) for cell in cells] == ["", "0"]
    return len(cells) > 1 and is_counter(cells) and as_text(cells[0]) == "0"


def _row_vector(block: _Block, labels: list[str], column: str | None) -> tuple[list[Column], list[int], list[int]]:
    if len(block.columns) == len(labels) + 1 and (
        not is_number(block.columns[0].cells[0]) or block.headings()[:1] == [""]
    ):
        block = block.without(0)
    if len(block.columns) != len(labels):
        line = block.columns[0].lines[0]
        raise ModelError(f"the model has {len(labels)} strata, but line {line} has {len(block.columns)} cells.")
    if column is not None:
        raise ModelError(f"column is set to {quote(column)}, but the file has one row for all the strata.")
    return block.columns, [0], _header_order(block, labels, _RELABEL) or list(range(len(labels)))


def _vector_or_matrix(
    block: _Block, labels: list[str], column: str | None
) -> tuple[list[Column], list[int], list[int]]:
    """The columns of numbers, and the order in which to take their rows and them."""
    size, in_order = len(labels), list(range(len(labels)))
    block, rows = _take_row_labels(block, labels, column)
    if column is not None:
        if block.header is None:
            raise ModelError(f"column is set to {quote(column)}, but the file has no header.")
        require_known("column", [column], block.headings())
        if block.headings().count(column) > 1:
            raise ModelError(f"two columns are named {quote(column)}. Rename one.")
        return [block.columns[block.headings().index(column)]], rows or in_order, [0]
    if rows and block.header and len(block.columns) not in (1, size):
        block = block.without(*(index for index, each in enumerate(block.columns) if _is_notes(each)))
    if len(block.columns) == 1:
        return block.columns, rows or in_order, [0]
    choose = "For a vector, set column to the name of one column."
    if len(block.columns) != size:
        names = ", ".join(each.name for each in block.columns[:20])
        raise ModelError(
            f"the model has {size} strata, so a matrix needs {size} columns of numbers, but the file has "
            f"{len(block.columns)} ({names}). {choose}"
        )
    order = _header_order(block, labels, f"{_RELABEL} {choose}")
    # A matrix labelled on one side only lists the other side in the same order.
    return block.columns, rows or order or in_order, order or rows or in_order


def _header_order(block: _Block, labels: list[str], advice: str) -> list[int] | None:
    if block.header is None:
        return None
    found = block.header.cells
    order = find_order(found, labels)
    if order is None and not _only_counts(found, labels):
        raise mismatch(found, [block.header.line] * len(found), labels, advice)
    return order


def _only_counts(found: list[Cell], labels: list[str]) -> bool:
    """Row or column numbers say nothing of order, unless they could be mistaken for the model's labels."""
    return is_positional(found) and not set(map(as_text, found)) & set(labels)


def _take_row_labels(block: _Block, labels: list[str], column: str | None) -> tuple[_Block, list[int] | None]:
    """The block without its label column, and the order of the rows if that column gave one."""
    size, width, headings = len(labels), len(block.columns), block.headings()
    first = block.columns[0]
    if width == 1 or (column is not None and headings[:1] == [column] and not _text_columns(block)):
        return block, None
    own_order = find_order(first.cells, labels)
    if width == size and column is None and all(map(is_number, first.cells)) and headings[:1] != [""]:
        if block.header is None and (own_order or _first_row_is(block, labels)):
            raise ModelError(
                f"line {first.lines[0]}: {quote(as_text(first.cells[0]))} could be a label or a number of a "
                "matrix. Give a matrix labels on both sides, or a vector a header and a label column."
            )
        if own_order is None or find_order(headings, labels) or is_positional(headings):
            return block, None
    if own_order is not None:
        return block.without(0), own_order
    for index, other in enumerate(block.columns[1:], 1):
        is_text = not all(map(is_number, other.cells))
        after_index = index == 1 and width > 2 and headings[:1] == [""] and width != size + 1
        if (is_text or after_index) and (order := find_order(other.cells, labels)):
            has_index = width > 2 and headings[:1] == [""]
            return block.without(0, index) if has_index else block.without(index), order
    texts = _text_columns(block)
    if not texts and width != size + 1 and width != 2 and headings[:1] != [""]:
        return block, None
    # With no header, the lines 1,5 and 2,5 may be two numbers with decimal commas.
    if not texts and _only_counts(first.cells, labels) and (headings or width > 2):
        return block.without(0), None
    if not texts and column is not None and any(headings[:1]):
        if set(map(as_text, first.cells)) & set(labels):
            raise mismatch(first.cells, first.lines, labels, _RELABEL)
        return block, None
    suspect = texts[0] if texts else first
    hint = ' If the commas are decimal commas, set decimal=",".' if not texts and not headings and width == 2 else ""
    raise mismatch(suspect.cells, suspect.lines, labels, _RELABEL + hint)


def _text_columns(block: _Block) -> list[Column]:
    """Columns that are mostly words. One word among numbers is a slip, and is reported as one."""
    return [
        column
        for column in block.columns
        if 2 * sum(not is_number(cell) and not is_missing(cell) for cell in column.cells) > len(column.cells)
    ]


def _is_notes(column: Column) -> bool:
    return not any(map(is_number, column.cells)) and not all(map(is_missing, column.cells))


def _first_row_is(block: _Block, labels: list[str]) -> bool:
    return find_order([column.cells[0] for column in block.columns], labels) is not None
