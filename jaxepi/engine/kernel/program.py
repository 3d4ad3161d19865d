"""What every back end runs: one path's step of the schedule, with its noise, its cuts and its jumps.

A run is made of paths at each of some sweep points. A back end runs a tile of them at a time: a block of points by a
batch of paths. A `Program` holds the structure of the run and no numbers, so it is the key of the compiled code.
`TileData` holds the numbers of one tile, and the schedule comes as `Stretch`es of equal steps.

The schedule is the same at every point. Where an event or a switch falls inside one of its steps, the step is cut there
into pieces, for that path alone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import while_loop
from jax import lax

from jaxepi.aliases import Numeric
from jaxepi.dynamics import Equations, Noise, Scalar, State, System
from jaxepi.dynamics.lanes import in_any_lane, seldom
from jaxepi.dynamics.past import Lagged, Past
from jaxepi.dynamics.system import constant_values
from jaxepi.engine.kernel.brownian import Brownian, Increments, split_increments
from jaxepi.engine.kernel.particles import Filtering
from jaxepi.engine.kernel.path import PathState
from jaxepi.engine.kernel.random import Stream, u32
from jaxepi.engine.kernel.sobol import Components, Outline, outline_sums
from jaxepi.engine.kernel.step import Stepper
from jaxepi.model.expressions.graph import Expr, find
from jaxepi.model.inputs import Series

_MOST_PIECES = 4096  # of a step that is differentiated
_PIECES_PER_LEVEL = 16  # Equinox nests a bounded loop as scans of this length, so that it can skip the unused turns


class Stretch(NamedTuple):
    """Equal steps from `start` to `stop`. For several stretches at once, each field is an array.

    Attributes:
        start: The time at which the first step starts.
        stop: The time at which the last step ends.
        dt: The length of each step.
        steps: The number of steps.
        parts: How many steps of the Brownian path each step covers.
        saved: Whether `stop` is a save time.
        marks: Bits that say which intervals of the observations close and open at `stop`. See intervals.py.
    """

    start: Numeric
    stop: Numeric
    dt: Numeric
    steps: Numeric
    parts: Numeric
    saved: Numeric
    marks: Numeric

    def end_of(self, step: jax.Array) -> Scalar:
        """Return the time at which a step ends, counting from 0. The last ends at exactly `stop`."""
        return jnp.where(step + 1 >= self.steps, self.stop, self.start + (step + 1) * self.dt)


class TileData(NamedTuple):
    """The numbers that one tile runs on. Other numbers of the same shapes reuse the compiled code.

    Attributes:
        shared: The model's values that are the same throughout the run.
        swept: Those that differ from point to point, with the tile's points along the first axis.
        drawn: Those that differ from path to path, with the tile's paths along the first axis.
        series: The model's inputs over time.
        components: For each group of Wiener processes, how Sobol points outline it. Empty without Sobol points.
        key: The generator's key.
        first_path: The number, in the whole run, of the tile's first path.
        paths: How many of the tile's paths are wanted. The rest are padding.
        points: How many of the tile's points are wanted.
        rows: How many rows of the delay buffers are needed.
        averaged: Whether counts take their means, so that two step sizes can be compared without noise.
    """

    shared: Mapping[str, Numeric]
    swept: Mapping[str, Numeric]
    drawn: Mapping[str, Numeric]
    series: Mapping[str, Series]
    components: tuple[Components, ...]
    key: Numeric
    first_path: Numeric
    paths: Numeric
    points: Numeric
    rows: Numeric
    averaged: Numeric = np.False_


class _PieceLoop(NamedTuple):
    """The state of the loop over the pieces of a cut step."""

    t: Scalar
    path: PathState
    increments_left: Increments  # from `t` to the end of the step
    round: jax.Array  # of the generator; each piece has its own


class _JumpLoop(NamedTuple):
    """The state of the loop over the jumps of an event-driven scheme."""

    t: Scalar
    next_stop: Scalar  # the next time at which one of the model's events is due or something switches
    horizon: Scalar  # how far ahead the scheme bounds rates that change with time
    path: PathState
    round: jax.Array  # of the generator; each jump has its own


@dataclass(frozen=True)
class Program:
    """All that decides what a path computes, apart from the numbers.

    Attributes:
        stepper: The equations, the scheme and the outputs.
        dtype: The precision of the state, "float64" or "float32".
        swept: The keys of the model's values that differ from point to point, or from path to path.
        depth: The number of rows in the delay buffers, which hold a row for each recent step. 0 without delays.
        antithetic: Whether paths come in pairs with opposite noise.
        most_parts: A bound on the steps of the Brownian path in one step, if that loop must have a static length.
        differentiable: Whether the times at which steps are cut have gradients.
        bounded: Whether the loop over a step's pieces must have a static bound, as reverse mode needs.
        filtering: For a particle filter, how its paths are weighted at each save.
    """

    stepper: Stepper
    dtype: str
    swept: frozenset[str] = frozenset()
    depth: int = 0
    antithetic: bool = False
    most_parts: int | None = None
    differentiable: bool = False
    bounded: bool = False
    filtering: Filtering | None = None

    @property
    def equations(self) -> Equations:
        return self.stepper.equations

    @cached_property
    def brownian(self) -> Brownian:
        return Brownian(self.equations, jnp.dtype(self.dtype), self.stepper.scheme.splits_noise, self.antithetic)

    @cached_property
    def _own_exprs(self) -> list[Expr]:
        """The equations' constants, expressions of parameters alone, that read a swept or a drawn value."""
        return [
            constant
            for constant in self.equations.constants
            if any(leaf.value in self.swept for leaf in find("parameter", [constant]))
        ]

    @cached_property
    def _shared_exprs(self) -> list[Expr]:
        """The equations' constants that are the same at every point and on every path."""
        own = set(self._own_exprs)
        return [constant for constant in self.equations.constants if constant not in own]

    def shared_constants(self, shared: Mapping[str, Numeric]) -> list[jax.Array]:
        """Return the constants that no sweep or draw touches. They are computed once for a whole tile."""
        return constant_values(self._shared_exprs, shared, self.dtype)

    def own_constants(self, shared: Mapping[str, Numeric], own: Mapping[str, Numeric]) -> list[jax.Array]:
        """Return the other constants, for the point and the path whose swept and drawn values are `own`."""
        return constant_values(self._own_exprs, {**shared, **own}, self.dtype)

    def system(
        self,
        series: Mapping[str, Series],
        shared_constants: Sequence[jax.Array],
        own_constants: Sequence[jax.Array],
        lagged: Sequence[Lagged] = (),
    ) -> System:
        """Return the system of one path at one point. `lagged` is what `look_back` gives."""
        known = dict(zip([*self._shared_exprs, *self._own_exprs], [*shared_constants, *own_constants]))
        return System(self.equations, jnp.dtype(self.dtype), known, series, dict(zip(self.equations.delays, lagged)))

    def delayed(self, path: PathState) -> dict[int, jax.Array]:
        """Return the compartments that a delay() reads, by position. The delay buffers record them at each step."""
        return {delay.value: path.x[delay.value] for delay in self.equations.delays}

    def look_back(self, system: System, past: Past, x: State, t: Scalar, stop: Scalar) -> list[Lagged]:
        """Return what each delay() sees during the step from `t` to `stop`."""
        t, stop = t.astype(self.dtype), stop.astype(self.dtype)
        evaluate = system.at(t, x)
        lagged = []
        for delay in self.equations.delays:
            compartment, lag = delay.value, evaluate(delay.args[0])
            lagged.append(Lagged.from_past(past, compartment, lag, t, stop, x[compartment], system.t_start))
        return lagged

    def outline(self, stream: Stream, components: Sequence[Components]) -> tuple[list[jax.Array], Noise]:
        """Return one path's `Outline.sums` for each group of processes, and its running sums at the start.

        Both are empty without Sobol points.
        """
        if not components:
            return [], Noise(())
        sums = [outline_sums(stream, group) for group in components]
        return sums, self.brownian.zeros(stream, float)

    def increments(
        self, stream: Stream, outlines: Sequence[Outline], running_sums: Noise, dt: Scalar, parts: jax.Array
    ) -> tuple[Increments, Noise]:
        """Return a step's Wiener increments, and the running sums along the `outlines` after it.

        They are the same at every point, so a back end draws them once for all.
        """
        return self.brownian.step_increments(stream, outlines, running_sums, dt, parts, self.most_parts)

    def step(
        self,
        system: System,
        path: PathState,
        stream: Stream,
        increments: Increments,
        t: Scalar,
        stop: Scalar,
        dt: Scalar,
    ) -> PathState:
        """Return the path after one step of the schedule, of length `dt`, from `t` to `stop`."""
        if self.stepper.scheme.event_driven:
            return self._step_by_jumps(system, path, stream, t, stop)
        if self._steps_may_be_cut:
            return self._step_in_pieces(system, path, stream, increments, t, stop, dt)
        return self.stepper.step(system, path, t, stop, dt, self._noise_for_scheme(stream, increments), stream)

    @property
    def _steps_may_be_cut(self) -> bool:
        return bool(self.equations.breaks) or self.equations.has_further_stops

    def _noise_for_scheme(self, stream: Stream, increments: Increments) -> Stream | Noise:
        return stream if self.stepper.counts else increments.for_scheme()

    def _step_in_pieces(
        self,
        system: System,
        path: PathState,
        stream: Stream,
        increments: Increments,
        start: Scalar,
        end: Scalar,
        dt: Scalar,
    ) -> PathState:
        """Take a step that is cut at the path's own events and switches. It keeps the uncut step's Brownian path."""

        def take_piece(loop: _PieceLoop) -> _PieceLoop:
            stop = self.stepper.next_stop(system, loop.path, loop.t, end, self.differentiable)
            active = loop.t < end  # a path that has arrived waits for those that run beside it
            length_left = jnp.where(active & (loop.t > start), end - loop.t, dt)
            length = jnp.where(stop < end, stop - loop.t, length_left)
            left = loop.increments_left

            def split() -> tuple[Increments, Increments]:
                fresh = self.brownian.unit_increments(stream._replace(round=loop.round + 1))
                return split_increments(left, fresh, length.astype(self.dtype), length_left.astype(self.dtype))

            used, still_left = seldom(stop < end, split, (left, left))
            piece_stream = stream._replace(round=loop.round)
            noise = self._noise_for_scheme(piece_stream, used)
            moved = self.stepper.step(system, loop.path, loop.t, stop, length, noise, piece_stream)
            return _PieceLoop(stop, _where(active, moved, loop.path), still_left, loop.round + 1)

        def unfinished(loop: _PieceLoop) -> jax.Array:
            return in_any_lane(loop.t < end)

        first = _PieceLoop(start, path, increments, jnp.zeros((), u32))
        if not self.bounded:
            return lax.while_loop(unfinished, take_piece, first).path
        most = _MOST_PIECES if self.equations.has_further_stops else len(self.equations.breaks) + 1
        base = min(most, _PIECES_PER_LEVEL)
        last = while_loop(unfinished, take_piece, first, max_steps=most, kind="bounded", base=base)
        # A path that needed more pieces than that has failed.
        return last.path._replace(failure=jnp.where(last.t < end, jnp.nan, last.path.failure))

    def _step_by_jumps(self, system: System, path: PathState, stream: Stream, start: Scalar, end: Scalar) -> PathState:
        """Take every jump of an event-driven scheme up to `end`, however many there are."""
        stepper = self.stepper

        def take_jump(loop: _JumpLoop) -> _JumpLoop:
            stop = loop.next_stop
            jump_stream = stream._replace(round=loop.round)
            reached, moved, horizon = stepper.jump(system, loop.path, loop.t, stop, loop.horizon, jump_stream)
            if loop.path.conditions_held:
                # A path that has arrived jumps from `end` to `end`, which only an event's condition could notice.
                moved = _where(loop.t < end, moved, loop.path)
            if self._steps_may_be_cut:
                # The next stop is sought again only once it is reached, or an event has changed what it depends on.
                inputs = zip(stepper.switch_inputs(system, loop.path), stepper.switch_inputs(system, moved))
                changed = [(before != after).any() for before, after in inputs]
                outdated = reduce(jnp.logical_or, changed, reached >= stop) & (reached < end)
                stop = seldom(outdated, lambda: stepper.next_stop(system, moved, reached, end), stop)
            return _JumpLoop(reached, stop, horizon, moved, loop.round + 1)

        first = _JumpLoop(start, stepper.next_stop(system, path, start, end), end - start, path, jnp.zeros((), u32))
        last = lax.while_loop(lambda loop: in_any_lane(loop.t < end), take_jump, first)
        return last.path._replace(failure=last.path.failure + 0 * last.t)  # a time that is not finite fails the path


def _where(condition: jax.Array, if_true: PathState, if_false: PathState) -> PathState:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
