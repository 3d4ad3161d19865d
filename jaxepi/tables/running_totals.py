"""Turning a column of running totals, such as all the cases so far, into the amounts between its rows."""

from __future__ import annotations

import numpy as np

from jaxepi.errors import warn
from jaxepi.tables.cells import Column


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
