"""Particle filters on the native back end.

A call is a list of tasks, in turns. In each turn some tasks take slices of the paths to the next row of the data and
weight them, and then one for each filter resamples it. Threads share the tasks, and which takes which changes no bit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from jaxepi.engine.backends.base import Kernel, Worker
from jaxepi.engine.backends.filters import FilterCall, Filtered, FilterTile
from jaxepi.engine.backends.native.arguments import FilterArguments
from jaxepi.engine.backends.native.buffers import Buffers, aligned_array, pack_rows
from jaxepi.engine.backends.native.function import compile_native
from jaxepi.engine.backends.native.tasks import addresses_of, run_tasks, task_list
from jaxepi.engine.backends.native.translated import TranslatedLoop
from jaxepi.engine.kernel.particles import resample, resampling_arguments
from jaxepi.engine.kernel.program import Stretch, TileData

_SLICES_PER_THREAD = 4  # some paths cost more than others, and the threads should end a turn together
_FEWEST_VECTORS = 4  # in a slice


class NativeFilters:
    """A `FilterRun` on the native back end."""

    def __init__(self, kernel: Kernel, loop: TranslatedLoop, data: TileData, tile: FilterTile, worker: Worker) -> None:
        self._loop, self._tile, self._worker, self._with_values = loop, tile, worker, kernel.with_values
        self._paths = tile.filters * tile.particles
        self._buffers = buffers = Buffers(kernel, loop.vectorisation, loop.state_sizes, data, kernel.rows)
        vectors = math.ceil(self._paths / buffers.lanes)
        slices = min(_SLICES_PER_THREAD * worker.threads, math.ceil(vectors / _FEWEST_VECTORS))
        self._slice_ends = np.arange(slices + 1) * vectors // slices
        buffers.allocate_heaps(slices, loop.heap_size)

        # Each resampling copies the paths from one of two buffers to the other.
        self._carries = [buffers.carry, aligned_array(buffers.carry.shape, np.uint8)]
        self._swarms = np.zeros((3, 0))  # and after those two, the standard deviations of the walk
        if tile.swarm:
            self._swarms = np.zeros((3, vectors, tile.swarm.points.shape[1], buffers.lanes))
            for in_lanes, array in zip(self._swarms[::2], tile.swarm):
                in_lanes.swapaxes(1, 2).flat[: array[: self._paths].size] = array[: self._paths]
        self._copies = 0
        self._brownian_steps = 0
        self._has_begun = False
        self._last_ancestors: np.ndarray | None = None  # that have not been copied from yet

        # Rows that nobody reads afterwards share their memory, so that it stays in the cache.
        self._log_weights = _rows(kernel.rows, buffers.padded_paths, np.float64, shared=tile.particles > 1)
        self._ancestors = _rows(kernel.rows, buffers.padded_paths, np.int32, shared=not kernel.with_values)
        self._logliks, self._ess = np.ones((2, kernel.rows, tile.filters))
        self._first_paths = np.arange(0, self._paths, tile.particles, dtype=np.int32)
        if tile.particles > 1:
            self._resample = compile_native(resample, *resampling_arguments(tile.particles))
            self._heaps = aligned_array((tile.filters, self._resample.heap_size), np.uint8)

    def advance(self, call: FilterCall, drawn: Mapping[str, np.ndarray] | None) -> Filtered:
        if drawn:
            self._buffers.drawn = pack_rows(drawn)
        is_resampled = (Stretch(*call.table[: call.stretches].T).saved > 0) & (self._tile.particles > 1)
        last_stretches = np.append(np.flatnonzero(is_resampled[:-1]), call.stretches - 1)  # of each turn
        phases = [(self._loop.function, self._stepping_blocks(call, last_stretches, redrawn=bool(drawn)))]
        if self._tile.particles > 1:
            phases.append((self._resample.code, self._resampling_blocks(call, last_stretches)))
        tasks = task_list(phases)
        if self._tile.particles > 1 and not is_resampled[-1]:
            tasks = tasks[: -self._tile.filters]
        run_tasks(tasks, self._worker, (self, call, phases))

        self._last_ancestors = self._ancestors[call.stretches - 1] if is_resampled[-1] else None
        logliks, ancestors = self._logliks, self._ancestors[:, : self._paths]
        if self._tile.particles == 1:
            logliks, ancestors = (
                self._log_weights[:, : self._paths],
                np.broadcast_to(self._first_paths, ancestors.shape),
            )
        if not self._with_values:
            return Filtered(logliks, self._ess, None, None)
        return Filtered(logliks, self._ess, self._buffers.saves.values[..., 0, : self._paths], ancestors)

    def outcomes(self) -> np.ndarray:
        return self._buffers.outcomes.values[0, :, 0, 0][:, self._pending_order]

    def points(self) -> np.ndarray:
        in_lanes = self._swarms[self._copies % 2]
        return in_lanes.swapaxes(1, 2).reshape(-1, in_lanes.shape[1])[self._pending_order]

    @property
    def _pending_order(self) -> np.ndarray:
        """The path whose state each path has, once the last resampling takes effect."""
        return np.arange(self._paths) if self._last_ancestors is None else self._last_ancestors[: self._paths]

    def _stepping_blocks(self, call: FilterCall, last_stretches: np.ndarray, redrawn: bool) -> np.ndarray:
        """Return the loop's arguments over (turn, slice, argument), and move the counters past this call."""
        buffers, turns = self._buffers, np.arange(len(last_stretches))
        first_stretches = np.append(0, last_stretches[:-1] + 1)
        stretches = Stretch(*call.table[: call.stretches].T)
        brownian_steps = self._brownian_steps + np.append(0, np.cumsum(stretches.steps * stretches.parts)).astype(int)
        pending = 0 if self._last_ancestors is None else self._last_ancestors.ctypes.data
        ancestors = np.append(pending, addresses_of(self._ancestors, 1)[last_stretches[:-1]])
        copies = self._copies + np.cumsum(ancestors > 0)
        carries, swarms = np.array([own.ctypes.data for own in self._carries]), addresses_of(self._swarms, 1)

        def from_first_stretch(array: np.ndarray) -> np.ndarray:
            return array.ctypes.data + array.strides[0] * first_stretches

        loop_arguments = buffers.arguments(call.table, 0, 0, False, False)._replace(
            start_part=self._slice_ends[:-1, None],
            stop_part=self._slice_ends[1:, None],
            heap=addresses_of(buffers.heaps, 1)[:, None],
            stretches=last_stretches + 1 - first_stretches,
            first_step=brownian_steps[first_stretches],
            is_first_call=(turns == 0) & (not self._has_begun),
            is_last_call=(turns == turns[-1]) & call.is_last,
            carry=carries[copies % 2],
            table=from_first_stretch(call.table),
            save_values=from_first_stretch(buffers.saves.values),
        )
        filter_arguments = FilterArguments(
            ancestors=ancestors,
            redrawn=(turns == 0) & redrawn,
            earlier_carry=carries[1 - copies % 2],
            swarm=swarms[copies % 2],
            earlier_swarm=swarms[1 - copies % 2],
            walk_sds=swarms[2],
            observed=from_first_stretch(call.observed),
            log_weights=from_first_stretch(self._log_weights),
            weights_stride=self._log_weights.strides[0],
        )
        self._copies, self._brownian_steps, self._has_begun = int(copies[-1]), int(brownian_steps[-1]), True
        return _blocks((len(buffers.heaps), len(turns)), *loop_arguments, *filter_arguments).swapaxes(0, 1)

    def _resampling_blocks(self, call: FilterCall, rows: np.ndarray) -> np.ndarray:
        """Return the addresses that `resample` takes, over (turn, filter, argument)."""
        first_paths = self._first_paths.astype(np.int64)
        return _blocks(
            (len(rows), self._tile.filters),
            addresses_of(self._heaps, 1),
            self._log_weights.ctypes.data + self._log_weights.itemsize * first_paths,
            addresses_of(call.offsets, 2)[rows],
            addresses_of(self._first_paths, 1),
            addresses_of(self._ancestors, 1)[rows, None] + self._ancestors.itemsize * first_paths,
            addresses_of(self._logliks, 2)[rows],
            addresses_of(self._ess, 2)[rows],
        )


def _rows(rows: int, length: int, dtype: type, shared: bool) -> np.ndarray:
    """Return zeros over (row, entry). If `shared`, all the rows lie in the same memory."""
    if shared:
        return np.broadcast_to(np.zeros(length, dtype), (rows, length))
    return np.zeros((rows, length), dtype)


def _blocks(shape: tuple[int, int], *arguments: int | np.ndarray) -> np.ndarray:
    """Return the arguments, each broadcast to `shape`, along a further last axis."""
    blocks = np.empty((*shape, len(arguments)), np.int64)
    for position, argument in enumerate(arguments):
        blocks[..., position] = argument
    return blocks
