"""A file as rows of cells, whatever its format."""

from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

from jaxepi.errors import ModelError, quote
from jaxepi.tables.cells import SPACES, Row, as_text, is_comment, make_row
from jaxepi.tables.delimited import is_value, split_table
from jaxepi.tables.text import PathLike, decode, file_name, read_bytes
from jaxepi.tables.workbook import is_workbook, read_workbook

EXCEL_EPOCH = datetime(1899, 12, 30)


class Grid(NamedTuple):
    rows: list[Row]  # neither blank nor comments
    delimiter: str  # empty for a workbook
    commented_header: Row | None  # the comment above the numbers, where numpy.savetxt puts the names
    epoch: datetime  # from which day numbers count


def read_grid(
    path: PathLike, encoding: str | None, decimal: str | None, sheet: str | None, names: Collection[str] = ()
) -> Grid:
    if decimal not in (None, ".", ","):
        raise ModelError(f'decimal must be "." or ",", not {quote(decimal)}.')
    data, epoch = read_bytes(path), EXCEL_EPOCH
    if is_workbook(data):
        (rows, epoch), delimiter = read_workbook(data, sheet), ""
    elif sheet is not None:
        raise ModelError(f"sheet is set to {quote(sheet)}, but this is not an .xlsx workbook.")
    else:
        rows, delimiter = split_table(decode(data, encoding, file_name(path)), decimal, names)
    content = [row for row in rows if not is_comment(row, delimiter)]
    if not content:
        raise ModelError("the file holds no table.")
    first = next((row for row in content if any(map(is_value, row.cells))), content[0])
    position = rows.index(first)
    above = rows[position - 1] if position and is_comment(rows[position - 1], delimiter) else None
    return Grid(content, delimiter, _uncomment(above, delimiter) if above else None, epoch)


def _uncomment(row: Row, delimiter: str) -> Row:
    first = as_text(row.cells[0]).lstrip("#/ ")
    return make_row(row.line, row.cells[1:] if delimiter == SPACES and not first else [first, *row.cells[1:]])
