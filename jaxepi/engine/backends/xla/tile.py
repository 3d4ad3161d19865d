"""A tile of paths and sweep points that step together: a `Program`, which is written for one path, under `vmap`.

Each pair of a point and a path is a lane. An array with a value in every lane is over (point, path, ...), or over
(path, point, ...) if the layout has the points last.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.aliases import PyTree
from jaxepi.dynamics import Noise, Scalar, State, System
from jaxepi.dynamics.past import Lagged, Past
from jaxepi.engine.backends.base import Layout
from jaxepi.engine.backends.xla.cpu import StoredStream
from jaxepi.engine.kernel.brownian import Increments
from jaxepi.engine.kernel.path import PathState
from jaxepi.engine.kernel.program import Program, Stretch, TileData
from jaxepi.engine.kernel.random import Stream, u32
from jaxepi.engine.kernel.sobol import Outline
from jaxepi.model.expressions.graph import T_START

_Result = TypeVar("_Result")


class TileState(NamedTuple):
    """All that a tile carries from step to step.

    Attributes:
        paths: The state of every lane.
        past: The delay buffers, with the lanes after their first axis. None without delays.
        outline_sums: Each path's `Outline.sums`, for each group of Wiener processes. Empty without Sobol points.
        running_sums: How far along its outline each path has come. Empty without Sobol points.
        t: The time.
        brownian_step: The number of the next step of the Brownian path.
    """

    paths: PathState
    past: Past | None
    outline_sums: Sequence[jax.Array]
    running_sums: Noise
    t: Scalar
    brownian_step: jax.Array


class _Mapped(NamedTuple):
    """An argument for `vmap`, and the axes on which it varies by point and by path. None means that it does not.

    Where it has both, each is counted as if the other were not there.
    """

    value: PyTree
    point_axis: int | None = None
    path_axis: int | None = None


def _by_point(value: PyTree) -> _Mapped:
    return _Mapped(value, point_axis=0)


def _by_path(value: PyTree) -> _Mapped:
    return _Mapped(value, path_axis=0)


def _by_lane(value: PyTree) -> _Mapped:
    return _Mapped(value, point_axis=0, path_axis=0)


class Tile:
    """A program together with the numbers of one tile. It lives only while JAX traces a function."""

    def __init__(self, program: Program, layout: Layout, data: TileData, on_cpu: bool = False) -> None:
        self.program = program
        self.layout = layout
        self.data = data
        self._stepper = program.stepper
        path_numbers = data.first_path + jnp.arange(layout.paths, dtype=u32)
        stream_type = StoredStream if on_cpu else Stream
        self._stream = stream_type(data.key, path_numbers, averaged=data.averaged)
        self._shared_constants = program.shared_constants(data.shared)
        self._own_constants = self._constants_by_point_or_lane()
        self._t_start = jnp.asarray(data.shared[T_START.value], float)

    def start(self) -> TileState:
        """Return the tile's state at the start of the run."""

        def start_path(system: System, path_number: jax.Array) -> PathState:
            return self._stepper.start(system, self._stream._replace(paths=path_number))

        def outline_path(path_number: jax.Array) -> tuple[list[jax.Array], Noise]:
            return self.program.outline(self._stream._replace(paths=path_number), self.data.components)

        paths = self._with_each_system(start_path, (), _by_path(self._stream.paths))
        past = self._empty_past(paths)
        outline_sums, running_sums = jax.vmap(outline_path, out_axes=(1, 0))(self._stream.paths)
        return TileState(paths, past, outline_sums, running_sums, self._t_start, jnp.zeros((), u32))

    def step(
        self, state: TileState, stop: Scalar, dt: Scalar, parts: jax.Array, wanted: jax.Array | None = None
    ) -> TileState:
        """Return the state after one step of the schedule, which ends at `stop` and covers `parts` Brownian steps.

        A step that is not `wanted` only pads a loop of static length, and changes nothing.
        """
        stream = self._stream._replace(step=state.brownian_step)

        def step_path(system: System, path: PathState, increments: Increments, path_number: jax.Array) -> PathState:
            return self.program.step(system, path, stream._replace(paths=path_number), increments, state.t, stop, dt)

        past = state.past
        if past is not None:
            past = _with_record(past, state.t - self._t_start, self.program.delayed(state.paths))
        lagged = self._look_back(state._replace(past=past), stop)
        outlines = [Outline(sums, group.steps) for sums, group in zip(state.outline_sums, self.data.components)]
        increments, running_sums = self.program.increments(stream, outlines, state.running_sums, dt, parts)
        paths = self._with_each_system(
            step_path, lagged, _by_lane(state.paths), _by_path(increments), _by_path(stream.paths)
        )

        # The delay buffers and the outlines are left out of the choice below, which would copy them.
        after = TileState(paths, None, (), running_sums, stop, state.brownian_step + parts.astype(u32))
        if wanted is not None:
            after = jax.tree.map(partial(jnp.where, wanted), after, state._replace(past=None, outline_sums=()))
            if past is not None and state.past is not None:
                # An unwanted record may stay in its row, as it has only replaced one too old to be read.
                past = past._replace(newest=jnp.where(wanted, past.newest, state.past.newest))
        return after._replace(past=past, outline_sums=state.outline_sums)

    def through_stretch(self, state: TileState, stretch: Stretch, padded_steps: int | None = None) -> TileState:
        """Return the state at the end of a stretch. With `padded_steps`, the loop has that static length."""
        steps, parts = stretch.steps.astype(int), stretch.parts.astype(int)

        def take_step(k: jax.Array, state: TileState) -> TileState:
            return self.step(state, stretch.end_of(k), stretch.dt, parts, k < steps if padded_steps else None)

        return lax.fori_loop(0, padded_steps or steps, take_step, state)

    def read(self, state: TileState) -> tuple[list[jax.Array], jax.Array]:
        """Return each variable over the lanes and then the strata, and each lane's flags so far."""

        def read_path(system: System, path: PathState, path_number: jax.Array) -> tuple[list[jax.Array], jax.Array]:
            stream = self._stream._replace(paths=path_number, step=state.brownian_step)
            return self._stepper.read(system, path, state.t, stream)

        lagged = self._look_back(state, state.t)
        values, flags = self._with_each_system(read_path, lagged, _by_lane(state.paths), _by_path(self._stream.paths))
        return [value.reshape(*flags.shape, -1) for value in values], flags

    def after_stop(self, state: TileState, stretch: Stretch) -> TileState:
        """Return the state with its counts brought up to date, once any save at the end of `stretch` has been read."""
        saved = stretch.saved > 0

        def mark_path(system: System, path: PathState, path_number: jax.Array) -> PathState:
            stream = self._stream._replace(paths=path_number, step=state.brownian_step)
            return self._stepper.after_marks(system, path, state.t, stream, stretch.marks, saved)

        paths = state.paths
        if self._stepper.outputs.clocks:
            lagged = self._look_back(state, state.t)
            paths = self._with_each_system(mark_path, lagged, _by_lane(paths), _by_path(self._stream.paths))
        return state._replace(paths=self._stepper.after_save(paths, saved))

    def outcomes(self, state: TileState) -> list[jax.Array]:
        """Return each outcome of paths that end here, over the lanes and then a single stratum."""
        lagged = self._look_back(state, state.t)
        values = self._with_each_system(self._stepper.outcomes, lagged, _by_lane(state.paths), _Mapped(state.t))
        return [value[..., None] for value in values]

    def _constants_by_point_or_lane(self) -> _Mapped:
        """Return the constants that read swept or drawn values. Without draws, a point's paths share them."""
        data = self.data

        def constants(swept: Mapping[str, jax.Array], drawn: Mapping[str, jax.Array]) -> list[jax.Array]:
            return self.program.own_constants(data.shared, {**swept, **drawn})

        if data.drawn:
            return _by_lane(self._in_each_lane(constants, _by_point(data.swept), _by_path(data.drawn)))
        at_each_point = jax.vmap(lambda swept: constants(swept, {}), axis_size=self.layout.points)
        return _by_point(at_each_point(data.swept))

    def _empty_past(self, paths: PathState) -> Past | None:
        """Return delay buffers of zeros, or None if the model has no delays."""
        delayed = self.program.delayed(paths)
        if not delayed:
            return None
        record = jnp.zeros((), self.program.dtype), delayed
        times, rings = jax.tree.map(lambda value: jnp.zeros((self.program.depth, *value.shape), value.dtype), record)
        return Past(times, rings, jnp.zeros_like(self.data.rows), self.data.rows)

    def _look_back(self, state: TileState, stop: Scalar) -> Sequence[Lagged]:
        """Return what each delay() sees in every lane, from the state's time until `stop`."""
        past = state.past
        if past is None:
            return ()

        def look_back(system: System, rings: dict[int, jax.Array], x: State) -> list[Lagged]:
            return self.program.look_back(system, past._replace(rings=rings), x, state.t, stop)

        rings = _Mapped(past.rings, point_axis=1, path_axis=1)
        return self._with_each_system(look_back, (), rings, _by_lane(state.paths.x))

    def _with_each_system(self, function: Callable[..., _Result], lagged: Sequence[Lagged], *args: _Mapped) -> _Result:
        """Return `function(system, *args)` in every lane, where `system` has that lane's constants and past."""

        def in_lane(own_constants: Sequence[jax.Array], lagged: Sequence[Lagged], *values: PyTree) -> _Result:
            system = self.program.system(self.data.series, self._shared_constants, own_constants, lagged)
            return function(system, *values)

        return self._in_each_lane(in_lane, self._own_constants, _by_lane(lagged), *args)

    def _in_each_lane(self, function: Callable[..., _Result], *args: _Mapped) -> _Result:
        """Return `function(*args)` in every lane."""
        over_paths = partial(_vmap, in_axes=[arg.path_axis for arg in args], size=self.layout.paths)
        over_points = partial(_vmap, in_axes=[arg.point_axis for arg in args], size=self.layout.points)
        if self.layout.points_last:
            mapped = over_paths(over_points(function))
        else:
            mapped = over_points(over_paths(function))
        return mapped(*(arg.value for arg in args))


def _with_record(past: Past, elapsed: Scalar, compartments: dict[int, jax.Array]) -> Past:
    """Return the delay buffers with the present written over their oldest row."""
    row = past.next_row()

    def write(ring: jax.Array, value: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(ring, value.astype(ring.dtype), row, 0)

    return Past(write(past.times, elapsed), jax.tree.map(write, past.rings, compartments), row, past.rows)


def _vmap(function: Callable[..., PyTree], in_axes: Sequence[int | None], size: int) -> Callable[..., PyTree]:
    """Return `jax.vmap(function)`, or for an axis of length 1 an equivalent that takes half the time to trace."""
    if size > 1:
        return jax.vmap(function, in_axes, axis_size=size)

    def without_axis(value: PyTree, axis: int | None) -> PyTree:
        if axis is None:
            return value
        return jax.tree.map(lambda array: lax.squeeze(array, [axis]), value)

    def call_once(*args: PyTree) -> PyTree:
        result = function(*map(without_axis, args, in_axes))
        return jax.tree.map(lambda array: lax.expand_dims(array, [0]), result)

    return call_once
