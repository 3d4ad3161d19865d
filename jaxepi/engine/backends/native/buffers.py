"""The NumPy arrays that the compiled loop reads and writes for one tile of paths and parameter points.

The loop works on vectors, whose lanes hold paths or else points. So that axis is padded to whole vectors and comes last
in memory. It is also cut into parts, which have separate sums so that threads can share them out.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxepi.engine.backends.base import Kernel, Reading, Readings
from jaxepi.engine.backends.native.arguments import PART_SIZE, LoopArguments, StateSizes, Vectorisation
from jaxepi.engine.backends.native.llvm.listing import CACHE_LINE
from jaxepi.engine.backends.native.records import Packing
from jaxepi.engine.backends.native.sums import SUMS_PER_CELL, kinds_of_sample, pool_parts
from jaxepi.engine.kernel.program import TileData


class _OutputArrays(NamedTuple):
    """Where the loop writes the saved variables, or the outcomes."""

    sums: np.ndarray  # (part, row, kind of sample, variable, stratum, sum, point)
    values: np.ndarray  # (row, variable, stratum, *tile), with no rows unless each path's values are wanted


class Buffers:
    """The memory of one tile, which lasts from its first call of the loop to its last.

    Args:
        kernel: The program, and the shape of its tiles.
        vectorisation: How many lanes the loop has, and what they hold.
        sizes: The memory that the loop keeps for each vector of lanes.
        data: The tile's numbers.
        rows: The most stretches of time in any one call. The saves have a row for each.

    Attributes:
        parts: How many parts the tile has.
        carry: For each vector of lanes, the record of its state and then the ring buffer of its past.
        outlines: For each vector of paths, the Brownian outline that its Sobol points give.
        flags: Each path's flags for having failed or gone negative.
        heaps: For each thread, a row of memory for temporary arrays.
    """

    def __init__(
        self, kernel: Kernel, vectorisation: Vectorisation, sizes: StateSizes, data: TileData, rows: int
    ) -> None:
        self.kernel = kernel
        self.sizes = sizes
        self.data = data
        self.rows = int(rows)
        self.lanes = lanes = vectorisation.lanes
        self.over_points = vectorisation.over_points

        paths, points = int(data.paths), int(data.points)
        if self.over_points:
            self.parts = math.ceil(points / PART_SIZE)
            path_vectors, point_vectors = paths, math.ceil(points / lanes)
            self.padded_paths = paths
            self.padded_points = math.ceil(kernel.layout.points / lanes) * lanes
            self.tile_shape = self.padded_paths, self.padded_points
        else:
            self.parts = math.ceil(paths / PART_SIZE)
            path_vectors, point_vectors = math.ceil(paths / lanes), points
            # Rows that lie a power of two apart compete for the same few lines of the cache, so make the count odd.
            self.padded_paths = (path_vectors | 1) * lanes
            self.padded_points = kernel.layout.points
            self.tile_shape = self.padded_points, self.padded_paths

        self._bytes_per_vector = sizes.record + int(data.rows) * sizes.ring_row
        allocate = np.zeros if kernel.program.depth else np.empty  # the ring buffers of delays must start as zeros
        self.carry = aligned_array((path_vectors * point_vectors * self._bytes_per_vector,), np.uint8, allocate)
        self.outlines = aligned_array((path_vectors, sizes.outline), np.uint8)
        self.flags = np.zeros(self.tile_shape, np.int32)
        observations = kernel.program.stepper.outputs
        self.saves = self._allocate_outputs(self.rows, len(observations.variables), math.prod(observations.shape))
        self.outcomes = self._allocate_outputs(1, len(observations.outcomes), 1)
        self.shared = Packing.pack((data.shared, data.series, data.components))
        self.swept = pack_rows(data.swept)
        self.drawn = pack_rows(data.drawn)

    def _allocate_outputs(self, rows: int, variables: int, strata: int) -> _OutputArrays:
        program = self.kernel.program
        parts = 1 if self.over_points else self.parts  # parts of different points need no separate sums
        if program.filtering:  # it sums nothing
            parts = 0
        kinds = kinds_of_sample(program.antithetic)
        sums = np.zeros((parts, rows, kinds, variables, strata, SUMS_PER_CELL, self.padded_points))
        value_rows = rows if self.kernel.with_values else 0
        values = aligned_array((value_rows, variables, strata, *self.tile_shape), program.dtype)
        if self.data.points < self.kernel.layout.points:
            values.fill(np.nan)  # the loop does not visit the spare points
        return _OutputArrays(sums, values)

    def allocate_heaps(self, threads: int, size: int) -> None:
        """Give each thread `size` bytes for the temporary arrays of a model with many strata."""
        self.heaps = aligned_array((threads, size), np.uint8)

    def arguments(
        self, table: np.ndarray, stretches: int, first_step: int, is_first: bool, is_last: bool
    ) -> LoopArguments:
        """Clear the sums of the last call, and return the arguments for all parts, with no heap.

        They run so many `stretches` of a `table`, after earlier calls have taken `first_step` Brownian steps.
        """
        if not is_first:
            self.saves.sums.fill(0)
        data = self.data
        key_0, key_1 = data.key
        return LoopArguments(
            start_part=0,
            stop_part=self.parts,
            key_0=key_0,
            key_1=key_1,
            first_path=data.first_path,
            paths=data.paths,
            points=data.points,
            ring_rows=data.rows,
            averaged=int(data.averaged),
            with_values=self.kernel.with_values,
            stretches=stretches,
            first_step=first_step,
            is_first_call=is_first,
            is_last_call=is_last,
            output_rows=self.rows,
            output_points=self.padded_points,
            output_paths=self.padded_paths,
            carry=self.carry.ctypes.data,
            outlines=self.outlines.ctypes.data,
            table=table.ctypes.data,
            shared=self.shared.ctypes.data,
            swept=self.swept.ctypes.data,
            drawn=self.drawn.ctypes.data,
            flags=self.flags.ctypes.data,
            save_sums=self.saves.sums.ctypes.data,
            save_values=self.saves.values.ctypes.data,
            outcome_sums=self.outcomes.sums.ctypes.data,
            outcome_values=self.outcomes.values.ctypes.data,
            heap=0,
        )

    def readings(self, rows: int, is_last: bool) -> Readings:
        """Return what a call of `rows` stretches has written. The next call may overwrite these arrays."""
        outcomes = None
        if is_last and self.outcomes.sums.size:
            outcomes = jax.tree.map(lambda array: array[0], self._reading(*self.outcomes))  # drop their one row
        saves = self._reading(self.saves.sums[:, :rows], self.saves.values)
        return Readings(saves, outcomes, self._by_point_and_path(self.flags))

    def _reading(self, sums: np.ndarray, values: np.ndarray) -> Reading:
        """Pool the parts' sums, drop the padded points, and put the axes in the order that every back end gives."""
        pooled = pool_parts(sums)[..., : self.kernel.layout.points]
        pooled = pooled.transpose(0, 1, 2, 4, 5, 3)  # (row, kind of sample, variable, sum, point, stratum)
        pair_sums = pooled[:, 1:] if self.kernel.program.antithetic else None
        return Reading(pooled[:, 0], pair_sums, self._by_point_and_path(values) if self.kernel.with_values else None)

    def _by_point_and_path(self, array: np.ndarray) -> np.ndarray:
        """Return a view of an array over the tile whose last two axes are (point, path), without padded points."""
        if self.over_points:
            array = array.swapaxes(-1, -2)
        return array[..., : self.kernel.layout.points, :]


def pack_rows(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a matrix of doubles whose row i holds row i of each array, end to end."""
    if not arrays:
        return np.zeros((1, 1))  # it is never read, but it needs an address
    columns = [array.reshape(len(array), -1) for array in jax.tree.leaves(arrays)]
    return np.ascontiguousarray(np.concatenate(columns, 1), float)


def aligned_array(
    shape: tuple[int, ...], dtype: DTypeLike, allocate: Callable[..., np.ndarray] = np.empty
) -> np.ndarray:
    """Return an array that starts on a line of the cache. `allocate` is `np.empty` or `np.zeros`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = allocate(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)
