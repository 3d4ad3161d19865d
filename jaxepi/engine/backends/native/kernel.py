"""Running a tile of paths and parameter points on the native loop.

A program's loop is translated to LLVM once, compiled when it is first run, and cached. Its code depends on the model's
structure and the scheme, but not on the parameters' values, the step size, or the number of paths and points.
"""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace

from jaxepi.batches import even_batches
from jaxepi.engine.backends.base import Call, Kernel, Readings, Worker
from jaxepi.engine.backends.filters import FilterRun, FilterTile
from jaxepi.engine.backends.native.arguments import InputPackings, LoopArguments, Vectorisation
from jaxepi.engine.backends.native.buffers import Buffers
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.filters import NativeFilters
from jaxepi.engine.backends.native.machine import Processor, this_processor
from jaxepi.engine.backends.native.translated import TranslatedLoop, translated_loop
from jaxepi.engine.kernel.program import Stretch, TileData

_MIN_LANES = 8  # even where the processor's registers are narrow
_TINY_TILE_LANES = 2  # for a tile with no more paths, or points, than this
_lock = threading.RLock()  # so that threads which want the same loop translate and compile it once


@dataclass(frozen=True)
class NativeKernel(Kernel):
    """A program for tiles of one shape, run as a compiled vector loop on the CPU.

    Attributes:
        inputs: The names, shapes and types of a tile's input arrays.
        registers: How many vector registers hold the lanes of one value. With more, the processor works on one while
            it waits for another, until it runs out of registers.
    """

    backend = "native"

    inputs: InputPackings
    registers: int = 2

    @property
    def _over_points(self) -> bool:
        """Whether the lanes hold points. They cannot if antithetic pairs of paths must lie in neighbouring lanes."""
        return self.layout.points_last and not self.program.antithetic

    @property
    def _is_tiny(self) -> bool:
        """Whether a tile has so few paths, or points, along the lanes that it gets the narrowest vectors."""
        return (self.layout.points if self._over_points else self.layout.paths) <= _TINY_TILE_LANES

    def for_pilot(self, points: int, paths: int) -> NativeKernel:
        """Return a kernel that gives each path's values from the same compiled code, in tiles of about this shape."""
        # The axis along the lanes must stay tiny, or stay larger, for the number of lanes to be the same.
        if self._over_points:
            points = self.layout.points if self._is_tiny else max(points, 2 * _TINY_TILE_LANES)
        else:
            paths = self.layout.paths if self._is_tiny else max(paths, 2 * _TINY_TILE_LANES)
        return replace(self, layout=replace(self.layout, points=points, paths=paths), with_values=True)

    def translate(self, processor: Processor | None = None) -> TranslatedLoop:
        """Return the loop for `processor`, which is this machine's by default. Raise Unsupported if there is none."""
        if processor is None:
            processor = this_processor()
        lanes = _TINY_TILE_LANES if self._is_tiny else max(self.registers * processor.doubles_per_register, _MIN_LANES)
        with _lock:
            loop_or_reason = translated_loop(
                self.program, Vectorisation(lanes, self._over_points), processor, self.inputs
            )
        if isinstance(loop_or_reason, str):
            raise Unsupported(loop_or_reason)
        return loop_or_reason

    def filters(self, data: TileData, tile: FilterTile, worker: Worker) -> FilterRun:
        return NativeFilters(self, self._compiled(), data, tile, worker)

    def run(self, data: TileData, calls: Sequence[Call], worker: Worker) -> Generator[Readings]:
        loop = self._compiled()
        buffers = Buffers(self, loop.vectorisation, loop.state_sizes, data, max(call.rows for call in calls))
        parts_by_thread = even_batches(math.ceil(buffers.parts / worker.threads), buffers.parts)
        buffers.allocate_heaps(len(parts_by_thread), loop.heap_size)

        # The unused default keeps the memory alive, as a thread may still be running when the tile is abandoned.
        def run_parts(arguments: LoopArguments[int], _: Buffers = buffers) -> None:
            loop.function.call((ctypes.c_int64 * len(arguments))(*arguments), ctypes.addressof(worker.abandoned))

        brownian_steps = 0
        for call in calls:
            is_last = call is calls[-1]
            arguments = buffers.arguments(call.table, call.rows, brownian_steps, call is calls[0], is_last)
            arguments_by_thread = (
                arguments._replace(start_part=parts.start, stop_part=parts.stop, heap=heap.ctypes.data)
                for parts, heap in zip(parts_by_thread, buffers.heaps)
            )
            list(worker.map(run_parts, arguments_by_thread))
            if worker.abandoned.value:
                raise CancelledError
            yield buffers.readings(call.rows, is_last)
            if not is_last:
                stretches = Stretch(*call.table[: call.rows].T)
                brownian_steps += int(stretches.steps @ stretches.parts)

    def _compiled(self) -> TranslatedLoop:
        """Return the loop for this machine, once one thread has compiled it."""
        with _lock:
            loop = self.translate()
            _ = loop.function
        return loop
