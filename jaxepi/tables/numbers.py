"""Reading cells as numbers, with either decimal mark.

The decimal mark is "." or ",". The other of the two may group thousands, as may a space or an apostrophe, so 1,234 can
be read in two ways. A table has one mark: the one that the user states, or else that of the first cell which can be
read in only one way, such as 0,5. If there is no such cell, an ambiguous number is refused.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, quote, warn
from jaxepi.tables.cells import Cell, Column, Row, as_text, is_missing

# Typographic and full-width signs, and spaces that do not break a line.
_TO_ASCII = str.maketrans("−–－＋．，％\u00a0\u202f\u2009’", "---+.,%   '")


def _number_pattern(mark: str, grouping_mark: str) -> re.Pattern[str]:
    """Return the pattern of a number whose decimal mark is `mark`."""
    # 1,234,567 or 1 234 567 or 1'234'567, with the same sign in every gap.
    in_thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{grouping_mark} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    whole = rf"\d*|{in_thousands}"
    if mark == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # the Indian grouping, 12,34,567
        fraction = r"\d*"  # "5." is a number
    else:
        fraction = r"\d+"  # "5," is not
    return re.compile(
        r"'?"  # a spreadsheet's sign that the cell is text
        r"(?P<sign>[+-]?)"
        rf"(?=[{mark}]?\d)"  # at least one digit
        rf"(?P<whole>{whole})"
        rf"(?:[{mark}](?P<fraction>{fraction}))?"
        r"(?:[eEdD](?P<exponent>[+-]?\d{1,4}))?"  # Fortran writes D
        r"(?P<percent> ?%)?"
    )


_PATTERN_BY_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")  # the common case, which float() reads as it stands


def parse_number(cell: Cell, mark: str) -> float | None:
    """Return the value of a cell if `mark` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return cell
    if mark == "." and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    match = _PATTERN_BY_MARK[mark].fullmatch(cell if cell.isascii() else cell.translate(_TO_ASCII))
    if match is None:
        return None
    whole = re.sub(r"\D", "", match["whole"])
    exponent = int(match["exponent"] or 0)
    if match["percent"]:
        exponent -= 2  # dividing by 100 would round a second time
    return float(f"{match['sign']}0{whole}.{match['fraction'] or 0}e{exponent}")


def is_number(cell: Cell) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


@dataclass(frozen=True)
class DecimalMark:
    """The decimal mark of a table, and how it is known.

    Attributes:
        mark: "." or ",", or None if nothing shows it.
        evidence: The cell that showed it and its line, as a message gives them. Empty if the user stated the mark.
        point_is_usual: Whether 1.234 may be read with a decimal point while the mark is unknown. It may not in a
            file with semicolons or tabs, which often has decimal commas.
    """

    mark: str | None = None
    evidence: str = ""
    point_is_usual: bool = True


def find_decimal_mark(
    stated: str | None, delimiter: str, columns: Iterable[Column], other_rows: Iterable[Row] = ()
) -> DecimalMark:
    """Return the `stated` mark, or that of the first unambiguous number in `columns` or else in `other_rows`."""
    if stated is not None:
        return DecimalMark(stated)
    with_texts = (column for column in columns if column.as_floats() is None)
    in_columns = (line_and_cell for column in with_texts for line_and_cell in zip(column.lines, column.cells))
    in_other_rows = ((row.line, cell) for row in other_rows for cell in row.cells)
    for line, cell in chain(in_columns, in_other_rows):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            possible_marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(possible_marks) == 1:
                return DecimalMark(possible_marks[0], f"{quote(cell)} on line {line}")
    return DecimalMark(point_is_usual=delimiter not in (";", "\t"))


def mark_of_counts(columns: Iterable[Column], unknown: DecimalMark) -> DecimalMark:
    """Return the decimal mark that makes sense of cells like 1,250 as counts, or else the `unknown` one.

    Cells that all end like 12,000 settle nothing, as they may be whole numbers with three decimal places.
    """
    texts = [cell for column in columns if column.as_floats() is None for cell in column.cells if isinstance(cell, str)]
    for grouping_mark, mark in (",.", ".,"):
        is_used = any(grouping_mark in text for text in texts) and (mark == "." or not unknown.point_is_usual)
        if is_used and not all(text.endswith(f"{grouping_mark}000") for text in texts):
            return DecimalMark(mark)
    return unknown


class Advice(NamedTuple):
    """What a message tells the user to do about a cell that is missing, and about a `{cell}` that is no number."""

    if_missing: str = "Fill it in."
    if_no_number: str = "Correct it, or start the line with # if it is a note."


USUAL_ADVICE = Advice()
# In a table over time, a row that is commented out would join its interval to the next.
MARK_AS_MISSING = "Correct it, or if it marks a missing value, set missing=[{cell}]."


def read_numbers(column: Column, decimal: DecimalMark, advice: Advice = USUAL_ADVICE) -> np.ndarray:
    """Return the column as finite numbers. Raise ModelError, with its place, at the first cell that is not one."""
    floats = column.as_floats()
    if floats is not None and np.isfinite(floats).all():
        return floats
    values = np.empty(len(column.cells))
    for index, cell in enumerate(column.cells):
        try:
            values[index] = _read_number(cell, decimal, advice)
        except ModelError as error:
            raise ModelError(f"{column.place(index)}: {error}") from None
    return values


def _read_number(cell: Cell, decimal: DecimalMark, advice: Advice) -> float:
    value = parse_number(cell, decimal.mark or ".")
    if value is None:
        raise ModelError(_why_not_a_number(cell, decimal, advice))
    if not math.isfinite(value):
        raise ModelError(f"{quote(cell)} is not a finite number.")
    if decimal.mark is None and isinstance(cell, str) and ("," in cell or not decimal.point_is_usual):
        with_decimal_comma = parse_number(cell, ",")
        if with_decimal_comma is not None and with_decimal_comma != value:
            raise ModelError(
                f'{quote(cell)} could be {value:g} or {with_decimal_comma:g}. Set decimal="." for the first, '
                'or decimal="," for the second.'
            )
    return value


def _why_not_a_number(cell: Cell, decimal: DecimalMark, advice: Advice) -> str:
    if cell == "":
        return f"the cell is blank. {advice.if_missing}"
    if is_missing(cell):
        return f"{quote(cell)} is a missing value. {advice.if_missing}"
    if as_text(cell).lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return f"{quote(cell)} is not a finite number."
    if is_number(cell):
        source = f"as in {decimal.evidence}" if decimal.evidence else "as the decimal option says"
        return (
            f"{quote(cell)} is not a number when the decimal mark is {quote(decimal.mark)}, {source}. "
            "Use one decimal mark throughout."
        )
    return f"{quote(cell)} is not a number. {advice.if_no_number.format(cell=quote(cell))}"


def warn_of_grouping_points(title: str, columns: Iterable[Column], decimal: DecimalMark) -> None:
    """Warn of the first cell like 1.234 in a table whose decimal comma was inferred. `title` names the table.

    The cell was read as a thousand and more, which is wrong if someone typed it in later with a decimal point.
    """
    if decimal.mark != "," or not decimal.evidence:
        return
    for column in columns:
        for index, cell in enumerate(column.cells):
            if isinstance(cell, str) and "." in cell and parse_number(cell, ".") is not None:
                warn(
                    f"{title}: {column.place(index)}: {quote(cell)} was read as {parse_number(cell, ','):g}, "
                    f'because {decimal.evidence} has a decimal comma. Set decimal="," to confirm it.'
                )
                return
