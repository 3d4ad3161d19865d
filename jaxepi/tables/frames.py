"""The cells of a DataFrame's column.

They stay in the frame until they are asked for, so a large frame is read by column, and unused columns cost nothing.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, overload

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


class FrameCells(Sequence[str | float]):
    """A pandas Series as cells: each is a float or a text, and a missing value is the text "NaN"."""

    def __init__(self, series: pd.Series) -> None:
        self._series = series

    def __len__(self) -> int:
        return len(self._series)

    @overload
    def __getitem__(self, index: int) -> str | float: ...

    @overload
    def __getitem__(self, index: slice) -> FrameCells: ...

    def __getitem__(self, index: int | slice) -> str | float | FrameCells:
        if isinstance(index, slice):
            return FrameCells(self._series.iloc[index])
        return as_cell(self._series.iloc[index])

    def __iter__(self) -> Iterator[str | float]:
        return map(as_cell, self._series)

    def take(self, indices: np.ndarray) -> FrameCells:
        """Return the cells at these positions."""
        return FrameCells(self._series.iloc[indices])

    def as_floats(self) -> np.ndarray | None:
        """Return the cells as an array, with NaN for a missing one, or None unless the column's type is numeric."""
        if self._series.dtype.kind not in "fiub":
            return None
        return self._series.to_numpy(float, na_value=np.nan, copy=True)

    def codes(self) -> np.ndarray:
        """Return a number for each cell, which counts the distinct values in the order in which they first appear."""
        try:
            return self._series.factorize(use_na_sentinel=False)[0]
        except TypeError:  # a value such as a list, which cannot be hashed
            return np.arange(len(self))


def as_cell(value: object) -> str | float:
    """Return a value of a DataFrame as a cell. A period of a day or more becomes "first day/last day"."""
    import pandas as pd

    if value is None or value is pd.NA or value is pd.NaT:
        return "NaN"
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return "NaN" if np.isnan(float(value)) else float(value)
    if isinstance(value, pd.Period) and value.end_time - value.start_time > pd.Timedelta(hours=23):
        return f"{value.start_time.date()}/{value.end_time.date()}"
    return str(value).strip()
