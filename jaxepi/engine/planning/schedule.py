"""When a run steps and when it saves.

Steps must land on certain times, the stops: the start, the end, the saves, and the times in the tables of the model's
inputs. From one stop to the next is a stretch, which is divided into the fewest equal steps that are no longer than
`dt`. With `brownian_dt`, each step's noise is the sum of several shorter steps of the Brownian path, called its parts.

The compiled code is called with a table of some stretches at a time, and reports the state at the end of each.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxepi.batches import even_batches
from jaxepi.engine.backends.base import Call
from jaxepi.engine.kernel.intervals import closing_mark, opening_mark
from jaxepi.engine.kernel.program import Stretch
from jaxepi.engine.kernel.step import Stepper
from jaxepi.engine.planning.interval_times import IntervalTimes, interval_times
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import ModelError
from jaxepi.model.expressions.graph import find
from jaxepi.model.expressions.switches import varies_between_switches

DEFAULT_SAVES = 200
MAX_STEPS = 2**31 - 1
MAX_SAVES = 10_000_000

# Differences that are only rounding error.
TIME_ROUNDING = 1e-13  # as a share of a time
_ROUNDING_ULPS = 4  # in units in the last place of a time
_STEP_ROUNDING = 1e-9  # as a share of a step
_PARTS_ROUNDING = 1e-6  # as a share of the number of parts in a step

_STEPS_PER_CALL = 4096  # so that a tile reports progress and notices an interrupt
_LONGEST_STATIC_STRETCH = 256  # steps
_MOST_SPACINGS_TRIED = 100  # for the default saves


@dataclass(frozen=True)
class Schedule:
    """A run's stretches, as one `Stretch` whose fields are arrays. The first has no steps, and ends at the start."""

    stretches: Stretch

    @classmethod
    def from_times(
        cls,
        t_start: float,
        t_end: float,
        dt: float,
        saves: np.ndarray,
        input_times: np.ndarray,
        brownian_dt: float | None,
        intervals: Sequence[IntervalTimes] = (),
    ) -> Schedule:
        """Return the schedule whose steps are at most `dt` long, and land on the saves and the inputs' times.

        They also land on the ends of the `intervals` of each clock.
        """
        stops = np.union1d(saves, [t_start, t_end])
        for times in (*(ends for clock in intervals for ends in clock), input_times):
            stops = _with_stops_at(stops, times)
        starts = np.append(t_start, stops[:-1])
        steps = _steps_in(stops - starts - _ROUNDING_ULPS * np.spacing(abs(t_start)), dt)
        steps = np.maximum(steps, stops > starts)  # however short a stretch is, it takes a step
        lengths = np.where(steps > 0, (stops - starts) / np.maximum(steps, 1), dt)
        # A step that differs from dt by rounding alone is dt, so that a path does not depend on its saves.
        rounding = _ROUNDING_ULPS * np.spacing(np.maximum(abs(starts), abs(stops))) / np.maximum(steps, 1)
        lengths = np.where(abs(lengths - dt) <= rounding, dt, lengths)
        parts = _brownian_parts(lengths, steps, brownian_dt)
        _refuse_too_many_steps((steps * parts).sum())
        saved, marks = np.isin(stops, saves), _marks(stops, intervals)
        return cls(Stretch(starts, stops, lengths, steps.astype(int), parts.astype(int), saved, marks))

    @cached_property
    def steps(self) -> int:
        """The number of steps in the run."""
        return int(self.stretches.steps.sum())

    @property
    def brownian_steps(self) -> int:
        """The number of steps in the run's Brownian path."""
        return int(self.stretches.steps @ self.stretches.parts)

    def divided(self, pieces: int, parts: int) -> Schedule:
        """Return the schedule with each step cut into `pieces` steps, each of `parts` steps of the Brownian path."""
        whole = self.stretches
        return Schedule(
            whole._replace(dt=whole.dt / pieces, steps=whole.steps * pieces, parts=np.full_like(whole.parts, parts))
        )

    def longest_steps(self) -> np.ndarray:
        """Return, for each save, the longest step since the save before. For a save at the start it is 0."""
        stretches = self.stretches
        saves = np.flatnonzero(stretches.saved)
        lengths = np.where(stretches.steps > 0, stretches.dt, 0)[: saves[-1] + 1]
        return np.maximum.reduceat(lengths, np.append(0, saves[:-1] + 1))

    def steps_within(self, lag: float) -> int:
        """Return a bound on the number of steps in any period of length `lag`."""
        times, steps_so_far = self.stretches.stop, self.stretches.steps.cumsum()
        # The busiest period begins or ends where the length of the steps changes.
        ends = np.clip(np.concatenate([times, times + lag]), times[0], times[-1])
        return math.ceil((np.interp(ends, times, steps_so_far) - np.interp(ends - lag, times, steps_so_far)).max())

    def steps_with_breaks(self, breaks: np.ndarray) -> np.ndarray:
        """Return the steps at each sweep point, if the times in `breaks`, over (break, point), cut steps in two."""
        breaks = np.sort(breaks, axis=0)
        steps_so_far = np.interp(breaks, self.stretches.stop, self.stretches.steps.cumsum())
        is_distinct = np.diff(breaks, axis=0, prepend=-np.inf) > TIME_ROUNDING * abs(breaks)
        is_inside_a_step = abs(steps_so_far - np.round(steps_so_far)) > _STEP_ROUNDING
        return self.steps + (is_distinct & is_inside_a_step).sum(0)

    def single_steps(self) -> Stretch:
        """Return every step as a stretch of its own, with the fields as arrays."""
        steps = self.stretches.steps
        parent = Stretch(*(np.repeat(column, steps) for column in self.stretches))  # the stretch that each step is in
        position = np.arange(self.steps) - np.repeat(steps.cumsum() - steps, steps)  # within that stretch
        is_last = position + 1 == parent.steps
        starts = parent.start + position * parent.dt
        stops = np.where(is_last, parent.stop, parent.start + (position + 1) * parent.dt)
        saved, marks = parent.saved & is_last, parent.marks * is_last
        return Stretch(starts, stops, parent.dt, np.ones_like(position), parent.parts, saved, marks)

    def calls(
        self, most_stretches: int, rows: int, most_steps: int | None, pause_after: int | None = None
    ) -> Iterator[Call]:
        """Yield the calls of compiled code that cover the schedule, each with a bounded amount of work.

        Args:
            most_stretches: The most stretches in a call.
            rows: The number of rows that each call's table is padded to.
            most_steps: The most steps in a stretch, if the kernel has a limit. Longer ones are cut up.
            pause_after: A number of saves after which a call must end.
        """
        batch: list[Stretch] = []
        work = saves = 0
        for stretch in self._short_stretches(most_steps or _STEPS_PER_CALL):
            if len(batch) == most_stretches or work >= _STEPS_PER_CALL or (saves == pause_after and batch[-1].saved):
                yield self._call(batch, rows)
                batch, work = [], 0
            batch.append(stretch)
            work, saves = work + stretch.steps * stretch.parts, saves + stretch.saved
        yield self._call(batch, rows)

    def static_shape(self, most_stretches: int) -> tuple[int, int]:
        """Return the stretches in a call and the steps in a stretch that waste the least, if all are padded to them."""
        steps = np.maximum(self.stretches.steps, 1)
        powers_of_two = 2 ** np.arange(_LONGEST_STATIC_STRETCH.bit_length())
        candidates = np.union1d(steps[steps <= _LONGEST_STATIC_STRETCH], powers_of_two).tolist()
        stretches_needed = {length: int(((steps + length - 1) // length).sum()) for length in candidates}
        # The report at the end of a stretch costs about one step.
        best = min(candidates, key=lambda length: stretches_needed[length] * (length + 1))
        work_per_stretch = best * int(self.stretches.parts.max())
        per_call = min(most_stretches, max(_STEPS_PER_CALL // work_per_stretch, 1))
        return even_batches(per_call, stretches_needed[best])[0].stop, best

    def _call(self, batch: list[Stretch], rows: int) -> Call:
        padding = [batch[-1]._replace(steps=0, saved=False, marks=0)] * (rows - len(batch))
        table = np.array(batch + padding, float)
        saved_rows = np.flatnonzero([stretch.saved for stretch in batch])
        saved: slice | np.ndarray | None
        if len(saved_rows) == len(batch):
            saved = slice(len(batch))  # which selects without a copy
        elif len(saved_rows):
            saved = saved_rows
        else:
            saved = None
        share = sum(stretch.steps for stretch in batch) / self.steps if self.steps else 1.0
        return Call(table, np.int32(len(batch)), saved, share)

    def _short_stretches(self, most_steps: int) -> Iterator[Stretch]:
        """Yield the stretches one by one, with any that has more than `most_steps` cut into several."""
        columns = [column.tolist() for column in self.stretches]
        for whole in map(Stretch._make, zip(*columns)):
            done = 0
            while whole.steps - done > most_steps:
                start = whole.start + done * whole.dt
                stop = whole.start + (done + most_steps) * whole.dt
                yield whole._replace(start=start, stop=stop, steps=most_steps, saved=False, marks=0)
                done += most_steps
            yield whole._replace(start=whole.start + done * whole.dt, steps=whole.steps - done)


def build_schedule(settings: Settings, stepper: Stepper) -> Schedule:
    """Return the schedule of a run, or raise ModelError if it has too many steps or they do not fit `brownian_dt`."""
    time, equations = settings.time, stepper.equations
    followed = [*equations.dynamics, *(expr for _, expr in stepper.outputs.trackers)]
    tables_times = [settings.model.series[leaf.value].times for leaf in find("input", followed)]
    input_times = np.concatenate([[], *tables_times])

    # An event-driven scheme needs no steps for its rates. Steps only serve to watch what changes between its jumps.
    dt = time.dt
    if settings.scheme.event_driven:
        if time.dt_given:  # they were asked for, so they are taken if anything depends on the time
            needs_steps = any("time" in expr.reads for expr in followed)
        else:
            watched = [*equations.followed, *(event.condition for event in equations.events if event.condition)]
            needs_steps = any(varies_between_switches(expr, equations.switches) for expr in watched)
        if not needs_steps:
            dt = max(time.span, time.dt)
    intervals = [interval_times(clock, time) for clock in stepper.outputs.clocks]
    return Schedule.from_times(time.t_start, time.t_end, dt, time.saves, input_times, time.brownian_dt, intervals)


def save_times(t_start: float, t_end: float, dt: float, every: float | None, most: int = DEFAULT_SAVES) -> np.ndarray:
    """Return the start, the multiples of `every` after it, and `t_end`.

    If `every` is None, it is a whole number of steps of `dt` that gives up to about `most` saves.
    """
    span = t_end - t_start - _ROUNDING_ULPS * math.ulp(t_start)
    if every is None:
        _refuse_too_many_steps(span / dt)
        every = dt * _steps_per_save(int(_steps_in(span, dt)), dt, most)
    if span / every > MAX_SAVES:
        raise ModelError(f"save_every: {span / every:.3g} save times would not fit in memory. Save less often.")
    times = t_start + np.arange(1, max(int(_steps_in(span, every)), 1)) * every
    # 3 * 0.1 is not 0.3, but 0.3 is what a user will select.
    rounded = np.array([float(f"{time:.15g}") for time in times])
    if t_start:  # unless rounding would make the steps uneven
        rounded = np.where(abs(rounded - times) <= np.spacing(abs(rounded)), rounded, times)
    return np.unique([t_start, *rounded, t_end])


def _steps_per_save(steps: int, dt: float, most_saves: int) -> int:
    """Return the default number of steps from save to save: from the fewest that `most_saves` allows, to twice that.

    It prefers an interval of 1, 2 or 5 times a power of ten, as a user would select such times. Next it prefers one
    that divides the run, so that the last interval is like the rest.
    """
    fewest = math.ceil(steps / most_saves)
    if fewest <= 1:
        return 1
    power_of_ten = 10.0 ** math.floor(math.log10(fewest * dt))
    round_counts = []
    for digit in (1, 2, 5, 10):
        count = digit * power_of_ten / dt
        if abs(count - round(count)) < _STEP_ROUNDING * count and fewest <= round(count) <= 2 * fewest:
            round_counts.append(round(count))
    candidates: Sequence[int] = round_counts or range(fewest, min(2 * fewest, fewest + _MOST_SPACINGS_TRIED))
    for candidate in candidates:
        if steps % candidate == 0:
            return candidate
    return candidates[0]


def _with_stops_at(stops: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the sorted stops with those `times` added that lie among them, and are not stops but for rounding."""
    inside = times[(times > stops[0]) & (times < stops[-1])]
    next_stop = np.searchsorted(stops, inside)
    gaps = np.minimum(stops[next_stop] - inside, inside - stops[next_stop - 1])
    return np.union1d(stops, inside[gaps > _ROUNDING_ULPS * np.spacing(abs(inside))])


def _marks(stops: np.ndarray, intervals: Sequence[IntervalTimes]) -> np.ndarray:
    """Return the marks of each stop. The first has none, as nothing has moved by then."""
    marks = np.zeros(len(stops), int)
    rounding = 2 * _ROUNDING_ULPS * np.spacing(abs(stops).max())
    for number, (opens, closes) in enumerate(intervals):
        for times, mark in ((opens, opening_mark(number)), (closes, closing_mark(number))):
            marks[np.searchsorted(stops, times[times > stops[0]] - rounding)] |= mark
    return marks


def _brownian_parts(lengths: np.ndarray, steps: np.ndarray, brownian_dt: float | None) -> np.ndarray:
    """Return, for each stretch, the steps of the Brownian path in one step. Raise ModelError unless that is whole."""
    if brownian_dt is None:
        return np.ones_like(lengths)
    parts = lengths / brownian_dt
    is_fraction = (abs(parts - np.round(parts)) > _PARTS_ROUNDING * parts) & (steps > 0)
    if is_fraction.any():
        raise ModelError(
            f"brownian_dt: a step of {lengths[is_fraction][0]:g} is not a whole multiple of {brownian_dt:g}. "
            "Choose dt, t_end and the save times as multiples of it and of each other."
        )
    return np.maximum(np.round(parts), 1)


def _steps_in(span: float | np.ndarray, dt: float) -> np.ndarray:
    """Return the number of steps of `dt` that cover `span`, without a further step for mere rounding error."""
    return np.maximum(np.ceil(span / dt * (1 - TIME_ROUNDING) - _STEP_ROUNDING), 0)


def _refuse_too_many_steps(steps: float) -> None:
    if steps > MAX_STEPS:
        raise ModelError(f"dt: the run would take {steps:.3g} steps and the limit is {MAX_STEPS:,}. Raise dt.")
