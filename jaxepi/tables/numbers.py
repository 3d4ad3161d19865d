"""Numbers, with either decimal mark."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from jaxepi.errors import ModelError, quote, warn
from jaxepi.tables.cells import Cell, Column, Row, as_text, is_missing

_SAME_SIGNS = str.maketrans("−–－＋．，％\u00a0\u202f\u2009’", "---+.,%   '")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    indian = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}" if other == "," else "(?!)"
    fraction = r"\d*" if mark == "." else r"\d+"
    return re.compile(
        rf"'?(?P<sign>[+-]?)(?=[{mark}]?\d)(?P<whole>\d*|{grouped}|{indian})"
        rf"(?:[{mark}](?P<fraction>{fraction}))?(?:[eEdD](?P<power>[+-]?\d{{1,4}}))?(?P<percent> ?%)?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")


def parse_number(cell: Cell, mark: str) -> float | None:
    """The value of a cell if `mark` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return cell
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    match = _GRAMMARS[mark].fullmatch(cell if cell.isascii() else cell.translate(_SAME_SIGNS))
    if match is None:
        return None
    whole = re.sub(r"\D", "", match["whole"])
    power = int(match["power"] or 0) - (2 if match["percent"] else 0)
    return float(f"{match['sign']}0{whole}.{match['fraction'] or 0}e{power}")


def is_number(cell: Cell) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


@dataclass(frozen=True)
class DecimalMark:
    """A table's decimal mark, and what it is known from."""

    mark: str | None = None
    witness: str = ""  # the cell that showed it; empty if the user said it
    point_is_usual: bool = True  # with no witness, whether 1.234 needs no asking


def find_decimal_mark(
    stated: str | None, delimiter: str, columns: Iterable[Column], rest: Iterable[Row] = ()
) -> DecimalMark:
    """Take the mark from the first cell that can be read only one way, in `columns` or else in `rest`."""
    if stated is not None:
        return DecimalMark(stated)
    wanted = (pair for column in columns for pair in zip(column.lines, column.cells))
    others = ((row.line, cell) for row in rest for cell in row.cells)
    for line, cell in chain(wanted, others):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return DecimalMark(marks[0], f"{quote(cell)} on line {line}")
    return DecimalMark(point_is_usual=delimiter not in (";", "\t"))


def read_numbers(column: Column, decimal: DecimalMark, *, if_blank: str = "Fill it in.") -> np.ndarray:
    """The column as finite numbers."""
    values = np.empty(len(column.cells))
    for index, cell in enumerate(column.cells):
        try:
            values[index] = _read_number(cell, decimal, if_blank)
        except ModelError as error:
            raise ModelError(f"{column.place(index)}: {error}") from None
    return values


def warn_of_grouping_points(file: str, columns: Iterable[Column], decimal: DecimalMark) -> None:
    """Among decimal commas, 1.234 is a thousand and more, unless someone typed it in later."""
    if decimal.mark != "," or not decimal.witness:
        return
    for column in columns:
        for index, cell in enumerate(column.cells):
            if isinstance(cell, str) and "." in cell and parse_number(cell, ".") is not None:
                warn(
                    f"{file}: {column.place(index)}: {quote(cell)} was read as {parse_number(cell, ','):g}, "
                    f'because {decimal.witness} has a decimal comma. Set decimal="," to confirm it.'
                )
                return


def _read_number(cell: Cell, decimal: DecimalMark, if_blank: str) -> float:
    value = parse_number(cell, decimal.mark or ".")
    if value is None:
        if is_missing(cell):
            what = f"{quote(cell)} is a missing value" if cell else "the cell is blank"
            raise ModelError(f"{what}. {if_blank}")
        if as_text(cell).lower().lstrip("+-") in ("inf", "infinity", "∞"):
            raise ModelError(f"{quote(cell)} is not a finite number.")
        if is_number(cell):
            source = f"as in {decimal.witness}" if decimal.witness else "as the decimal option says"
            raise ModelError(
                f"{quote(cell)} is not a number when the decimal mark is {quote(decimal.mark)}, {source}. "
                "Use one decimal mark throughout."
            )
        raise ModelError(f"{quote(cell)} is not a number. Correct it, or start the line with # if it is a note.")
    if not math.isfinite(value):
        raise ModelError(f"{quote(cell)} is not a finite number.")
    if decimal.mark is None and isinstance(cell, str) and ("," in cell or not decimal.point_is_usual):
        other = parse_number(cell, ",")
        if other is not None and other != value:
            raise ModelError(
                f'{quote(cell)} could be {value:g} or {other:g}. Set decimal="." for the first, '
                'or decimal="," for the second.'
            )
    return value
