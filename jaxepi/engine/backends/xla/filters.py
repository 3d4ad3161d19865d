"""Particle filters under XLA. The paths stay on the device, and only each row's figures come back."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.aliases import Numeric, PyTree
from jaxepi.engine.backends.base import Kernel, Worker
from jaxepi.engine.backends.filters import FilterCall, Filtered, FilterTile, Swarm
from jaxepi.engine.backends.xla.cpu import compiler_options
from jaxepi.engine.backends.xla.tile import Tile, TileState
from jaxepi.engine.kernel.particles import resample
from jaxepi.engine.kernel.path import FAILED
from jaxepi.engine.kernel.program import Stretch, TileData
from jaxepi.engine.kernel.random import Stream, u32

_lock = threading.Lock()


class _Shape(NamedTuple):
    """All that decides the compiled code."""

    kernel: Kernel
    steps: int | None  # on an accelerator, the number to which every stretch is padded
    filters: int
    particles: int  # in each

    def tile(self, data: TileData) -> Tile:
        return Tile(self.kernel.program, self.kernel.layout, data, on_cpu=self.steps is None)


class _Particles(NamedTuple):
    """All that the filters carry from stretch to stretch."""

    state: TileState
    drawn: Mapping[str, Numeric]
    swarm: Swarm | None
    is_resampled: jax.Array  # whether the last stretch ended at a row, so that the swarm takes a step


class _Functions(NamedTuple):
    """The functions of one shape of tile, under `jax.jit`."""

    start: Callable[..., TileState]
    advance: Callable[..., tuple[_Particles, Filtered]]
    outcomes: Callable[..., jax.Array]


class XlaFilters:
    """A `FilterRun` under XLA."""

    def __init__(self, kernel: Kernel, steps: int | None, data: TileData, tile: FilterTile, worker: Worker) -> None:
        self._device, self._paths = worker.device, tile.filters * tile.particles
        with _lock:
            self._functions = _jitted(_Shape(kernel, steps, tile.filters, tile.particles))
        self._data = self._on_device(jax.device_put, data)
        state = self._on_device(self._functions.start, self._data)
        self._particles = _Particles(state, self._data.drawn, tile.swarm, self._on_device(jnp.array, False))

    def advance(self, call: FilterCall, drawn: Mapping[str, np.ndarray] | None) -> Filtered:
        particles = self._particles._replace(drawn=drawn or self._particles.drawn)
        self._particles, filtered = self._on_device(self._functions.advance, self._data, particles, call)
        return jax.tree.map(np.asarray, filtered)

    def outcomes(self) -> np.ndarray:
        return np.asarray(self._on_device(self._functions.outcomes, self._data, self._particles))[:, : self._paths]

    def points(self) -> np.ndarray:
        assert self._particles.swarm is not None
        return np.asarray(self._particles.swarm.points)[: self._paths]

    def _on_device(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        with jax.enable_x64(True), jax.default_device(self._device):
            return function(*arguments)


@lru_cache(maxsize=32)
def _jitted(shape: _Shape) -> _Functions:
    options = compiler_options() if shape.steps is None else {}
    functions = (lambda data: shape.tile(data).start()), partial(_advance, shape), partial(_outcomes, shape)
    return _Functions(*(jax.jit(function, compiler_options=options) for function in functions))


def _advance(shape: _Shape, data: TileData, particles: _Particles, call: FilterCall) -> tuple[_Particles, Filtered]:
    """Take the filters through the stretches of a call."""
    kernel, steps, filters, count = shape
    filtering, paths = kernel.program.filtering, filters * count
    assert filtering is not None

    def take_stretch(row: jax.Array, particles: _Particles) -> tuple[_Particles, Filtered]:
        stretch = Stretch(*call.table[row])
        particles = _after_walk(kernel, data, particles, stretch)
        tile = shape.tile(data._replace(drawn=particles.drawn))
        state = tile.through_stretch(particles.state, stretch, steps)
        variables, flags = jax.tree.map(lambda array: array[0, :paths], tile.read(state))
        log_weight = partial(filtering.log_weight, row=call.observed[row], branching=False)
        log_weights = jnp.where(stretch.saved > 0, jax.vmap(log_weight)(variables, flags), 0).reshape(filters, count)
        resampled = jax.vmap(resample)(log_weights, call.offsets[row], jnp.arange(0, paths, count, dtype=np.int32))
        ancestors = resampled.ancestors.ravel()

        is_resampled = (stretch.saved > 0) | (particles.is_resampled & (stretch.steps == 0))
        particles = particles._replace(state=tile.after_stop(state, stretch), is_resampled=is_resampled)
        if count > 1:  # equal weights leave every path where it is
            particles = _from_ancestors(particles, jnp.resize(ancestors, (kernel.layout.paths,)))
        if not kernel.with_values:
            return particles, Filtered(resampled.loglik, resampled.ess, None, None)
        values = jnp.where(flags & FAILED == 0, jnp.stack(variables).swapaxes(1, 2), np.nan)
        return particles, Filtered(resampled.loglik, resampled.ess, values, ancestors)

    if steps:  # an accelerator's loops have static lengths
        return lax.scan(lambda particles, row: take_stretch(row, particles), particles, jnp.arange(kernel.rows))

    def take_and_record(row: jax.Array, loop: tuple[_Particles, Filtered]) -> tuple[_Particles, Filtered]:
        particles, found = take_stretch(row, loop[0])
        return particles, jax.tree.map(lambda rows, new: rows.at[row].set(new), loop[1], found)

    _, one_row = jax.eval_shape(take_stretch, call.stretches, particles)
    blank = jax.tree.map(lambda array: jnp.zeros((kernel.rows, *array.shape), array.dtype), one_row)
    return lax.fori_loop(0, call.stretches, take_and_record, (particles, blank))


def _after_walk(kernel: Kernel, data: TileData, particles: _Particles, stretch: Stretch) -> _Particles:
    """Return the particles as a stretch begins: with their points moved, if they have some and were just resampled."""
    filtering, swarm = kernel.program.filtering, particles.swarm
    if filtering is None or swarm is None:
        return particles

    def walk(path: jax.Array, point: jax.Array, sds: jax.Array, drawn: Mapping[str, jax.Array]) -> PyTree:
        return filtering.walked(Stream(data.key, path, particles.state.brownian_step), point, sds, drawn)

    paths = data.first_path + jnp.arange(kernel.layout.paths, dtype=u32)
    sds = jnp.where(particles.is_resampled & (stretch.steps > 0), swarm.sds, 0)
    points, drawn = jax.vmap(walk)(paths, swarm.points, sds, particles.drawn)
    return particles._replace(drawn=drawn, swarm=swarm._replace(points=points))


def _from_ancestors(particles: _Particles, ancestors: jax.Array) -> _Particles:
    """Return the particles with the state, the past and the point of each one's ancestor."""

    def take(tree: PyTree, path_axis: int) -> PyTree:
        return jax.tree.map(lambda array: array.take(ancestors, path_axis, mode="clip"), tree)

    state, swarm = particles.state, particles.swarm
    if state.past is not None:
        state = state._replace(past=state.past._replace(rings=take(state.past.rings, 2)))  # over (row, point, path)
    if swarm is not None:
        swarm = swarm._replace(points=take(swarm.points, 0))
    return particles._replace(state=state._replace(paths=take(state.paths, 1)), swarm=swarm)


def _outcomes(shape: _Shape, data: TileData, particles: _Particles) -> jax.Array:
    tile = shape.tile(data._replace(drawn=particles.drawn))
    _, flags = tile.read(particles.state)
    return jnp.where(flags & FAILED == 0, jnp.stack(tile.outcomes(particles.state))[:, 0, :, 0], np.nan)
