"""The cells, rows and columns that every kind of file is turned into.

A cell stays text until a reader knows what it should hold. Rows and columns keep their line numbers, so that a message
can point at the place in the file.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import quote
from jaxepi.tables.frames import FrameCells

# A float is a number that a workbook or a DataFrame stored as one, so it has no decimal mark to doubt.
Cell = str | float

# Two delimiters that are not taken literally.
SPACES = " "  # any run of spaces and tabs, as in aligned text
ONE_COLUMN = "\n"  # no delimiter: each line is one cell

_MISSING_VALUES = {"", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none"}
# For str.translate: the byte-order mark, zero-width spaces and the marks of writing direction.
_DELETE_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_COMMENT = re.compile(r"\s*(//|```|#(?![A-Z][A-Z/0]*[!?]|N/A|NV\b))")


class Row(NamedTuple):
    """The cells of one row of a file.

    Attributes:
        line: The number of the line on which it starts, from 1.
        cells: Its cells, in which "" is a blank. A row that is read from a file has no blanks at its end.
    """

    line: int
    cells: list[Cell]

    @classmethod
    def from_raw_cells(cls, line: int, cells: list[Cell]) -> Row:
        """Build a row, without the spaces around each cell, invisible characters, and the blank cells at its end."""
        cells = [_trim(cell) if isinstance(cell, str) else cell for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        return cls(line, cells)

    def at(self, index: int) -> Cell:
        """Return the cell at `index`, which is blank beyond the end of the row."""
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        """The cells that are not blank."""
        return [cell for cell in self.cells if cell != ""]

    @property
    def text(self) -> str:
        """The row as a message shows it."""
        return ", ".join(map(as_text, self.filled))

    def describe(self) -> str:
        """Return the row's place and content, for a message: 'line 3 ("Total, 120")'."""
        return f"line {self.line} ({quote(self.text)})"


class Column(NamedTuple):
    """The cells of one column, below its heading.

    Attributes:
        name: What messages call the column: its heading in quotes, or else its number.
        lines: The line number of each cell.
        cells: The cells, from the top.
        unit: What `lines` count: "line" in a file, and "row" in a DataFrame.
    """

    name: str
    lines: Sequence[int] | np.ndarray
    cells: Sequence[Cell]
    unit: str = "line"

    def place(self, index: int) -> str:
        """Return where a cell stands, in the words of a message: 'line 3, column "beta"'."""
        return f"{self.unit} {self.lines[index]}, column {self.name}"

    def describe(self, index: int) -> str:
        """Return a cell's place and content, to start a message: 'line 3, column "beta": "high"'."""
        return f"{self.place(index)}: {quote(as_text(self.cells[index]))}"

    def select(self, mask: Sequence[bool] | np.ndarray) -> Column:
        """Return the column with only the cells for which `mask` is true."""
        return self.take(np.flatnonzero(mask))

    def take(self, indices: np.ndarray) -> Column:
        """Return the column with the cells at these positions."""
        if isinstance(self.cells, FrameCells):
            return self._replace(lines=np.asarray(self.lines)[indices], cells=self.cells.take(indices))
        chosen = indices.tolist()
        return self._replace(lines=[self.lines[i] for i in chosen], cells=[self.cells[i] for i in chosen])

    def distinct(self) -> tuple[Column, np.ndarray]:
        """Return the column of each value's first cell, and for every cell the position of its value in that column.

        A long table repeats its dates and labels, and each need be interpreted only once.
        """
        if isinstance(self.cells, FrameCells):
            codes = self.cells.codes()
        else:
            seen: dict[Cell, int] = {}
            codes = np.array([seen.setdefault(cell, len(seen)) for cell in self.cells], int)
        firsts = self.take(np.unique(codes, return_index=True)[1])
        return firsts._replace(cells=list(firsts.cells)), codes

    def as_floats(self) -> np.ndarray | None:
        """Return a DataFrame's numeric column as an array, with NaN for a missing value. Return None for any other."""
        return self.cells.as_floats() if isinstance(self.cells, FrameCells) else None

    def is_missing(self, further_marks: Collection[str] = ()) -> np.ndarray:
        """Return whether each cell is a missing value: by the usual marks, or by one of the `further_marks`."""
        floats = self.as_floats()
        if floats is not None and not further_marks:
            return np.isnan(floats)
        marks = {_as_mark(mark) for mark in further_marks}
        distinct, codes = self.distinct()
        return np.array([is_missing(cell) or _as_mark(cell) in marks for cell in distinct.cells], bool)[codes]


def _as_mark(cell: Cell) -> str:
    """Return the same text for "<5" and "< 5", for "X" and "x", and for -999 and "-999.0"."""
    return "".join(as_text(cell).casefold().split()).removesuffix(".0")


def _trim(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_DELETE_INVISIBLE))
    return text.strip()


def as_text(cell: Cell) -> str:
    """Return a cell as text, in which a whole number has no decimal point."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    """Return whether a cell is blank, or holds a usual word for a missing value, such as NA."""
    return isinstance(cell, str) and cell.lower() in _MISSING_VALUES


def starts_comment(text: str) -> bool:
    """Return whether the text starts with #, // or a Markdown fence. A spreadsheet's #N/A or #DIV/0! is data."""
    return _COMMENT.match(text) is not None


def is_comment(row: Row, delimiter: str) -> bool:
    """Return whether the whole row is a comment."""
    first = as_text(row.cells[0])
    # A cell of its own that holds # heads the row numbers, and #### is a value too wide to show.
    hashes_fill_a_cell = not first.strip("#") and len(row.cells) > 1 and delimiter != SPACES
    return starts_comment(first) and not hashes_fill_a_cell


def is_counter(cells: Sequence[Cell]) -> bool:
    """Return whether the cells run 0, 1, 2, ... or 1, 2, 3, ..., as the index of pandas or R does."""
    texts = [as_text(cell) for cell in cells]
    return any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))


def could_be_row_numbers(cells: Sequence[Cell]) -> bool:
    """Return whether the cells could be the index of pandas or R, even after rows were filtered or shuffled."""
    return all(as_text(cell).isdecimal() for cell in cells)
