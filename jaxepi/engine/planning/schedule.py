"""When a run steps and when it saves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.batches import even_batches
from jaxepi.engine.backends.base import Call
from jaxepi.engine.kernel.program import Stretch
from jaxepi.errors import ModelError

DEFAULT_SAVES = 200
MAX_STEPS = 2**31 - 1
MAX_SAVES = 10_000_000
_SLACK = 1e-9  # of a step: less than this is rounding, not another step
_STEPS_PER_CALL = 4096  # so that a tile reports progress and notices an interrupt
_LONGEST_STATIC = 256


@dataclass(frozen=True)
class Schedule:
    """The stretches between the times that steps must land on. The first has no steps, and ends at the start."""

    stretches: Stretch

    @classmethod
    def of(
        cls, t_start: float, t_end: float, dt: float, saves: np.ndarray, knots: np.ndarray, brownian_dt: float | None
    ) -> Schedule:
        stops = np.union1d(saves, [t_start, t_end])
        knots = knots[(knots > t_start) & (knots < t_end)]
        above = np.searchsorted(stops, knots)
        gaps = np.minimum(stops[above] - knots, knots - stops[above - 1])
        stops = np.union1d(stops, knots[gaps > 4 * np.spacing(abs(knots))])
        starts = np.append(t_start, stops[:-1])
        steps = np.maximum(_steps_in(stops - starts - 4 * np.spacing(abs(t_start)), dt), stops > starts)
        lengths = np.where(steps > 0, (stops - starts) / np.maximum(steps, 1), dt)
        # A step that differs from dt by rounding alone is dt, so that a path does not depend on its saves.
        lengths = np.where(
            abs(lengths - dt) <= 4 * np.spacing(np.maximum(abs(starts), abs(stops))) / np.maximum(steps, 1), dt, lengths
        )
        parts = np.ones_like(lengths) if brownian_dt is None else lengths / brownian_dt
        if (bad := (abs(parts - np.round(parts)) > 1e-6 * parts) & (steps > 0)).any():
            raise ModelError(
                f"brownian_dt: a step of {lengths[bad][0]:g} is not a whole multiple of {brownian_dt:g}. "
                "Choose dt, t_end and the save times as multiples of it and of each other."
            )
        parts = np.maximum(np.round(parts), 1)
        _refuse_too_many((steps * parts).sum())
        return cls(Stretch(starts, stops, lengths, steps.astype(int), parts.astype(int), np.isin(stops, saves)))

    @cached_property
    def steps(self) -> int:
        return int(self.stretches.steps.sum())

    @property
    def brownian_steps(self) -> int:
        return int(self.stretches.steps @ self.stretches.parts)

    def divided(self, pieces: int, parts: int) -> Schedule:
        """With each step in so many `pieces`, and each of those made of `parts` steps of the Brownian path."""
        whole = self.stretches
        return Schedule(whole._replace(dt=whole.dt / pieces, steps=whole.steps * pieces, parts=0 * whole.parts + parts))

    def longest_steps(self) -> np.ndarray:
        """For each save, the longest step since the one before; 0 at the start."""
        stretches = self.stretches
        saves = np.flatnonzero(stretches.saved)
        lengths = np.where(stretches.steps > 0, stretches.dt, 0)[: saves[-1] + 1]
        return np.maximum.reduceat(lengths, np.append(0, saves[:-1] + 1))

    def steps_within(self, lag: float) -> int:
        """A bound on the number of steps in any span of length `lag`."""
        stretches = self.stretches
        times, taken = stretches.stop, stretches.steps.cumsum()
        ends = np.clip(np.concatenate([times, times + lag]), times[0], times[-1])  # the most is at a change of pace
        return math.ceil((np.interp(ends, times, taken) - np.interp(ends - lag, times, taken)).max())

    def steps_with(self, breaks: np.ndarray) -> np.ndarray:
        """The steps taken at each point, where `breaks` over (break, point) cut those that they fall in."""
        stretches, breaks = self.stretches, np.sort(breaks, axis=0)
        position = np.interp(breaks, stretches.stop, stretches.steps.cumsum())
        distinct = np.diff(breaks, axis=0, prepend=-np.inf) > 1e-13 * abs(breaks)
        return self.steps + (distinct & (abs(position - np.round(position)) > _SLACK)).sum(0)

    def calls(self, most: int, rows: int, longest: int | None, to_saves: bool = False) -> Iterator[Call]:
        """The stretches, cut to `longest` steps, in batches of bounded work and `most` of them, padded to `rows`.

        With `to_saves`, each save ends a batch.
        """
        batch: list[Stretch] = []
        work = 0
        for stretch in self._short_stretches(longest or _STEPS_PER_CALL):
            if len(batch) == most or work >= _STEPS_PER_CALL or (to_saves and batch and batch[-1].saved):
                yield self._call(batch, rows)
                batch, work = [], 0
            batch.append(stretch)
            work += stretch.steps * stretch.parts
        yield self._call(batch, rows)

    def static_shape(self, most_rows: int) -> tuple[int, int]:
        """The stretches in a call and the steps in a stretch that waste the least, if all are padded to them."""
        steps = np.maximum(self.stretches.steps, 1)
        lengths = np.union1d(steps[steps <= _LONGEST_STATIC], 2 ** np.arange(_LONGEST_STATIC.bit_length())).tolist()
        rows = {length: int((-(-steps // length)).sum()) for length in lengths}
        length = min(rows, key=lambda length: rows[length] * (length + 1))  # a save costs about a step
        most = min(most_rows, max(_STEPS_PER_CALL // (length * int(self.stretches.parts.max())), 1))
        return even_batches(most, rows[length])[0].stop, length

    def _call(self, batch: list[Stretch], rows: int) -> Call:
        table = np.array([*batch, *[batch[-1]._replace(steps=0, saved=False)] * (rows - len(batch))], float)
        saved = np.flatnonzero([stretch.saved for stretch in batch])
        selection = slice(len(batch)) if len(saved) == len(batch) else saved if len(saved) else None
        share = sum(stretch.steps for stretch in batch) / self.steps if self.steps else 1.0
        return Call(table, np.int32(len(batch)), selection, share)

    def single_steps(self) -> Stretch:
        """Every step as a stretch of its own."""
        each = Stretch(*(np.repeat(column, self.stretches.steps) for column in self.stretches))
        done = np.arange(self.steps) - np.repeat(
            self.stretches.steps.cumsum() - self.stretches.steps, self.stretches.steps
        )
        last = done + 1 == each.steps
        stops = np.where(last, each.stop, each.start + (done + 1) * each.dt)
        return Stretch(each.start + done * each.dt, stops, each.dt, np.ones_like(done), each.parts, each.saved & last)

    def _short_stretches(self, longest: int) -> Iterator[Stretch]:
        for whole in map(Stretch._make, zip(*(column.tolist() for column in self.stretches))):
            done = 0
            while whole.steps - done > longest:
                start, stop = (whole.start + n * whole.dt for n in (done, done + longest))
                yield whole._replace(start=start, stop=stop, steps=longest, saved=False)
                done += longest
            yield whole._replace(start=whole.start + done * whole.dt, steps=whole.steps - done)


def save_times(t_start: float, t_end: float, dt: float, every: float | None, most: int = DEFAULT_SAVES) -> np.ndarray:
    """Multiples of `every` from the start, and `t_end`. By default, up to about `most` of the steps."""
    span = t_end - t_start - 4 * math.ulp(t_start)
    if every is None:
        _refuse_too_many(span / dt)
        every = dt * _steps_per_save(int(_steps_in(span, dt)), dt, most)
    if span / every > MAX_SAVES:
        raise ModelError(f"save_every: {span / every:.3g} save times would not fit in memory. Save less often.")
    multiples = np.arange(1, max(int(_steps_in(span, every)), 1)) * every
    # 3 * 0.1 is not 0.3, but 0.3 is what a user will select.
    rounded = np.array([float(f"{time:.15g}") for time in t_start + multiples])
    if t_start:  # unless rounding would make the steps uneven
        rounded = np.where(
            abs(rounded - (t_start + multiples)) <= np.spacing(abs(rounded)), rounded, t_start + multiples
        )
    return np.unique([t_start, *rounded, t_end])


def _steps_per_save(steps: int, dt: float, most: int) -> int:
    """Up to twice the fewest, if that gives times that a user would select, or else a last interval like the rest."""
    if (fewest := math.ceil(steps / most)) <= 1:
        return 1
    decade = 10.0 ** math.floor(math.log10(fewest * dt))
    exact = [digit * decade / dt for digit in (1, 2, 5, 10)]
    rounded = [round(n) for n in exact if abs(n - round(n)) < _SLACK * n and fewest <= round(n) <= 2 * fewest]
    counts = rounded or range(fewest, min(2 * fewest, fewest + 100))
    return min(counts, key=lambda count: steps % count > 0)


def _steps_in(span: Any, dt: float) -> Any:
    return np.maximum(np.ceil(span / dt * (1 - 1e-13) - _SLACK), 0)


def _refuse_too_many(steps: float) -> None:
    if steps > MAX_STEPS:
        raise ModelError(f"dt: the run would take {steps:.3g} steps and the limit is {MAX_STEPS:,}. Raise dt.")
