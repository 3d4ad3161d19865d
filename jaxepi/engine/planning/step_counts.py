"""The number of steps that a path takes at each sweep point, which a result reports as `steps`.

All points share one schedule of steps. But a step that contains a break, such as an event's time or the time at which a
rate switches, is cut in two there, and the breaks may differ from point to point. Only those whose times follow from
the parameters are counted.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxepi.batches import batches
from jaxepi.dynamics import Equations
from jaxepi.engine.planning.constants import EvaluateConstant
from jaxepi.engine.planning.schedule import TIME_ROUNDING, Schedule
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import ModelError
from jaxepi.model.events import Event
from jaxepi.model.expressions.graph import TIME, Expr, number, substitute, walk

_MOST_OCCURRENCES = 10_000_000  # of an event or a switch that repeats
_POINTS_AT_ONCE = 16  # whose occurrences are listed, so that the lists fit in memory


def count_steps(schedule: Schedule, equations: Equations, settings: Settings, evaluate: EvaluateConstant) -> np.ndarray:
    """Return the steps taken at each point. Raise ModelError if an event would repeat too often."""
    refuse_endless_stops(equations, settings, evaluate)
    t_end = settings.time.t_end
    repeating = [event for event in equations.events if event.every]
    timings = list(equations.breaks)
    for event in repeating:
        timings += [expr for expr in (*event.times, event.every, event.until) if expr]
    distinct_points = max((evaluate(expr).size for expr in timings), default=1)  # 1 unless a timing is swept

    def evaluate_at(points: slice, expr: Expr) -> np.ndarray:
        return np.broadcast_to(evaluate(expr), distinct_points)[points]

    counts = []
    for points in batches(_POINTS_AT_ONCE if repeating else distinct_points, distinct_points):
        size = points.stop - points.start
        breaks = [np.empty((0, size))]
        breaks += [evaluate_at(points, expr) for expr in equations.breaks]
        breaks += [_occurrences(event, t_end, partial(evaluate_at, points), size) for event in repeating]
        counts.append(schedule.steps_with_breaks(np.vstack(breaks).clip(max=t_end)))
    return np.broadcast_to(np.concatenate(counts), len(settings.points)).copy()


def refuse_endless_stops(equations: Equations, settings: Settings, evaluate: EvaluateConstant) -> None:
    """Raise ModelError if an event or a switch in time would cut the steps so often that the run would not end."""
    time = settings.time
    for event in equations.events:
        if event.every:
            last = np.minimum(evaluate(event.until), time.t_end) if event.until else time.t_end
            most = max(float(np.max((last - evaluate(at)) / evaluate(event.every))) for at in event.times) + 1
            if most > _MOST_OCCURRENCES:
                raise ModelError(
                    f"every: the event would happen {most:.3g} times, and the limit is {_MOST_OCCURRENCES:,}."
                )
    for phase, period in _phases(equations):
        first, last = (evaluate(substitute(phase, {TIME: number(t)})) for t in (time.t_start, time.t_end))
        most = float(np.nan_to_num(abs(last - first), posinf=0).max()) / period
        if most > _MOST_OCCURRENCES:
            raise ModelError(
                f"a rate or a condition would switch {most:.3g} times, and the limit is {_MOST_OCCURRENCES:,}. "
                "Lengthen its period, or use its average."
            )


def _phases(equations: Equations) -> Iterator[tuple[Expr, float]]:
    """Yield each function of time that makes a switch repeat, and its change from one switch to the next."""
    for switch in equations.switches:
        phases = [(part.args[0], math.pi) for part in walk([switch.gap]) if part.op in ("sin", "cos")]
        for phase, period in [*phases, *([(switch.gap, 1.0)] if switch.repeats else [])]:
            if phase.reads <= {"time", "parameter"}:
                yield phase, period


def _occurrences(event: Event, t_end: float, evaluate: EvaluateConstant, points: int) -> np.ndarray:
    """Return a repeating event's times over (occurrence, point), with infinity where a point has fewer than others."""
    assert event.every
    first_times = np.array([np.broadcast_to(evaluate(at), points) for at in event.times]).reshape(-1, points)
    until = evaluate(event.until) if event.until else t_end
    last_time = np.minimum(until, t_end) * (1 + TIME_ROUNDING)
    period = evaluate(event.every)
    most = np.maximum(np.floor((last_time - first_times) / period) + 1, 0).max()
    times = (first_times + np.arange(most)[:, None, None] * period).reshape(-1, points)
    return np.where(times <= last_time, times, np.inf)
