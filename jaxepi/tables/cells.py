"""The cells and rows that every kind of file is turned into."""

import re
import unicodedata
from typing import NamedTuple

# A float is a number that a workbook stored as one, so it has no decimal mark to doubt.
Cell = str | float

SPACES, ONE_COLUMN = " ", "\n"  # the delimiters of aligned text, and of a lone column

_MISSING = {"", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_COMMENT = re.compile(r"\s*(//|```|#(?![A-Z][A-Z/0]*[!?]|N/A|NV\b))")


class Row(NamedTuple):
    line: int
    cells: list[Cell]  # the last is never blank

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def text(self) -> str:
        return ", ".join(map(as_text, self.filled))


class Column(NamedTuple):
    name: str
    lines: list[int]
    cells: list[Cell]
    unit: str = "line"

    def place(self, index: int) -> str:
        return f"{self.unit} {self.lines[index]}, column {self.name}"


def make_row(line: int, cells: list[Cell]) -> Row:
    cells = [_trim(cell) if isinstance(cell, str) else cell for cell in cells]
    while cells and cells[-1] == "":
        cells.pop()
    return Row(line, cells)


def _trim(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).strip()


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def starts_comment(text: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is data, not a comment."""
    return _COMMENT.match(text) is not None


def is_comment(row: Row, delimiter: str) -> bool:
    first = as_text(row.cells[0])
    # A cell of its own that holds # heads the row numbers, and #### is a value too wide to show.
    own_cell = not first.strip("#") and len(row.cells) > 1 and delimiter != SPACES
    return starts_comment(first) and not own_cell


def is_counter(cells: list[Cell]) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..., as the index of pandas or R does."""
    texts = [as_text(cell) for cell in cells]
    return any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))
