"""When a forecast saves after the data, and when it draws its observations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.engine import checked_observe_every, save_times
from jaxepi.errors import ModelError, located
from jaxepi.inference.posterior.intervals import ROUNDING, SAME_SPACING
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.model.checks import positive_number
from jaxepi.model.times import Time, read_time, read_times


class FutureTimes(NamedTuple):
    """The saves after the data, their interval if they are regular, and that of the draws which are summed to them."""

    saves: np.ndarray
    save_every: float | None = None
    observe_every: float | None = None


def future_times(problem: InferenceProblem, t_end: Time | None, given: Mapping[str, object]) -> FutureTimes:
    """Return the times of a forecast that has these arguments.

    By default the saves are as far apart as the rows, so that counts compare. Where they are further apart, counts are
    still drawn as often as the rows and then summed, as the fitted distributions are those of a row.
    """
    last = problem.data.times[-1]
    end = last if t_end is None else read_time(t_end, problem.model.calendar)
    gap, every = _usual_gap(problem, end), None
    if "save_at" in given:
        future = np.unique(read_times(given["save_at"], problem.model.calendar))
    elif end == last:
        return FutureTimes(np.zeros(0))
    elif end > last:
        every = positive_number(given.get("save_every", gap))
        future = save_times(last, end, every, every)[1:]
    else:
        future = np.array([end])
    if (future <= last).any():
        raise ModelError(f"the data end at t = {last:g}, and its times must come after that.")

    observe_every = None
    if "observe_every" in given:
        with located("observe_every"):
            observe_every = checked_observe_every(given["observe_every"], every)
    elif gap > 0 and np.diff(future, prepend=last).max() > _longest_usual_gap(problem, gap) * (1 + ROUNDING):
        observe_every = gap
    rows_are_uneven = np.mean(abs(np.diff(problem.data.times, append=last + gap) - gap) <= SAME_SPACING * gap) <= 0.5
    if rows_are_uneven and "save_every" not in given:  # no length is then the usual one, for a count to fall short of
        every = None
    return FutureTimes(future, every, observe_every)


def _usual_gap(problem: InferenceProblem, end: float) -> float:
    """Return the median time between rows. For one row it is the time since the start, or else the time to `end`."""
    times = problem.data.times
    if len(times) > 1:
        return float(np.median(np.diff(times)))
    return times[0] - problem.model.declared.numbers.t_start or end - times[0]


def _longest_usual_gap(problem: InferenceProblem, gap: float) -> float:
    """Return the longest time between rows that is still like the usual `gap`, as 31 days are like 30."""
    gaps = np.diff(problem.data.times)
    return float(gaps[gaps < (1 + SAME_SPACING) * gap].max(initial=gap))
