"""Values over any of a model's lists of strata, from a long table or a wide one."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import ModelError, located, quietly, quote
from jaxepi.tables.array import read_array
from jaxepi.tables.cells import Column, as_text, is_missing
from jaxepi.tables.columns import Table, is_path, listed, pick, read_table, title_of
from jaxepi.tables.design import refuse_totals
from jaxepi.tables.grid import read_grid
from jaxepi.tables.header import Field, is_index
from jaxepi.tables.labels import find_order, positions_in, read_positions
from jaxepi.tables.numbers import is_number
from jaxepi.tables.text import PathLike

Lists = Mapping[str, Sequence[str]]
_ENDS = ("from", "origin", "source", "src"), ("to", "destination", "dest", "target", "dst")


class Sparse(NamedTuple):
    """The entries of a square matrix that are not zero."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Stratified(NamedTuple):
    values: np.ndarray | Sparse
    over: tuple[str, ...]  # a list for each axis; a matrix has the same one twice


def read_labels(path: PathLike, name: str, *, column: str | None = None, **reading: Any) -> list[str]:
    """The different labels in a column, in the order in which they first come."""
    with located(title_of(path)):
        wanted = name if column is None else str(column)
        table = read_table(path, [wanted], 1, **reading)
        if "" in (found := pick(table.fields, wanted).column).cells:
            raise ModelError(
                f"{found.place(found.cells.index(''))}: the label is missing. Fill it in, or remove the row."
            )
        refuse_totals([found])
    return list(dict.fromkeys(map(as_text, found.cells)))


def read_stratified(
    source: Any, lists: Lists, over: tuple[str, ...] | None, *, column: str | None = None, **reading: Any
) -> Stratified:
    """From a file, or from a DataFrame that `is_long`."""
    column, fault = None if column is None else str(column), None
    with located(title_of(source)):
        try:
            with quietly():
                table = read_table(source, [*lists, *_ENDS[0], *_ENDS[1], column or ""], **reading)
        except ModelError as error:
            fault, named = error, {}
        else:
            named = label_columns(table, lists)
            if ends := _ends(table, lists, over):
                return _pairs(table, ends, lists, over, column)
            if len(named) > 1 or not is_path(source):
                return _long(table, named, lists, column)
            if column is None and (found := _crossed(table, lists, over)):
                return found
        if over and len(set(over)) > 1:
            return Stratified(_bare(source, lists, over, fault, reading), over)
    readings, faults = [], []
    for name in over[:1] if over else list(named) or lists:
        try:
            values = read_array(source, lists[name], column=column, **reading)
            readings.append(Stratified(values, (name,) * values.ndim))
        except ModelError as error:
            faults.append((name, error))
    if len(readings) > 1:
        names = " or ".join(quote(reading.over[0]) for reading in readings)
        raise ModelError(f"{title_of(source)}: it could be over {names}. Say which with over.")
    if readings:
        return readings[0]
    if len({str(error) for _, error in faults}) == 1:
        raise faults[0][1]
    reasons = " ".join(f"Over {name}: {str(error).partition(': ')[2]}" for name, error in faults)
    raise ModelError(f"{title_of(source)}: it fits no list of strata. Name its columns after the lists. {reasons}")


def is_long(frame: Any, lists: Lists) -> bool:
    """Whether a DataFrame has its labels in columns."""
    headings = [str(name) for name in frame.columns]
    named = {name.casefold() for name in lists}
    return any(name.casefold() in named or _end_of(name, lists) is not None for name in headings) and not any(
        find_order(headings, labels) for labels in lists.values()
    )


def label_columns(table: Table, lists: Lists) -> dict[str, Field]:
    return {name: field for name in lists if (field := table.find(name))}


def cells_of(named: Mapping[str, Field], lists: Lists) -> tuple[np.ndarray, tuple[int, ...]]:
    """For each row, its flat position in an array over these lists; and that array's shape."""
    shape = tuple(len(lists[name]) for name in named)
    positions = [read_positions(field.column, name, lists[name]) for name, field in named.items()]
    return np.ravel_multi_index(positions, shape), shape


def require_every(cells: np.ndarray, names: Sequence[str], lists: Lists) -> None:
    shape = [len(lists[name]) for name in names]
    if len(missing := np.setdiff1d(np.arange(math.prod(shape)), cells)):
        where = ", ".join(f"{n} {quote(lists[n][i])}" for n, i in zip(names, np.unravel_index(missing[0], shape)))
        more = f", nor for {len(missing) - 1:,} more" * (len(missing) > 1)
        raise ModelError(f"it has no row for {where}{more}. Give one for each, also where the value is 0.")


def refuse_repeated(cells: np.ndarray, column: Column, what: str = "labels") -> None:
    _, first, kinds = np.unique(cells, return_index=True, return_inverse=True, axis=0)
    if len(again := np.flatnonzero(first[kinds] != np.arange(len(cells)))):
        later, earlier = (f"{column.unit} {column.lines[i]}" for i in (again[0], first[kinds[again[0]]]))
        raise ModelError(f"{later} has the same {what} as {earlier}. Keep one row for each.")


def value_column(table: Table, labels: Sequence[Field], column: str | None) -> Column:
    others = [field for field in table.fields if not any(field is label for label in labels)]
    if column is not None:
        return pick(others, column).column
    others = [field for field in others if field.heading or not is_index(field.column.cells)]
    numeric = [field for field in others if any(map(is_number, field.column.cells))] or others
    if len(numeric) != 1:
        problem = f"several columns could hold the values. Set column to one of: {listed(numeric)}."
        raise ModelError(problem if numeric else "it has labels, but no column of values.")
    return numeric[0].column


def _long(table: Table, named: Mapping[str, Field], lists: Lists, column: str | None) -> Stratified:
    if column is None and len(named) == 1 and (found := _crossed(table, lists, None, same=True)):
        return found
    given = value_column(table, list(named.values()), column)
    cells, shape = cells_of(named, lists)
    refuse_repeated(cells, given)
    require_every(cells, list(named), lists)
    return Stratified(table.numbers([given])[0][cells.argsort()].reshape(shape), tuple(named))


def _end_of(heading: str, lists: Lists) -> int | None:
    """0 for a heading like "from" or "origin town", and 1 for one like "to"."""
    words = set(re.split(r"[\W_]+", heading.casefold())) - {"id", "name", *map(str.casefold, lists)}
    return next((end for end, names in enumerate(_ENDS) if len(words) == 1 and words <= set(names)), None)


def _ends(table: Table, lists: Lists, over: tuple[str, ...] | None) -> list[Field]:
    """The columns that name a matrix's rows and columns, in a table with an entry in each line."""
    ends = [[field for field in table.fields if _end_of(field.heading, lists) == end] for end in (0, 1)]
    if all(len(fields) == 1 for fields in ends):
        return [ends[0][0], ends[1][0]]
    fields = [field for field in table.fields if field.heading]
    if not over or over[1:] != over[:1] or len(fields) < 3:
        return []
    labels = lists[over[0]]
    wide = positions_in([field.heading for field in fields], labels).count(None) <= 1
    return [] if wide or any(None in positions_in(f.column.cells, labels) for f in fields[:2]) else fields[:2]


def _pairs(
    table: Table, ends: Sequence[Field], lists: Lists, over: tuple[str, ...] | None, column: str | None
) -> Stratified:
    cells = [cell for field in ends for cell in field.column.cells]
    misses = {name: positions_in(cells, lists[name]).count(None) for name in (over or lists)}
    name, *others = (name for name, count in misses.items() if count == min(misses.values()))
    if others and not misses[name]:
        raise ModelError(f"its labels could be those of {quote(name)} or {quote(others[0])}. Say which with over.")
    rows, columns = (read_positions(field.column, name, lists[name]) for field in ends)
    given = value_column(table, ends, column)
    refuse_repeated(rows * len(lists[name]) + columns, given)
    return Stratified(Sparse(rows, columns, table.numbers([given])[0]), (name, name))


def _crossed(table: Table, lists: Lists, over: tuple[str, ...] | None, same: bool = False) -> Stratified | None:
    """One list's labels down a column, and another's along the header."""
    fields, named = table.fields, list(label_columns(table, lists).values())
    first = named[0] if named else fields[0]
    if named:  # then row numbers and notes can be told from it, and passed over
        fields = [field for field in fields if field.heading and any(map(is_number, field.column.cells))]
    rest = [field for field in fields if field is not first]
    found = []
    for across in over or lists:
        if order := find_order([field.heading for field in rest], lists[across]):
            downs = list(label_columns(table._replace(fields=[first]), lists)) or list(over or lists)
            found += [(down, across, order) for down in downs if same or down != across]
    fitting = [entry for entry in found if find_order(first.column.cells, lists[entry[0]])]
    if len(fitting) > 1 and over:
        fitting = [entry for entry in fitting if entry[:2] == over]
    square = any(find_order(first.column.cells, lists[across]) for _, across, _ in found)
    if len(fitting) > 1 or (fitting and square and not over and not label_columns(table, lists)):
        raise ModelError("its labels fit more than one list of strata. Say which it is over with over.")
    if not found or (square and not fitting) or (not fitting and all(map(is_number, first.column.cells))):
        return None
    down, across, order = (fitting or found)[0]
    cells, _ = cells_of({down: first}, lists)
    refuse_repeated(cells, first.column)
    require_every(cells, [down], lists)
    return Stratified(np.array(table.numbers([rest[k].column for k in order])).T[cells.argsort()], (down, across))


def _bare(path: PathLike, lists: Lists, over: tuple[str, ...], fault: Exception | None, reading: Any) -> np.ndarray:
    """Numbers with no labels, in the order of `over`."""
    grid = read_grid(path, *(reading.get(option) for option in ("encoding", "decimal", "sheet")))
    shape, cells = [len(lists[name]) for name in over], [row.cells for row in grid.rows]
    numeric = all(is_number(cell) or is_missing(cell) for row in cells for cell in row)
    if not numeric or [len(cells), *{len(row) for row in cells}] != shape:
        raise ModelError(
            f"{fault or 'it does not fit.'} To be over {' and '.join(over)}, it needs a column named after each, or "
            f"the labels of one down its side and the other's on top, or {' by '.join(map(str, shape))} numbers."
        )
    lines = [row.line for row in grid.rows]
    columns = [Column(str(k + 1), lines, list(column)) for k, column in enumerate(zip(*cells))]
    return np.array(Table(title_of(path), [], grid.delimiter, decimal=reading.get("decimal")).numbers(columns)).T
