"""When the intervals of a run's clocks open and close. `kernel/intervals.py` says what a clock is."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.kernel.intervals import MOST_CLOCKS, Clock
from jaxepi.engine.planning.settings import TimeSettings
from jaxepi.errors import ModelError

INTERVAL_ROUNDING = 1e-6  # as a share of an interval
_MOST_OPEN = 1000  # intervals of one clock at a time
_MOST_INTERVALS = 10_000_000


class IntervalTimes(NamedTuple):
    """The times at which a clock's intervals open and close, in order. The first may open before the run starts."""

    opens: np.ndarray
    closes: np.ndarray


def interval_times(clock: Clock, time: TimeSettings) -> IntervalTimes:
    """Return the intervals that end at the saves, and those between saves whose draws are summed."""
    saves = time.saves[time.saves > time.t_start]
    closes = saves
    if clock.summed and time.observe_every:
        closes = _with_times_between(saves, clock.length, time.observe_every, time)
    if not clock.length:
        return IntervalTimes(np.append(time.t_start, closes)[:-1], closes)
    stops = np.append(time.t_start, closes)
    return IntervalTimes(_snapped(closes - clock.length, stops, INTERVAL_ROUNDING * clock.length), closes)


def with_room_for_overlaps(clocks: tuple[Clock, ...], time: TimeSettings) -> tuple[Clock, ...]:
    """Return the clocks with the numbers of their intervals that are open at the start and at most."""
    if len(clocks) > MOST_CLOCKS:
        raise ModelError(f"the observations count flows over more than {MOST_CLOCKS} lengths of time. Use fewer.")
    counted = []
    for clock in clocks:
        opens, closes = interval_times(clock, time)
        open_after_each_opening = np.arange(1, len(opens) + 1) - np.searchsorted(closes, opens, "right")
        most_open = int(open_after_each_opening.max(initial=1))
        if most_open > _MOST_OPEN:
            raise ModelError(
                f"an interval of length {clock.length:g} spans {most_open:,} saves or rows, and the limit is "
                f"{_MOST_OPEN:,}. Save less often."
            )
        counted.append(replace(clock, open_at_start=int((opens <= time.t_start).sum()), most_open=most_open))
    return tuple(counted)


def _snapped(times: np.ndarray, stops: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the times, with each that is within `tolerance` of one of the sorted `stops` moved onto it."""
    nearest = stops[np.minimum(np.searchsorted(stops, times - tolerance), len(stops) - 1)]
    return np.where(abs(nearest - times) <= tolerance, nearest, times)


def _with_times_between(saves: np.ndarray, length: float, observe_every: float, time: TimeSettings) -> np.ndarray:
    """Return the saves, and the ends of the intervals that fill the time between them.

    Intervals of a given `length` are used only where they fill it exactly.
    """
    every = length or observe_every
    previous = np.append(time.t_start, saves)[:-1]
    ratios = (saves - previous) / every
    counts = np.ceil(ratios - INTERVAL_ROUNDING)
    is_filled = previous >= (time.t_start if time.observe_from is None else time.observe_from)
    if length:
        is_filled &= abs(ratios - counts) <= INTERVAL_ROUNDING
    between = np.where(is_filled, np.maximum(counts - 1, 0), 0)
    if between.sum() > _MOST_INTERVALS:
        raise ModelError(f"observe_every would draw more than {_MOST_INTERVALS:,} times on each path. Raise it.")
    repeats = between.astype(int)
    position = np.arange(repeats.sum()) - np.repeat(repeats.cumsum() - repeats, repeats) + 1
    return np.union1d(saves, np.repeat(previous, repeats) + position * every)
