"""What the readers of long tables share.

A model may have several lists of strata, such as age and town, each with its labels. A long table has a label column
for each list that it is over, named after that list, and a row for each combination of their labels:

    age,town,people
    0-19,Leeds,190000
    0-19,York,42000

A row's flat position is the index of its combination in a flattened array with an axis for each label column.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.errors import ModelError, quote
from jaxepi.tables.cells import Column
from jaxepi.tables.columns import Table, find_field, list_names, require_field
from jaxepi.tables.header import Field
from jaxepi.tables.labels import read_positions
from jaxepi.tables.numbers import is_number

StrataLists = Mapping[str, Sequence[str]]  # the labels of each list of strata, by its name


def find_label_fields(fields: Sequence[Field], lists: StrataLists) -> dict[str, Field]:
    """Return the columns that are named after a list of strata, by that list's name and in the order of `lists`."""
    label_fields = {}
    for name in lists:
        field = find_field(fields, name)
        if field is not None:
            label_fields[name] = field
    return label_fields


def find_value_column(table: Table, label_fields: Sequence[Field], heading: str | None) -> Column:
    """Return the column with this heading, or else the only one beside `label_fields` that could hold the values."""
    others = [field for field in table.fields if not any(field is label_field for label_field in label_fields)]
    if heading is not None:
        return require_field(others, heading).column
    others = [field for field in others if not field.is_unnamed_index()]
    if not others:
        raise ModelError("it has labels, but no column of values.")
    with_numbers = [field for field in others if any(map(is_number, field.column.cells))]
    candidates = with_numbers or others
    if len(candidates) > 1:
        raise ModelError(f"several columns could hold the values. Set column to one of: {list_names(candidates)}.")
    return candidates[0].column


def shape_over(names: Sequence[str], lists: StrataLists) -> tuple[int, ...]:
    """Return the shape of an array that has an axis for each of the named lists."""
    return tuple(len(lists[name]) for name in names)


def flat_positions(label_fields: Mapping[str, Field], lists: StrataLists, advice: str = "") -> np.ndarray:
    """Return each row's flat position. Raise ModelError, with any `advice`, if a label is not one of its list's."""
    positions = [read_positions(field.column, name, lists[name], advice) for name, field in label_fields.items()]
    return np.ravel_multi_index(positions, shape_over(list(label_fields), lists))


def require_every_stratum(positions: np.ndarray, names: Sequence[str], lists: StrataLists) -> None:
    """Raise ModelError unless the rows' flat positions cover every combination of the named lists' labels."""
    shape = shape_over(names, lists)
    missing = np.setdiff1d(np.arange(math.prod(shape)), positions)
    if len(missing) == 0:
        return
    first_missing = np.unravel_index(missing[0], shape)
    strata = ", ".join(f"{name} {quote(lists[name][index])}" for name, index in zip(names, first_missing))
    if len(missing) > 1:
        strata += f", nor for {len(missing) - 1:,} more"
    raise ModelError(f"it has no row for {strata}. Give one for each, also where the value is 0.")


def first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    """Return the first row whose key an earlier row has, after that earlier row. Return None if all the keys differ."""
    _, first_row_of_key, key_of_row = np.unique(keys, return_index=True, return_inverse=True)
    first_row_with_same_key = first_row_of_key[key_of_row]
    repeats = np.flatnonzero(first_row_with_same_key != np.arange(len(keys)))
    if len(repeats) == 0:
        return None
    return int(first_row_with_same_key[repeats[0]]), int(repeats[0])


def refuse_repeated(keys: np.ndarray, column: Column) -> None:
    """Raise ModelError if two rows have the same labels. `keys` has a number for those of each cell of `column`."""
    repeat = first_repeat(keys)
    if repeat:
        earlier, later = (f"{column.unit} {column.lines[row]}" for row in repeat)
        raise ModelError(f"{later} has the same labels as {earlier}. Keep one row for each.")
