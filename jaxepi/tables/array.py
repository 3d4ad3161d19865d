"""Reading a vector or a square matrix over one list of K strata, such as a population or contacts by age.

One row or one column of K numbers is a vector, and K rows of K numbers are a matrix, which is never transposed. A
header and a column of labels are both optional. Where the file has the model's labels, they put its numbers in the
model's order. Without labels, or with ones that only count, the numbers are taken as they come. Any others are refused.

An "order" here lists, for each of the model's labels in turn, the index of its row or column in the file.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.tables.array_block import ArrayBlock, find_block
from jaxepi.tables.cells import Cell, Column, as_text, is_missing
from jaxepi.tables.columns import MOST_NAMES_LISTED
from jaxepi.tables.grid import FileOptions, read_grid
from jaxepi.tables.labels import find_order, is_positional, wrong_labels_error
from jaxepi.tables.numbers import find_decimal_mark, is_number, read_numbers, warn_of_grouping_points
from jaxepi.tables.text import PathLike, file_name

_RELABEL = "Use the model's labels, or remove the file's to take the numbers in order."
_CHOOSE_COLUMN = "For a vector, set column to the name of one column."


class _ArrayLayout(NamedTuple):
    """The columns that hold the numbers, and the orders in which to take their rows and the columns themselves."""

    columns: list[Column]
    row_order: list[int]
    column_order: list[int]


def read_array(
    path: PathLike,
    labels: Sequence[str],
    *,
    column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    r"""Read a vector or a square matrix over some strata from a file.

    Args:
        path: A text file or an .xlsx workbook. A header and a column of labels are both optional.
        labels: The K labels of the strata. The file may have them in any order, and spelt as a spreadsheet or R would.
        column: The heading of one column, to take a vector from a wider table. By default all the numbers are read.
        encoding: The Python codec of a text file. By default it is found from the file.
        decimal: The decimal mark, "." or ",". By default it is that of the first number which shows it.
        sheet: The name of a workbook's sheet. By default it is the only visible one with numbers.

    Returns:
        An array of finite numbers, of shape (K,) or (K, K), with each axis in the order of `labels`.

    Raises:
        ModelError: If the file has another size or other labels, or a value is not a finite number.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "contacts.csv")
        ...     _ = path.write_text("age,old,young\nold,1.8,0.5\nyoung,0.4,7.9\n")
        ...     read_array(path, ["young", "old"]).tolist()
        [[7.9, 0.4], [0.5, 1.8]]
    """
    title = file_name(path)
    labels = [str(label) for label in labels]
    column = None if column is None else str(column)
    with located(title):
        grid = read_grid(path, FileOptions(encoding, decimal, sheet), [column] if column else [])
        block = find_block(grid, labels)
        height = len(block.columns[0].cells)
        if height < len(labels):
            layout = _layout_of_one_row(block, labels, column)
        else:
            layout = _layout_of_many_rows(block, labels, column)
        mark = find_decimal_mark(decimal, grid.delimiter, layout.columns)
        as_written = np.column_stack([read_numbers(each, mark) for each in layout.columns])
        values = as_written[np.ix_(layout.row_order, layout.column_order)]
    warn_of_grouping_points(title, layout.columns, mark)
    return values.ravel() if 1 in values.shape else values


def _layout_of_one_row(block: ArrayBlock, labels: list[str], column: str | None) -> _ArrayLayout:
    """Return the layout of a vector that is written across one row, which may start with the vector's name."""
    size = len(labels)
    if len(block.columns) == size + 1 and (not is_number(block.columns[0].cells[0]) or block.has_blank_corner):
        block = block.without_columns(0)
    if len(block.columns) != size:
        line = block.columns[0].lines[0]
        raise ModelError(f"the model has {size} strata, but line {line} has {len(block.columns)} cells.")
    if column is not None:
        raise ModelError(f"column is set to {quote(column)}, but the file has one row for all the strata.")
    column_order = _order_from_header(block, labels, _RELABEL) or list(range(size))
    return _ArrayLayout(block.columns, [0], column_order)


def _layout_of_many_rows(block: ArrayBlock, labels: list[str], column: str | None) -> _ArrayLayout:
    """Return the layout of a matrix, or of a vector that is written down a column."""
    size = len(labels)
    unchanged = list(range(size))
    block, row_order = _split_off_row_labels(block, labels, column)
    if column is not None:
        return _ArrayLayout([_column_named(column, block)], row_order or unchanged, [0])
    if row_order and block.header and len(block.columns) not in (1, size):
        notes = [index for index, each in enumerate(block.columns) if _holds_notes(each)]
        block = block.without_columns(*notes)
    if len(block.columns) == 1:
        return _ArrayLayout(block.columns, row_order or unchanged, [0])
    if len(block.columns) != size:
        names = ", ".join(each.name for each in block.columns[:MOST_NAMES_LISTED])
        raise ModelError(
            f"the model has {size} strata, so a matrix needs {size} columns of numbers, but the file has "
            f"{len(block.columns)} ({names}). {_CHOOSE_COLUMN}"
        )
    column_order = _order_from_header(block, labels, f"{_RELABEL} {_CHOOSE_COLUMN}")
    # A matrix labelled on one side only lists the other side in the same order.
    return _ArrayLayout(block.columns, row_order or column_order or unchanged, column_order or row_order or unchanged)


def _column_named(heading: str, block: ArrayBlock) -> Column:
    if block.header is None:
        raise ModelError(f"column is set to {quote(heading)}, but the file has no header.")
    require_known("column", [heading], block.headings)
    if block.headings.count(heading) > 1:
        raise ModelError(f"two columns are named {quote(heading)}. Rename one.")
    return block.columns[block.headings.index(heading)]


def _order_from_header(block: ArrayBlock, labels: list[str], advice: str) -> list[int] | None:
    """Return the order of the columns, or None if no header gives one. Raise ModelError if it has other labels."""
    if block.header is None:
        return None
    found = block.header.cells
    order = find_order(found, labels)
    if order is None and not _only_counts(found, labels):
        raise wrong_labels_error(found, [block.header.line] * len(found), labels, advice)
    return order


def _split_off_row_labels(
    block: ArrayBlock, labels: list[str], column: str | None
) -> tuple[ArrayBlock, list[int] | None]:
    """Return the block without its row labels and row numbers, and the order of the rows if labels give one."""
    size, width = len(labels), len(block.columns)
    if width == 1:
        return block, None
    first_is_chosen = block.header is not None and block.headings[0] == column
    if first_is_chosen and not _text_columns(block):
        return block, None

    first_order = find_order(block.columns[0].cells, labels)
    if column is None and _is_matrix_without_row_labels(block, labels, first_order is not None):
        return block, None
    if first_order is not None:
        return block.without_columns(0), first_order

    # The labels may stand in a later column: as words, or as numbers right after the index of pandas or R.
    has_index = width > 2 and block.has_blank_corner
    for index in range(1, width):
        cells = block.columns[index].cells
        follows_index = index == 1 and has_index and width != size + 1
        if follows_index or not all(map(is_number, cells)):
            order = find_order(cells, labels)
            if order:
                dropped = (0, index) if has_index else (index,)
                return block.without_columns(*dropped), order
    return _without_row_numbers(block, labels, column), None


def _is_matrix_without_row_labels(block: ArrayBlock, labels: list[str], first_column_fits: bool) -> bool:
    """Return whether the block is square, and its first column is part of the matrix.

    `first_column_fits` says whether that column equals the model's labels, which may be numbers too. Raise ModelError
    if it or the first row does, and there is no header to show whether they are labels or data.
    """
    first = block.columns[0]
    if len(block.columns) != len(labels) or not all(map(is_number, first.cells)) or block.has_blank_corner:
        return False
    if block.header is None:
        first_row = [column.cells[0] for column in block.columns]
        if first_column_fits or find_order(first_row, labels) is not None:
            raise ModelError(
                f"line {first.lines[0]}: {quote(as_text(first.cells[0]))} could be a label or a number of a "
                "matrix. Give a matrix labels on both sides, or a vector a header and a label column."
            )
    if not first_column_fits:
        return True
    return find_order(block.headings, labels) is not None or is_positional(block.headings)


def _without_row_numbers(block: ArrayBlock, labels: list[str], column: str | None) -> ArrayBlock:
    """Return a block in which no column has the model's labels, without its first column if that counts the rows.

    Raise ModelError if a column seems to hold labels, which must then be the wrong ones.
    """
    text_columns = _text_columns(block)
    if text_columns:
        raise wrong_labels_error(text_columns[0].cells, text_columns[0].lines, labels, _RELABEL)

    first, width = block.columns[0], len(block.columns)
    has_room_for_labels = width in (2, len(labels) + 1) or block.has_blank_corner
    if not has_room_for_labels:
        return block
    # With no header, the lines 1,5 and 2,5 may be two numbers with decimal commas.
    may_have_decimal_commas = block.header is None and width == 2
    if _only_counts(first.cells, labels) and not may_have_decimal_commas:
        return block.without_columns(0)
    first_is_named = block.header is not None and not block.has_blank_corner
    if column is not None and first_is_named and not _has_any_label(first.cells, labels):
        return block  # it is one more column of numbers, beside the chosen one
    advice = _RELABEL
    if may_have_decimal_commas:
        advice += ' If the commas are decimal commas, set decimal=",".'
    raise wrong_labels_error(first.cells, first.lines, labels, advice)


def _only_counts(found: Sequence[Cell], labels: list[str]) -> bool:
    """Return whether these are row or column numbers, none of which could be mistaken for a label of the model's."""
    return is_positional(found) and not _has_any_label(found, labels)


def _has_any_label(cells: Sequence[Cell], labels: list[str]) -> bool:
    return not set(labels).isdisjoint(map(as_text, cells))


def _text_columns(block: ArrayBlock) -> list[Column]:
    """Return the columns that are mostly words. One word among numbers is a slip, and is reported as one."""
    columns = []
    for column in block.columns:
        words = sum(not is_number(cell) and not is_missing(cell) for cell in column.cells)
        if 2 * words > len(column.cells):
            columns.append(column)
    return columns


def _holds_notes(column: Column) -> bool:
    """Return whether a column has some words and no numbers."""
    return not any(map(is_number, column.cells)) and not all(map(is_missing, column.cells))
