"""The memory that the native loop reads and writes for one tile."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi.batches import filled
from jaxepi.engine.backends.base import Call, Kernel, Reading, Readings, Resampling
from jaxepi.engine.backends.native.code import ALIGNMENT
from jaxepi.engine.backends.native.loop import PART, Arguments, Shape
from jaxepi.engine.backends.native.memory import Packing
from jaxepi.engine.backends.native.sums import SUMS, pool_parts
from jaxepi.engine.kernel.program import Data

Offsets = dict[int, list[int]]


class Buffers:
    def __init__(
        self, kernel: Kernel, shape: Shape, data: Data, rows: int, record: int, ring_row: int, outline: int
    ) -> None:
        """The last three are the bytes that a vector of lanes keeps between calls."""
        self.kernel, self.shape, self.data, self.rows = kernel, shape, data, int(rows)
        program, lanes = kernel.program, shape.lanes
        along, across = map(int, (data.points, data.paths) if shape.over_points else (data.paths, data.points))
        vectors, self.parts = -(-along // lanes), -(-along // PART)
        self.points, self.paths = kernel.layout.points, int(data.paths)
        if shape.over_points:
            self.points = -(-self.points // lanes) * lanes
        else:
            self.paths = (vectors | 1) * lanes  # rows a power of two apart would fight over a few lines of the cache
        self.tile = (self.paths, self.points) if shape.over_points else (self.points, self.paths)

        size = vectors * across * (record + int(data.rows) * ring_row)
        self.carry = _aligned((size,), np.uint8, np.zeros if program.depth else np.empty)
        self.outlines = _aligned((across if shape.over_points else vectors, outline), np.uint8)
        self.record, self.ring_row, self.redrawn = record, ring_row, False
        self.marks = np.zeros(self.tile, np.int32)
        observations = program.stepper.observations
        self.saves = self._outputs(self.rows, len(observations.variables), math.prod(observations.shape))
        self.outcomes = self._outputs(1, len(observations.outcomes), 1)
        self.shared = Packing.pack((data.shared, data.series, data.components))
        self.swept, self.drawn = (_side_by_side(jax.tree.leaves(varied)) for varied in (data.swept, data.drawn))

    def _outputs(self, rows: int, *cells: int) -> tuple[np.ndarray, np.ndarray]:
        program, parts = self.kernel.program, 1 if self.shape.over_points else self.parts
        sums = np.zeros((parts, rows, 1 + 2 * program.antithetic, *cells, SUMS, self.points))
        values = _aligned((rows * self.kernel.with_values, *cells, *self.tile), program.dtype)
        if self.data.points < self.kernel.layout.points:
            values.fill(np.nan)
        return sums, values

    def heaps(self, threads: int, size: int) -> np.ndarray:
        """For the loops over large arrays."""
        self.heap = _aligned((threads, size), np.uint8)
        return self.heap

    def arguments(self, call: Call, step: int, starts: bool, ends: bool) -> Arguments:
        if not starts:
            self.saves[0].fill(0)
        data = self.data
        arrays = (
            self.carry,
            self.outlines,
            call.table,
            self.shared,
            self.swept,
            self.drawn,
            self.marks,
            *self.saves,
            *self.outcomes,
        )
        return Arguments._make(
            [
                *(0, self.parts, *data.key, data.first_path, data.paths, data.points, data.rows),
                *(int(data.averaged), self.kernel.with_values),
                *(call.rows, step, starts, ends, self.redrawn, self.rows, self.points, self.paths),
                *(array.ctypes.data for array in arrays),
                0,
            ]
        )

    def change(self, change: Resampling | None, in_record: Offsets, in_ring_row: Offsets) -> None:
        self.redrawn = bool(change and change.drawn)
        if change and change.drawn:
            self.drawn = _side_by_side(jax.tree.leaves(change.drawn))
        if not change or change.ancestors is None:
            return
        lanes, rows = self.shape.lanes, self.record + self.ring_row * np.arange(int(self.data.rows))
        stride = self.record + self.ring_row * len(rows)
        vectors = len(self.carry) // stride
        vector, lane = np.divmod(change.ancestors[filled(slice(0, int(self.data.paths)), vectors * lanes)], lanes)
        for size in {*in_record, *in_ring_row}:
            offsets = np.r_[in_record.get(size, []), np.add.outer(rows, in_ring_row.get(size, [])).ravel()].astype(int)
            words = self.carry.view(f"u{size}")
            sources = (vector * (stride // size) + lane).reshape(vectors, 1, lanes) + (offsets // size)[:, None]
            windows = np.lib.stride_tricks.sliding_window_view(words.reshape(vectors, -1), lanes, 1, writeable=True)
            windows[:, offsets // size] = words.take(sources)

    def readings(self, rows: int, ends: bool) -> Readings:
        outcomes = None
        if ends and self.outcomes[0].size:
            outcomes = jax.tree.map(lambda array: array[0], self._reading(*self.outcomes))
        return Readings(self._reading(self.saves[0][:, :rows], self.saves[1]), outcomes, self._by_point(self.marks))

    def _reading(self, sums: np.ndarray, values: np.ndarray) -> Reading:
        if not self.kernel.with_sums:
            return Reading(None, None, self._by_point(values))
        sums = pool_parts(sums)[..., : self.kernel.layout.points].transpose(0, 1, 2, 4, 5, 3)
        pairs = sums[:, 1:] if self.kernel.program.antithetic else None
        return Reading(sums[:, 0], pairs, self._by_point(values) if self.kernel.with_values else None)

    def _by_point(self, array: np.ndarray) -> np.ndarray:
        return (array.swapaxes(-1, -2) if self.shape.over_points else array)[..., : self.kernel.layout.points, :]


def _side_by_side(arrays: list[np.ndarray]) -> np.ndarray:
    columns = [values.reshape(len(values), -1) for values in arrays] or [np.zeros((1, 1))]
    return np.ascontiguousarray(np.concatenate(columns, 1), float)


def _aligned(shape: tuple[int, ...], dtype: Any, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = make(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)
