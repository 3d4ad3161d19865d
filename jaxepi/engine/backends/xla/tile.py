"""A tile of paths and points, stepping together: the loops that drive a `Stepper` under `vmap`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.dynamics import Scalar, State, System
from jaxepi.dynamics.past import Lagged, Past
from jaxepi.dynamics.system import constant_values
from jaxepi.engine.kernel.brownian import Brownian, Increments, cut
from jaxepi.engine.kernel.random import Stream, u32
from jaxepi.engine.kernel.step import FAILED, Path, Stepper
from jaxepi.engine.planning.layout import Layout
from jaxepi.model.expression import find
from jaxepi.model.inputs import Series
from jaxepi.schemes import SSA

_JUMPS_A_TEST = 8  # asking whether all paths have arrived costs about as much as a jump


@dataclass(frozen=True)
class Program:
    """All that decides a tile's compiled code."""

    stepper: Stepper
    layout: Layout
    dtype: str
    depth: int = 0  # of the delay buffers
    antithetic: bool = False
    refined: bool = False  # whether a step can span several steps of the Brownian path
    differentiable: bool = False  # whether loops must have a fixed length


class Data(NamedTuple):
    """The numbers that a tile runs on. Others reuse the compiled code."""

    shared: Mapping[str, Any]
    swept: Mapping[str, Any]  # with the tile's points first
    series: Mapping[str, Series]
    key: Any
    first_path: Any
    paths: Any  # how many of the tile's are wanted
    rows: Any  # of the delay buffers that are needed


class Carry(NamedTuple):
    path: Path
    past: Past | None
    t: Scalar
    step: jax.Array  # of the Brownian path


class By(NamedTuple):
    """An argument, and its axis over the points and over the paths (None if it has none)."""

    value: Any
    points: int | None = None
    paths: int | None = None


def by_point(value: Any) -> By:
    return By(value, 0, None)


def by_path(value: Any) -> By:
    return By(value, None, 0)


def by_lane(value: Any) -> By:
    return By(value, 0, 0)


class Tile:
    """A program and its data, while being traced."""

    def __init__(self, program: Program, data: Data) -> None:
        self.program, self.data, self.stepper = program, data, program.stepper
        equations, scheme, dtype = self.stepper.equations, self.stepper.scheme, jnp.dtype(program.dtype)
        self.brownian = Brownian(equations, dtype, scheme.splits_noise, program.antithetic)
        paths = data.first_path + jnp.arange(program.layout.paths, dtype=u32)
        self.stream = Stream(data.key, paths, data.paths > 0)

        # Constants that the sweep does not touch stay single numbers.
        self.swept = [c for c in equations.constants if any(p.value in data.swept for p in find("parameter", [c]))]
        shared = [expr for expr in equations.constants if expr not in self.swept]
        known = dict(zip(shared, constant_values(shared, data.shared, dtype)))
        self.system = System(equations, dtype, known, data.series)
        self.swept_values = jax.vmap(
            lambda own: constant_values(self.swept, {**data.shared, **own}, dtype), axis_size=program.layout.points
        )(data.swept)

    def each(self, function: Callable[..., Any], lagged: Sequence[Lagged], *args: By) -> Any:
        """`function(system, *args)` in every lane."""

        def one(constants: Any, own: Sequence[Lagged], *values: Any) -> Any:
            system = self.system.knowing(dict(zip(self.swept, constants)))
            return function(replace(system, lagged=dict(zip(system.equations.delays, own))), *values)

        args = (by_point(self.swept_values), by_lane(lagged), *args)
        layout = self.program.layout
        axes = [([arg.paths for arg in args], layout.paths), ([arg.points for arg in args], layout.points)]
        for in_axes, size in reversed(axes) if layout.points_last else axes:
            one = _mapped(one, in_axes, size)
        return one(*(arg.value for arg in args))

    def start(self) -> Carry:
        path = self.each(self.stepper.start, ())
        delayed = self._delayed(path)
        past = Past.empty(delayed, self.program.depth, self.data.rows) if delayed else None
        return Carry(path, past, jnp.zeros(()), jnp.zeros((), u32))

    def step(self, carry: Carry, stop: Scalar, dt: Scalar, parts: jax.Array) -> Carry:
        """One step of the schedule, to `stop`."""
        path, past, t, step = carry
        past = past and past.record(t, self._delayed(path))
        lagged, stream = self._lagged(carry._replace(past=past), stop), self.stream._replace(step=step)
        if isinstance(self.stepper.scheme, SSA):
            path = self._jumps(path, t, stop, stream)
        elif self.stepper.equations.breaks:
            path = self._pieces(path, lagged, t, stop, dt, stream, self._increments(stream, dt, parts))
        else:

            def move(system: System, path: Path, increments: Increments, own: jax.Array) -> Path:
                return self.stepper.step(system, path, t, stop, dt, self._noise(increments, stream, own))

            path = self.each(
                move, lagged, by_lane(path), by_path(self._increments(stream, dt, parts)), by_path(stream.paths)
            )
        return Carry(path, past, stop, step + parts.astype(u32))

    def read(self, carry: Carry) -> tuple[list[jax.Array], jax.Array]:
        """Each variable over (*lanes, stratum), and each path's marks so far."""
        values, marks = self.each(self.stepper.read, self._lagged(carry, carry.t), by_lane(carry.path), By(carry.t))
        return [value.reshape(*marks.shape, -1) for value in values], marks

    def after_save(self, carry: Carry, saved: jax.Array) -> Carry:
        return carry._replace(path=self.stepper.after_save(carry.path, saved))

    def outcomes(self, carry: Carry) -> list[jax.Array]:
        values = self.each(self.stepper.outcomes, self._lagged(carry, carry.t), by_lane(carry.path), By(carry.t))
        return [value[..., None] for value in values]

    def _delayed(self, path: Path) -> dict[int, jax.Array]:
        return {delay.value: path.x[delay.value] for delay in self.stepper.equations.delays}

    def _lagged(self, carry: Carry, stop: Scalar) -> Sequence[Lagged]:
        """What each delay() looks back at from now until `stop`."""
        if (past := carry.past) is None:
            return ()
        t, stop = carry.t.astype(self.system.dtype), stop.astype(self.system.dtype)

        def look_back(system: System, rings: Any, x: State) -> list[Lagged]:
            own, value = past._replace(rings=rings), system.at(t, x)
            return [Lagged.of(own, d.value, value(d.args[0]), t, stop, x[d.value]) for d in system.equations.delays]

        return self.each(look_back, (), By(past.rings, 1, 1), by_lane(carry.path.x))

    def _increments(self, stream: Stream, dt: Scalar, parts: jax.Array) -> Increments:
        if self.program.refined:
            return self.brownian.summed(stream, dt, parts)
        if self.program.layout.points == 1:
            return self.brownian.over(stream, dt)
        return stream.once(lambda: self.brownian.over(stream, dt))  # widened and scaled once for all points

    def _noise(self, increments: Increments, stream: Stream, own: jax.Array) -> Any:
        return stream._replace(paths=own) if self.stepper.counts else increments.for_scheme()

    def _pieces(
        self,
        path: Path,
        lagged: Sequence[Lagged],
        t: Scalar,
        end: Scalar,
        dt: Scalar,
        stream: Stream,
        whole: Increments,
    ) -> Path:
        """A step cut at each point's own breaks. All points keep the Brownian path of the uncut steps."""

        def next_stop(constants: Any, now: Scalar) -> Scalar:
            return self.stepper.next_stop(self.system.knowing(dict(zip(self.swept, constants))), now, end)

        def piece(loop: Any) -> Any:
            now, path, rest, turn = loop
            stops, later = jax.vmap(next_stop)(self.swept_values, now), stream._replace(round=turn)
            fresh = self.brownian.standard(stream._replace(always=(stops < end).any(), round=turn + 1))

            def move(system: System, now: Scalar, stop: Scalar, path: Path, rest: Any, fresh: Any, own: Any) -> Any:
                active = now < end
                span = jnp.where(active & (now > t), end - now, dt)
                length = jnp.where(stop < end, stop - now, span)
                used, rest = cut(rest, fresh, length.astype(system.dtype), span.astype(system.dtype))
                moved = self.stepper.step(system, path, now, stop, length, self._noise(used, later, own))
                return _choose(active, moved, path), rest

            args = (
                by_point(now),
                by_point(stops),
                by_lane(path),
                by_lane(rest),
                by_path(fresh),
                by_path(stream.paths),
            )
            return stops, *self.each(move, lagged, *args), turn + 1

        def unfinished(loop: Any) -> jax.Array:
            return (loop[0] < end).any()

        rest = self.each(lambda _, increments: increments, (), by_path(whole))
        loop = jnp.full(self.program.layout.points, t), path, rest, jnp.zeros((), u32)
        if not self.program.differentiable:
            return lax.while_loop(unfinished, piece, loop)[1]

        def if_needed(_: jax.Array, loop: Any) -> Any:
            return lax.cond(unfinished(loop), piece, lambda same: same, loop)

        return lax.fori_loop(0, len(self.stepper.equations.breaks) + 1, if_needed, loop)[1]

    def _jumps(self, path: Path, t: Scalar, end: Scalar, stream: Stream) -> Path:
        """Every path's events up to `end`, however many there are."""

        def move(system: System, now: Scalar, path: Path, wait: Scalar, choice: Scalar) -> tuple[Scalar, Path]:
            reached, moved = self.stepper.jump(
                system, path, now, self.stepper.next_stop(system, now, end), wait, choice
            )
            # A path that has arrived jumps from `end` to `end`, which only an event could notice.
            return reached, _choose(now < end, moved, path) if path.holding else moved

        def jump(turn: jax.Array, lanes: tuple[Scalar, Path]) -> tuple[Scalar, Path]:
            draws = map(by_path, stream._replace(round=turn).wait_and_choice())
            return self.each(move, (), *map(by_lane, lanes), *draws)

        def several(loop: Any) -> Any:
            turn, lanes = loop
            return turn + _JUMPS_A_TEST, lax.fori_loop(turn, turn + _JUMPS_A_TEST, jump, lanes)

        start = jnp.zeros((), u32), (jnp.full(path.marks.shape, t), path)
        _, (now, path) = lax.while_loop(lambda loop: (loop[1][0] < end).any(), several, start)
        return path._replace(marks=jnp.where(jnp.isnan(now), path.marks | FAILED, path.marks))


def _mapped(function: Callable[..., Any], in_axes: Sequence[int | None], size: int) -> Callable[..., Any]:
    """`vmap`, which for an axis of length 1 would only double the time spent tracing."""
    if size > 1:
        return jax.vmap(function, in_axes, axis_size=size)

    def only(value: Any, axis: int | None) -> Any:
        return value if axis is None else jax.tree.map(lambda array: lax.squeeze(array, [axis]), value)

    return lambda *args: jax.tree.map(lambda array: lax.expand_dims(array, [0]), function(*map(only, args, in_axes)))


def _choose(first: jax.Array, a: Path, b: Path) -> Path:
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)
