"""Writing the loop that takes a particle filter's paths from one row of the data to the next.

It is the loop of `loop.py` for one point, with a path in each lane. It sums nothing, and does this besides:

    if the paths have been resampled: copy each one's record from its ancestor's, and move its point if it has one
    at a save: store each path's log weight

A record is copied from one buffer to another, as other threads may still need the ancestor's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import jax

from jaxepi.aliases import PyTree
from jaxepi.engine.backends.native.arguments import FilterArguments, InputPackings, LoopArguments, Vectorisation
from jaxepi.engine.backends.native.arrays import StoredArray, SymbolicArray
from jaxepi.engine.backends.native.llvm import memory
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder, Value
from jaxepi.engine.backends.native.llvm.control import branch, for_loop
from jaxepi.engine.backends.native.llvm.dtypes import FLOAT64, INT32, INT64, UINT32
from jaxepi.engine.backends.native.loop import LoopWriter
from jaxepi.engine.backends.native.records import Record, store_tree
from jaxepi.engine.backends.native.translate import translate_call
from jaxepi.engine.kernel.program import Program


class FilterLoopWriter(LoopWriter):
    """The state of writing a filter's loop. Its parts are single vectors of paths."""

    with_sums = False

    def __init__(
        self, builder: FunctionBuilder, program: Program, vectorisation: Vectorisation, inputs: InputPackings
    ) -> None:
        super().__init__(builder, program, vectorisation, inputs)
        assert program.filtering is not None
        self.filtering = program.filtering
        first_word = builder.arguments + len(LoopArguments._fields) * INT64.itemsize
        words = StoredArray.contiguous(first_word, (len(FilterArguments._fields),), INT64).load()
        self.filter_args: FilterArguments[Value] = FilterArguments(*words)
        self.first_point = self.sums_part = builder.constant(0, INT64)
        self.stop_point = self.point_count = builder.constant(1, INT64)

    def _write_part(self, part: Value) -> None:
        self._write_paths(part)

    def _write_changes(self) -> None:
        branch(self.filter_args.ancestors > 0, self._write_resampling)
        if self.inputs.drawn.slots:
            branch(
                self.filter_args.redrawn > 0, lambda: self._store_constants(self._varying_constants(self.first_point))
            )

    def _write_saved(self, values: Sequence[SymbolicArray], flags: Value, row: Value, point: Value) -> None:
        super()._write_saved(values, flags, row, point)
        args, cells = self.filter_args, self.filtering.density.cells
        observed = StoredArray.contiguous(args.observed, (0, cells), FLOAT64)[row]
        log_weight = translate_call(self.builder, self.filtering.log_weight, values, flags, observed)
        address = args.log_weights + row * args.weights_stride + self._offset_in_tile(point) * FLOAT64.itemsize
        memory.store(address, self.builder.splat(log_weight, self.lanes))

    def _write_resampling(self) -> None:
        """Give each path the record and the ring buffer of its ancestor, and then any step of its walk."""
        args = self.filter_args
        size = self._bytes_per_vector()
        source, destination = args.earlier_carry, self._state_address(self.first_point)

        def copy(record: Record, offset: Value | int) -> None:
            store_tree(record.at(destination + offset), self._of_ancestors(record.at(source + offset), size))

        copy(self.state_record, 0)
        if self.program.depth:
            ring_row = self.ring_row_record
            for_loop(
                self.builder,
                0,
                self.args.ring_rows,
                lambda row: copy(ring_row, row * ring_row.size + self.state_record.size),
            )
        if self.filtering.walk:
            self._write_walk(self.filtering.walk.size)

    def _write_walk(self, parameters: int) -> None:
        """Move each path's point on from its ancestor's. The swarm lies over (vector, parameter, lane)."""
        builder, args = self.builder, self.filter_args
        size = parameters * self.lanes * FLOAT64.itemsize

        def points_at(address: Value) -> StoredArray:
            return StoredArray.contiguous(address, (parameters,), FLOAT64, self.lanes)

        inherited = self._of_ancestors(points_at(args.earlier_swarm), size)
        sds = points_at(args.walk_sds + self.path_vector * size)
        stream = self._stream(builder.convert(self.args.first_step, UINT32))
        points, drawn = translate_call(builder, self.filtering.walked, stream, inherited, sds, self._drawn())
        points_at(args.swarm + self.path_vector * size).store(points)
        self._store_constants(translate_call(builder, self.program.own_constants, self.shared, drawn))

    def _of_ancestors(self, first: PyTree, size: Value | int) -> PyTree:
        """Return the arrays of these paths' ancestors, given those of the first vector and the bytes in each vector."""
        builder, lanes = self.builder, self.lanes
        address = self.filter_args.ancestors + self.path_vector * (lanes * INT32.itemsize)
        ancestors = builder.convert(memory.load(address, INT32, lanes), INT64)
        vectors = builder.binary("lshr", ancestors, lanes.bit_length() - 1)
        own_lanes = builder.vector([builder.constant(lane, INT64) for lane in range(lanes)])
        lanes_on = (ancestors & (lanes - 1)) - own_lanes  # as a load adds each lane's own place

        def moved(array: StoredArray) -> StoredArray:
            if array.lanes == 1:  # it is the same for all paths
                return replace(array, address=array.address + self.path_vector * size, may_change=False)
            offsets = vectors * size + lanes_on * array.dtype.itemsize
            return replace(array, address=array.address + offsets, may_change=False)

        return jax.tree.map(moved, first)

    def _store_constants(self, constants: PyTree) -> None:
        store_tree(self.state_record.at(self._state_address(self.first_point)).constants, constants)
