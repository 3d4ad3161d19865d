"""The interval of time that each count in the data covers.

`total(flow)` is the amount moved since the row before, and `total(flow, 7)` the amount in the last 7 units of time.
Nothing in a table says which its author meant, so these checks look for the signs of a mismatch.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from jaxepi.errors import quote
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.data import ObservedData
from jaxepi.model import Model
from jaxepi.model.observations import SINCE_THE_ROW_BEFORE

ROUNDING = 1e-6  # as a share of an interval
SAME_SPACING = 0.15  # gaps within this share of each other are even, as months are
_EVEN_SHARE = 0.66  # of the intervals, that have one length in rows that are called evenly spaced
_LONG_GAP, _LONG_FIRST_INTERVAL = 1.5, 2.0  # as multiples of the usual gap
_UNLIKE_ZERO = 10  # a count this large seldom has zeros on both sides by chance
_FEWEST_RISES = 14  # of a series that is called long
_RISES_PER_FALL = 20  # a running total falls now and then, when it is corrected


def check_intervals(model: Model, data: ObservedData, running_totals: Collection[str]) -> list[Finding]:
    """Return the signs that an observation's counts cover other intervals than the model says.

    The observations named in `running_totals` were read as differences, which always cover the right intervals.
    """
    t_start, findings = model.declared.numbers.t_start, []
    for name, observable in model.declared.observables.items():
        if name in running_totals or not observable.totals:
            continue
        values, flow = data.values[name], observable.totals[0].flow
        lengths = {total.length for total in observable.totals}
        signs = [
            _never_falls(values),
            _padded_with_zeros(data.times, values),
            _before_the_start(data.times, values, max(lengths), t_start),
        ]
        if SINCE_THE_ROW_BEFORE in lengths:
            signs.append(_sparse_column(data.times, values, t_start) or _gap(data.times, values, t_start))
            signs.append(_long_first_interval(data.times, values, t_start))
        for kind, figures in filter(None, signs):
            findings.append(Finding(kind, (), {"column": quote(name), "flow": flow, **figures}))
    return findings


Sign = tuple[str, dict[str, float]] | None  # the kind of a finding, and its figures


def filled_rows(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each cell of an observation, the rows at which it has a value."""
    for column in values.T:
        yield np.flatnonzero(~np.isnan(column))


def _usual_gap(gaps: np.ndarray) -> float | None:
    """Return the length that most of these gaps have, or None if there is no such length."""
    if not len(gaps):
        return None
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    return usual if np.mean(abs(gaps - usual) <= SAME_SPACING * usual) > 0.5 else None


def _sparse_column(times: np.ndarray, values: np.ndarray, t_start: float) -> Sign:
    """Look for counts that cover the blank rows before them, which `total(flow)` does not."""
    for cell, rows in enumerate(filled_rows(values)):
        skipped = np.diff(rows) - 1
        if not len(skipped) or (len(skipped) == 1 and skipped[0] < 3):
            continue
        gaps = np.diff(times[rows])
        usual = _usual_gap(gaps)
        if usual:
            # A missed report leaves a longer gap. A row inside one of the usual length belongs to another column.
            is_usual = abs(np.diff(times[rows], prepend=t_start) - usual) <= SAME_SPACING * usual
            if (is_usual & (np.append((times[: rows[0]] > t_start).sum(), skipped) > 0)).any():
                return "sparse_column", {"length": usual}
        elif (
            np.mean(skipped > 0) > 0.5 and not np.isnan(np.delete(values, rows, 0)).all()
        ):  # other strata report between
            return "sparse_column", {"length": float(np.median(gaps))}
        if _catches_up(values[rows[1:], cell], skipped):
            return "catching_up", {}
    return None


def _padded_with_zeros(times: np.ndarray, values: np.ndarray) -> Sign:
    """Look for a weekly total, say, with a 0 on each day between."""
    for column in values.T:
        rows = np.flatnonzero(column > 0)
        if (
            len(rows) < 3
            or np.median(column[rows]) < _UNLIKE_ZERO
            or np.median(np.diff((column == 0).cumsum()[rows])) < 2
        ):
            continue
        usual = _usual_gap(np.diff(times[rows]))
        if usual:
            return "padded_with_zeros", {"length": usual}
    return None


def _catches_up(counts: np.ndarray, skipped: np.ndarray) -> bool:
    """Return whether counts that follow `skipped` blank rows are mostly as large as those of all these rows."""
    after_blanks = np.flatnonzero((skipped[1:-1] > 0) & (skipped[:-2] == 0) & (skipped[2:] == 0)) + 1
    neighbours = (counts[after_blanks - 1] + counts[after_blanks + 1]) / 2
    is_large = counts[after_blanks] > neighbours * (1 + skipped[after_blanks] / 2)
    return len(after_blanks) >= 3 and is_large.mean() > 0.75


def _gap(times: np.ndarray, values: np.ndarray, t_start: float) -> Sign:
    """Look for a row that is absent from evenly spaced ones, so that the next is taken to cover both.

    Where many are absent the rows may be uneven on purpose, and the counts after the gaps must be too small as well.
    """
    gaps = np.diff(times)
    if not len(gaps):
        return None
    usual = _usual_gap(gaps) or float(gaps.min())
    is_usual = abs(np.diff(times, prepend=t_start) - usual) <= SAME_SPACING * usual  # for each row
    after_gaps = 1 + np.flatnonzero((gaps > _LONG_GAP * usual) & ~np.isnan(values[1:]).all(1))
    if not len(after_gaps):
        return None
    is_even = is_usual.sum() >= max(_EVEN_SHARE * (len(gaps) + is_usual[0]), 3)
    are_multiples = np.allclose(gaps / usual, np.round(gaps / usual), atol=ROUNDING)
    if not (is_even or (are_multiples and _are_like_their_neighbours(times, values, after_gaps, is_usual, usual))):
        return None
    return "gap", {"time": float(times[after_gaps[0]]), "gap": float(gaps[after_gaps[0] - 1]), "length": usual}


def _are_like_their_neighbours(
    times: np.ndarray, values: np.ndarray, after_gaps: np.ndarray, is_usual: np.ndarray, usual: float
) -> bool:
    """Return whether the counts after gaps are nearer to those of one `usual` interval than to those of their gaps."""
    counts = np.nansum(values, 1)
    is_known = is_usual & ~np.isnan(values).all(1)
    if not is_known.any():
        return False
    known = counts[is_known]
    neighbours = np.searchsorted(times[is_known], times[after_gaps])[:, None] + np.arange(-2, 2)  # two on each side
    exists = (neighbours >= 0) & (neighbours < len(known))
    for_one_interval = (known[neighbours.clip(0, len(known) - 1)] * exists).sum(1) / exists.sum(1)
    intervals = (times[after_gaps] - times[after_gaps - 1]) / usual
    return bool(counts[after_gaps].sum() < (for_one_interval * np.sqrt(intervals)).sum())


def _long_first_interval(times: np.ndarray, values: np.ndarray, t_start: float) -> Sign:
    if len(times) < 2 or np.isnan(values[0]).all():
        return None
    gaps = np.diff(times)
    usual = _usual_gap(gaps) or float(gaps.max())
    if times[0] - t_start <= _LONG_FIRST_INTERVAL * usual * (1 + ROUNDING):
        return None
    return "long_first_interval", {"gap": float(times[0] - t_start), "length": usual}


def _before_the_start(times: np.ndarray, values: np.ndarray, length: float, t_start: float) -> Sign:
    """Look for a count whose interval begins before the run does. One at the very start is impossible anyway."""
    is_early = (times - length * (1 - ROUNDING) < t_start) & (times > t_start) & (values > 0).any(1)
    if not is_early.any():
        return None
    time = float(times[is_early][0])
    return "before_the_start", {"time": time, "length": length, "start": time - length}


def _never_falls(values: np.ndarray) -> Sign:
    changes = [np.diff(values[rows, cell]) for cell, rows in enumerate(filled_rows(values))]
    rises, falls = [int((own > 0).sum()) for own in changes], sum(int((own < 0).sum()) for own in changes)
    if max(rises) < _FEWEST_RISES or falls * _RISES_PER_FALL > sum(rises):
        return None
    return "never_falls", {}
