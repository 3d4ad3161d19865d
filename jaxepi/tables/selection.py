"""Choosing the rows of a table that holds several places or measures, and saying so where none were chosen."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.errors import ModelError, quote, suggest, warn
from jaxepi.tables.cells import Column, as_text, is_missing
from jaxepi.tables.columns import Table, require_field
from jaxepi.tables.header import Field
from jaxepi.tables.numbers import is_number, parse_number
from jaxepi.tables.options import Choice


def selected_rows(table: Table, select: Mapping[str, Choice], series: str | None = None) -> np.ndarray:
    """Return whether each row has a chosen value in every column that `select` names.

    A choice may differ from series to series. It then keeps the rows of this `series`, or without one those of any.
    """
    keep = np.ones(table.row_count, bool)
    for heading, choice in select.items():
        if isinstance(choice, Mapping):
            choice = choice.get(series or "") or tuple(value for own in choice.values() for value in own)
        keep &= _has_any(require_field(table.fields, heading, "column in select:").column, choice)
    if not keep.any():
        raise ModelError(f"no row has the values that select gives for {' and '.join(map(quote, select))} together.")
    return keep


def _has_any(column: Column, values: Sequence[str]) -> np.ndarray:
    """Return whether each cell holds one of the values. Raise ModelError if one of those is in no cell."""
    distinct, codes = column.distinct()
    texts = [as_text(cell) for cell in distinct.cells]
    is_chosen = np.zeros(len(texts), bool)
    for value in values:
        matches = [text == value for text in texts]
        if not any(matches):
            matches = [_loosely(text) == _loosely(value) for text in texts]
        if not any(matches):
            raise ModelError(f"select: column {column.name} has no {quote(value)}. {suggest(value, texts)}")
        is_chosen |= matches
    chosen = {_loosely(value): value for value in values}
    for text in (text for text, is_kept in zip(texts, is_chosen) if not is_kept and not is_missing(text)):
        if _loosely(text) in chosen:
            warn(
                f"select leaves out the rows with {quote(text)} in column {column.name}. If that is "
                f"{quote(chosen[_loosely(text)])} too, list both."
            )
    return is_chosen[codes]


def _loosely(text: str) -> str | float:
    """Return the same for texts that differ only in case or a full stop, for "01" and "1", and for missing values."""
    if is_missing(text):
        return ""
    number = {"true": 1.0, "false": 0.0}.get(text.casefold(), parse_number(text, "."))
    return (
        unicodedata.normalize("NFKC", text).casefold().removesuffix(" 00:00:00").rstrip(".")
        if number is None
        else number
    )


def advice_on_repeated_rows(fields: Sequence[Field], earlier: int, later: int) -> str:
    """Return what to do about two rows with the same time. `fields` are the columns that might tell them apart."""
    differing = [
        field for field in fields if field.heading and field.column.cells[earlier] != field.column.cells[later]
    ]
    with_words = [field for field in differing if not all(map(is_number, _cells_at(field, earlier, later)))]
    if not differing:
        return "Keep one row for each."
    field = (with_words or differing)[0]
    first, second = (quote("" if is_missing(cell) else cell) for cell in _cells_at(field, earlier, later))
    return (
        f"Keep one row for each. They have {first} and {second} in column {field.column.name}: "
        f"choose with select={{{quote(field.heading)}: {first}}}."
    )


def _cells_at(field: Field, *rows: int) -> list[str]:
    return [as_text(field.column.cells[row]) for row in rows]
