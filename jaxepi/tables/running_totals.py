"""Turning a column of running totals, such as all the cases so far, into the amounts between its rows."""

from __future__ import annotations

import numpy as np

from jaxepi.errors import warn
from jaxepi.tables.cells import Column

_DEEP_FALL = 3  # times the usual rise


def without_falls(differences: np.ndarray, lines: np.ndarray, title: str, column: Column) -> np.ndarray:
    """Return the differences of a running total with NaN for each fall, and warn of those.

    A fall is a correction of earlier reports, and says nothing of its own interval. `lines` has the shape of
    `differences`, and says where each stands in the `column` of the table with this `title`.
    """
    falls = differences < 0
    if falls.any():
        more = f", and in {falls.sum() - 1:,} more" if falls.sum() > 1 else ""
        warn(
            f"{title}: the running total in column {column.name} falls in {column.unit} "
            f"{lines[falls].min():.0f}{more}. Each fall was read as a blank cell."
        )
    return np.where(falls, np.nan, differences)


def without_dips(totals: np.ndarray, lines: np.ndarray, title: str, column: Column) -> np.ndarray:
    """Return one running total, in order of time, with NaN where it dips far down for one row. Warn of those.

    Such a value is a slip and no correction, and the rise after it would be as wrong as the fall before it.
    """
    rows = np.flatnonzero(~np.isnan(totals))
    changes = np.diff(totals[rows])
    if not (changes > 0).any():
        return totals
    is_deep = -changes[:-1] > _DEEP_FALL * np.median(changes[changes > 0])
    dips = rows[1:-1][is_deep & (changes[1:] >= -changes[:-1])]
    if len(dips):
        warn(
            f"{title}: the running total in column {column.name} falls in {column.unit} {lines[dips[0]]:.0f} and is "
            "back in the next. Each such value was read as a blank cell."
        )
    return np.where(np.isin(np.arange(len(totals)), dips), np.nan, totals)
