"""Reading a running total in the data as the amounts that it gains over the intervals of an observation."""

from __future__ import annotations

import numpy as np

from jaxepi.errors import warn
from jaxepi.inference.posterior.intervals import ROUNDING, filled_rows
from jaxepi.model.observations import SINCE_THE_ROW_BEFORE

_MOST_LOST = 0.25  # the share of a running total's values that may go unused without a warning
_RISES_TO_COMPARE = 7  # with the first value of a running total


def rises_over_intervals(
    times: np.ndarray, totals: np.ndarray, length: float, t_start: float, subject: str
) -> np.ndarray:
    """Return what running totals over (row, cell) add in each row's interval, or NaN where its start has no total.

    An interval is `length` long, or else begins at the row before. Totals are taken to be 0 at `t_start`, unless the
    first is too large for that. A warning, which begins with `subject`, then says so.
    """
    if length == SINCE_THE_ROW_BEFORE:
        starts, slack = np.append(t_start, times[:-1]), 0.0
    else:
        starts, slack = times - length, ROUNDING * length
    row_at_start = np.minimum(np.searchsorted(times, starts - slack), len(times) - 1)
    has_row = (abs(times[row_at_start] - starts) <= slack) & (row_at_start < np.arange(len(times)))
    rises = np.where(has_row[:, None], totals - totals[row_at_start], np.nan)
    could_be_used = ~np.isnan(totals) & (starts >= times[0] - slack)[:, None]
    lost = int((could_be_used & np.isnan(rises)).sum())
    if lost > max(_MOST_LOST * could_be_used.sum(), 1) and (lost < could_be_used.sum() or length):
        warn(f"{subject} has no value one interval before {lost:,} of its others, so those were left out.")

    from_the_start = np.flatnonzero(~has_row & (starts <= t_start + slack) & (times > t_start))
    has_total_at_start = (times[0] <= t_start) & (totals[0] > 0)
    began_earlier = has_total_at_start | _first_is_too_large(times, totals, t_start)
    rises[from_the_start] = np.where(began_earlier, np.nan, totals[from_the_start])
    if (began_earlier & ~has_total_at_start & (totals[from_the_start] > 0).any(0)).any():
        warn(f"{subject} is so large at first that it must have begun earlier, so its first value was left out.")
    return rises


def _first_is_too_large(times: np.ndarray, totals: np.ndarray, t_start: float) -> np.ndarray:
    """Return, for each cell, whether its first total is far more than its next rises would make since `t_start`."""
    verdicts = []
    for cell, rows in enumerate(filled_rows(totals)):
        early_times, early = times[rows[: _RISES_TO_COMPARE + 1]], totals[rows[: _RISES_TO_COMPARE + 1], cell]
        if len(early) < 2:
            verdicts.append(False)
            continue
        most_likely = max(np.max(np.diff(early) / np.diff(early_times)), 0) * max(early_times[0] - t_start, 0)
        verdicts.append(early[0] > 2 * most_likely + 3 * np.sqrt(most_likely + 1))
    return np.array(verdicts)
