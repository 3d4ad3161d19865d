"""Running a tile on the native loop, which is translated and compiled once."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import jax
import numpy as np

from jaxepi.batches import even_batches
from jaxepi.engine.backends.base import Call, Kernel, Readings, Resampling, Worker
from jaxepi.engine.backends.native.buffers import Buffers
from jaxepi.engine.backends.native.code import Code, Unsupported
from jaxepi.engine.backends.native.loop import Arguments, Inputs, Loop, Shape
from jaxepi.engine.backends.native.machine import Function, Processor, module_text, this_processor
from jaxepi.engine.kernel.program import Data, Program, Stretch

MOST_INSTRUCTIONS = 200_000
_FEWEST_LANES = 8
_WRITTEN_OUT = 24  # strata
_lock = threading.RLock()


def loops_over_strata(program: Program) -> bool:
    """With few, instructions for each run faster. With many, they would take too long to compile."""
    links = max((len(flow.route.links.sources) for flow in program.equations.flows if flow.route), default=0)
    return max(program.equations.strata, links / 2) > _WRITTEN_OUT


class Translation:
    """A program's loop as LLVM's text, and once asked for, as a function."""

    def __init__(self, program: Program, shape: Shape, processor: Processor, inputs: Inputs) -> None:
        mask_type = None if processor.has_mask_registers else np.dtype(program.dtype)
        code = Code(MOST_INSTRUCTIONS, mask_type, _WRITTEN_OUT if loops_over_strata(program) else math.inf)
        with jax.enable_x64(True):
            loop = Loop(code, program, shape, inputs)
        self.text, self.shape, self.processor = module_text(code, processor), shape, processor
        self.instructions, self.sizes = self.text.count("\n"), (loop.record.size, loop.ring_row.size, loop.outline.size)
        self.offsets = loop.record.offsets(shape.lanes), loop.ring_row.offsets(shape.lanes)
        self.heap_size = code.heap_size

    @cached_property
    def function(self) -> Function:
        return Function(self.text, self.processor)


@lru_cache(maxsize=64)
def _translated(program: Program, shape: Shape, processor: Processor, inputs: Inputs) -> Translation | str:
    """Or why there is none."""
    try:
        return Translation(program, shape, processor, inputs)
    except Unsupported as error:
        return str(error)


@dataclass(frozen=True)
class NativeKernel(Kernel):
    backend = "native"

    inputs: Inputs
    registers: int = 2  # that hold a value's lanes. Side by side they hide each other's latency, until they spill

    @property
    def _over_points(self) -> bool:
        return self.layout.points_last and not self.program.antithetic  # a pair must lie side by side

    def for_pilot(self, points: int, paths: int) -> NativeKernel:
        along = self.layout.points if self._over_points else self.layout.paths
        along = along if along <= 2 else max(points if self._over_points else paths, 4)  # which keeps the lanes
        points, paths = (along, paths) if self._over_points else (points, along)
        return replace(self, layout=replace(self.layout, points=points, paths=paths), with_values=True)

    def translate(self, processor: Processor | None = None) -> Translation:
        """Raises Unsupported. The code does not depend on how many paths or points there are."""
        processor, layout, over_points = processor or this_processor(), self.layout, self._over_points
        lanes = max(self.registers * processor.doubles, _FEWEST_LANES)
        lanes = lanes if (layout.points if over_points else layout.paths) > 2 else 2
        with _lock:
            found = _translated(self.program, Shape(lanes, over_points), processor, self.inputs)
        if isinstance(found, str):
            raise Unsupported(found)
        return found

    def run(self, data: Data, calls: Sequence[Call], worker: Worker) -> Generator[Readings, Resampling | None]:
        with _lock:
            translation = self.translate()
            function = translation.function
        buffers = Buffers(self, translation.shape, data, max(call.rows for call in calls), *translation.sizes)
        shares, step = even_batches(-(-buffers.parts // worker.threads), buffers.parts), 0
        heaps = buffers.heaps(len(shares), translation.heap_size)

        def run_parts(arguments: Arguments, _: Buffers = buffers) -> None:  # a helper may outlive an abandoned tile
            function.call((ctypes.c_int64 * len(arguments))(*arguments), ctypes.addressof(worker.abandoned))

        for call in calls:
            arguments = buffers.arguments(call, step, starts=call is calls[0], ends=call is calls[-1])
            own = (
                arguments._replace(first_part=s.start, last_part=s.stop, heap=h.ctypes.data)
                for s, h in zip(shares, heaps)
            )
            list(worker.map(run_parts, own))
            if worker.abandoned.value:
                raise CancelledError
            buffers.change((yield buffers.readings(call.rows, ends=call is calls[-1])), *translation.offsets)
            if call is not calls[-1]:
                stretches = Stretch(*call.table[: call.rows].T)
                step += int(stretches.steps @ stretches.parts)
