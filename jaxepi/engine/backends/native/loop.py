"""Writing the loops that take a tile of paths and parameter points through time.

The numerics all come from the `Program`, whose JAX functions are translated in place. The code around them is:

    for each part of the tile:
        for each vector of paths:
            on the first call, start the paths at each point
            for each stretch, which is a run of equal steps:
                for each step:
                    draw the noise
                    for each point: take the step
                if the stretch ends at a save, for each point: add the saved variables to their sums
            on the last call, for each point: write the flags, and add the outcomes to their sums

The paths are outside the points, so that a step's noise is drawn once for all points. Where each point has few paths,
the lanes hold points instead. Then "a vector of paths" is one path, and "a point" is a vector of points.

Everything here runs once, to write code. A `Value` is a number that the compiled code will compute.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxepi.aliases import PyTree
from jaxepi.dynamics.past import Past
from jaxepi.engine.backends.native.arguments import PART_SIZE, InputPackings, LoopArguments, StateSizes, Vectorisation
from jaxepi.engine.backends.native.arrays import StoredArray, SymbolicArray, single_value, unrolled
from jaxepi.engine.backends.native.llvm import memory
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder, Value
from jaxepi.engine.backends.native.llvm.control import branch, for_loop
from jaxepi.engine.backends.native.llvm.dtypes import FLOAT64, INT32, INT64, UINT32
from jaxepi.engine.backends.native.random import LoopedStream
from jaxepi.engine.backends.native.records import Record, store_tree
from jaxepi.engine.backends.native.rules.elementwise import minimum
from jaxepi.engine.backends.native.rules.large_arrays import concatenate
from jaxepi.engine.backends.native.sums import SUMS_PER_CELL, add_to_sums, kinds_of_sample, samples_to_sum
from jaxepi.engine.backends.native.translate import translate_call
from jaxepi.engine.kernel.program import Program, Stretch
from jaxepi.engine.kernel.sobol import Outline
from jaxepi.engine.kernel.step import FAILED
from jaxepi.model.expressions.graph import T_START


class _StateRecord(NamedTuple):
    """What memory keeps for one vector of paths at one point."""

    path: PyTree  # the compartments, and all else that a step changes
    constants: PyTree  # the expressions of parameters that differ from point to point, or from path to path
    newest_row: PyTree  # of the ring buffer, which holds the recent past for the delays


class _OutputAddresses(NamedTuple):
    """Where the saved variables go, or the outcomes."""

    sums: Value
    values: Value
    rows: Value  # the length of their axis over time


class LoopWriter:
    """The state of writing the loops. Each `_write` method writes one level or one piece of them.

    The stream, the stretch and the past are the program's own named tuples, filled here with Values in place of arrays.
    """

    with_sums = True  # whether the saved variables and the outcomes are summed over the paths

    # Set by `_write_part`.
    first_point: Value
    stop_point: Value
    point_count: Value  # in the whole tile. These three count vectors if the lanes hold points
    sums_part: Value  # the part whose sums are added to

    # Set by `_write_paths`.
    path_vector: Value  # the counter of the loop over paths
    path_in_tile: Value  # each lane's path
    path_in_run: Value  # the same, counted from the start of the run, which picks its random numbers

    # Set while the start is written, as only then are the shapes of the state known.
    state_record: Record
    ring_row_record: Record
    outline_record: Record

    def __init__(
        self, builder: FunctionBuilder, program: Program, vectorisation: Vectorisation, inputs: InputPackings
    ) -> None:
        self.builder = builder
        self.program = program
        self.inputs = inputs
        self.lanes = vectorisation.lanes
        self.over_points = vectorisation.over_points
        self.point_lanes = self.lanes if self.over_points else 1
        self.path_lanes = 1 if self.over_points else self.lanes

        words = StoredArray.contiguous(builder.arguments, (len(LoopArguments._fields),), INT64).load()
        self.args: LoopArguments[Value] = LoopArguments(*words)
        if builder.unroll_limit < math.inf:  # large arrays would overflow the stack
            builder.heap = self.args.heap
        self.key = np.array([builder.convert(word, UINT32) for word in (self.args.key_0, self.args.key_1)])
        self.shared, self.series, self.components = inputs.shared.at(self.args.shared)
        self.shared_constants = translate_call(builder, program.shared_constants, self.shared)

    def write(self) -> StateSizes:
        """Write the loop over parts and all that is inside it, and return the sizes of the records."""
        for_loop(self.builder, self.args.start_part, self.args.stop_part, self._write_part)
        return StateSizes(self.state_record.size, self.ring_row_record.size, self.outline_record.size)

    # The loops, from the outside in

    def _write_part(self, part: Value) -> None:
        """Write the loop over paths, for one part of the axis that lies along the lanes."""
        builder, args = self.builder, self.args
        zero = builder.constant(0, INT64)
        length = args.points if self.over_points else args.paths
        vectors = builder.binary("udiv", length + (self.lanes - 1), self.lanes)
        vectors_per_part = PART_SIZE // self.lanes
        first_vector = part * vectors_per_part
        stop_vector = minimum((part + 1) * vectors_per_part, vectors)
        if self.over_points:
            self.first_point, self.stop_point = first_vector, stop_vector
            self.point_count = vectors
            self.sums_part = zero  # the parts have different points, so their sums are already apart
            for_loop(builder, zero, args.paths, self._write_paths)
        else:
            self.first_point, self.stop_point = zero, args.points
            self.point_count = args.points
            self.sums_part = part
            for_loop(builder, first_vector, stop_vector, self._write_paths)

    def _write_paths(self, path_vector: Value) -> None:
        """Write all that one call does for one vector of paths."""
        builder, args = self.builder, self.args
        self.path_vector = path_vector
        self.path_in_tile = self._lane_numbers(path_vector, self.path_lanes)
        self.path_in_run = builder.convert(self.path_in_tile + builder.convert(args.first_path, INT32), UINT32)
        branch(args.is_first_call > 0, self._write_start)
        self._write_changes()
        for_loop(builder, 0, args.stretches, self._write_stretch, [builder.convert(args.first_step, UINT32)])
        branch(args.is_last_call > 0, lambda: self._for_each_point(self._write_end))

    def _write_stretch(self, row: Value, first_step: Value) -> list[Value]:
        """Write the steps of one stretch and the save after it. Return the number of the next Brownian step."""
        builder, program = self.builder, self.program
        stretch = self._load_stretch(row)
        substeps = builder.convert(stretch.parts, INT64)  # of the Brownian path, in each step

        def write_step(step: Value, t: Value, brownian_step: Value) -> list[Value]:
            stop = translate_call(builder, Stretch.end_of, stretch, step)
            stream = self._stream(brownian_step)
            noise = self._write_noise(stream, stretch.dt, substeps)

            def step_point(point: Value) -> None:
                state, lagged = self._read_state(point, t, stop, record_past=True)
                arguments = state.path, stream, noise, t, stop, stretch.dt
                store_tree(state.path, self._call_with_system(program.step, state.constants, lagged, *arguments))

            self._for_each_point(step_point)
            return [stop, brownian_step + builder.convert(substeps, UINT32)]

        steps = builder.convert(stretch.steps, INT64)
        _, next_step = for_loop(builder, 0, steps, write_step, [stretch.start, first_step])

        def save_point(point: Value) -> None:
            self._write_save(stretch, row, next_step, point)

        branch(stretch.saved > 0, lambda: self._for_each_point(save_point))
        if self.program.stepper.outputs.clocks:
            branch(stretch.marks > 0, lambda: self._for_each_point(partial(self._write_marks, stretch, next_step)))
        return [next_step]

    def _for_each_point(self, write_body: Callable[[Value], None]) -> None:
        for_loop(self.builder, self.first_point, self.stop_point, write_body)

    # What is done inside them

    def _write_start(self) -> None:
        """Write the start of a vector of paths: its Sobol outline, and then its state at each point."""
        stream = self._stream(self.builder.constant(0, UINT32))
        outline = translate_call(self.builder, self.program.outline, stream, self.components)
        self.outline_record = Record(outline, self.path_lanes)
        store_tree(self._stored_outline(), outline)
        self._for_each_point(self._write_initial_state)

    def _write_initial_state(self, point: Value) -> None:
        """Write the state at one point as the run starts, and lay out the records that hold it."""
        builder, program = self.builder, self.program
        constants = self._varying_constants(point)
        stream = self._stream(builder.constant(0, UINT32))
        path = self._call_with_system(program.stepper.start, constants, (), stream)
        state = _StateRecord(path, constants, newest_row=builder.constant(0, INT32))
        constant_lanes = self.lanes if self.inputs.drawn.slots else self.point_lanes
        self.state_record = Record(state, _StateRecord(path=self.lanes, constants=constant_lanes, newest_row=1))
        # A row of the ring buffer holds a time, which all lanes share, and the delayed compartments.
        time = builder.constant(0, np.dtype(program.dtype))
        self.ring_row_record = Record((time, program.delayed(path)), (1, self.lanes))
        store_tree(self.state_record.at(self._state_address(point)), state)

    def _write_changes(self) -> None:
        """Write what happens to a vector of paths between two calls. Only a particle filter changes anything."""

    def _write_noise(self, stream: LoopedStream, dt: Value, substeps: Value) -> PyTree:
        """Draw one step's Brownian increments and return them, and store how far along its outline each path is."""
        running_sums, position = self._stored_outline()
        outlines = [Outline(sums, group.steps) for sums, group in zip(running_sums, self.components)]
        increments, new_position = translate_call(
            self.builder, self.program.increments, stream, outlines, position, dt, substeps
        )
        store_tree(position, new_position)
        return increments

    def _write_save(self, stretch: Stretch, row: Value, brownian_step: Value, point: Value) -> None:
        """Write the saved variables at the end of a stretch, and reset those that count from one save to the next."""
        stepper = self.program.stepper
        state, lagged = self._read_state(point, stretch.stop, stretch.stop)
        stream = self._stream(brownian_step)
        values, flags = self._call_with_system(stepper.read, state.constants, lagged, state.path, stretch.stop, stream)
        self._write_saved(values, flags, row, point)
        if stepper.outputs.reset_at_saves:
            store_tree(state.path, translate_call(self.builder, stepper.after_save, state.path, stretch.saved > 0))

    def _write_saved(self, values: Sequence[SymbolicArray], flags: Value, row: Value, point: Value) -> None:
        """Write what is done with the variables that a save has read."""
        saves = _OutputAddresses(self.args.save_sums, self.args.save_values, self.args.output_rows)
        self._write_outputs(values, flags, saves, row, point)

    def _write_marks(self, stretch: Stretch, brownian_step: Value, point: Value) -> None:
        """Write the closing and opening of the observations' intervals at the end of a stretch."""
        state, lagged = self._read_state(point, stretch.stop, stretch.stop)
        arguments = state.path, stretch.stop, self._stream(brownian_step), stretch.marks, stretch.saved > 0
        after_marks = self.program.stepper.after_marks
        store_tree(state.path, self._call_with_system(after_marks, state.constants, lagged, *arguments))

    def _write_end(self, point: Value) -> None:
        """Write each path's flags, which say whether it has failed or gone negative, and its outcomes."""
        builder, args, stepper = self.builder, self.args, self.program.stepper
        t_end = self._load_stretch(args.stretches - 1).stop
        state, lagged = self._read_state(point, t_end, t_end)
        flags = translate_call(builder, stepper.flags, state.path)
        memory.store(args.flags + self._offset_in_tile(point) * INT32.itemsize, builder.splat(flags, self.lanes))
        if stepper.outputs.outcomes:
            values = self._call_with_system(stepper.outcomes, state.constants, lagged, state.path, t_end)
            outcomes = _OutputAddresses(args.outcome_sums, args.outcome_values, rows=builder.constant(1, INT64))
            self._write_outputs(values, flags, outcomes, builder.constant(0, INT64), point)

    def _write_outputs(
        self, values: Sequence[SymbolicArray], flags: Value, outputs: _OutputAddresses, row: Value, point: Value
    ) -> None:
        """Add each entry of `values` to its sums, and store it too if the call asks for each path's values."""
        builder, args = self.builder, self.args
        # With the entries in memory, one loop serves however many there are.
        vectors = [array if array.shape else unrolled(array)[None] for array in values]
        cells = concatenate(builder, *vectors, dimension=0)
        (cell_count,) = cells.shape
        not_failed = (flags & FAILED).equals(0)
        is_wanted = self.path_in_tile < builder.convert(args.paths, INT32)  # the last vector may have spare lanes
        is_valid = builder.splat(not_failed & is_wanted, self.lanes)
        kinds = kinds_of_sample(self.program.antithetic)

        def write_cell(cell: Value) -> None:
            value = single_value(cells[cell])
            # The values are over (row, cell, tile).
            tile_start = (row * cell_count + cell) * (args.output_points * args.output_paths)
            address = outputs.values + (tile_start + self._offset_in_tile(point)) * value.dtype.itemsize
            branch(args.with_values > 0, lambda: memory.store(address, builder.select(is_valid, value, np.nan)))
            if not self.with_sums:
                return

            # The sums are over (part, row, kind of sample, cell, sum, point).
            for kind, (sample, is_counted) in enumerate(samples_to_sum(value, is_valid, self.program.antithetic)):
                block = ((self.sums_part * outputs.rows + row) * kinds + kind) * cell_count + cell
                first = block * SUMS_PER_CELL * args.output_points + point * self.point_lanes
                addresses = [
                    outputs.sums + (first + args.output_points * k) * FLOAT64.itemsize for k in range(SUMS_PER_CELL)
                ]
                add_to_sums(addresses, builder.convert(sample, FLOAT64), is_counted, self.over_points)

        for_loop(builder, 0, cell_count, write_cell)

    # Reading the inputs and the state

    def _load_stretch(self, row: Value) -> Stretch:
        """Load one row of the table of stretches."""
        unknown_rows = 0  # indexing needs only the strides
        table = StoredArray.contiguous(self.args.table, (unknown_rows, len(Stretch._fields)), FLOAT64)
        return Stretch(*table[row].load())

    def _stream(self, brownian_step: Value) -> LoopedStream:
        """Return the random numbers of these paths in one step."""
        first_round = self.builder.constant(0, UINT32)
        return LoopedStream._make([self.key, self.path_in_run, brownian_step, first_round, self.args.averaged > 0])

    def _varying_constants(self, point: Value) -> PyTree:
        """Compute the constants that depend on swept or drawn values. A spare lane repeats the last point or path."""
        builder, args, inputs = self.builder, self.args, self.inputs
        point_number = minimum(builder.convert(self._lane_numbers(point, self.point_lanes), INT64), args.points - 1)
        swept = inputs.swept.at(args.swept + point_number * inputs.swept.size)
        return translate_call(builder, self.program.own_constants, self.shared, swept | self._drawn())

    def _drawn(self) -> PyTree:
        """Return the values that these paths have drawn."""
        path_number = minimum(self.builder.convert(self.path_in_tile, INT64), self.args.paths - 1)
        return self.inputs.drawn.at(self.args.drawn + path_number * self.inputs.drawn.size)

    def _stored_outline(self) -> PyTree:
        """Return the running sums that these paths' Sobol points give, and how far along them the paths are."""
        return self.outline_record.at(self.args.outlines + self.path_vector * self.outline_record.size)

    def _read_state(
        self, point: Value, t: Value, stop: Value, record_past: bool = False
    ) -> tuple[_StateRecord, PyTree]:
        """Return the state at one point, and the lagged values that its delays see from `t` until `stop`.

        If `record_past`, first add the state at `t` to the ring buffer, as a step does when it begins.
        """
        builder, program = self.builder, self.program
        address = self._state_address(point)
        state = self.state_record.at(address)
        if not program.depth:  # the model has no delays
            return state, ()
        ring = address + self.state_record.size
        ring_rows = builder.convert(self.args.ring_rows, INT32)
        newest_row = self._record_past(state, ring, ring_rows, t) if record_past else state.newest_row
        times, compartments = self.ring_row_record.at(ring, program.depth)
        past = Past._make([times, compartments, newest_row, ring_rows])
        return state, self._call_with_system(program.look_back, state.constants, (), past, state.path.x, t, stop)

    def _record_past(self, state: _StateRecord, ring: Value, ring_rows: Value, t: Value) -> Value:
        """Write the time elapsed and the delayed compartments to the ring buffer's next row, and return that row."""
        builder, program = self.builder, self.program
        row = translate_call(builder, Past.next_row, Past._make([None, {}, state.newest_row, ring_rows]))
        destination = self.ring_row_record.at(ring + builder.convert(row, INT64) * self.ring_row_record.size)
        elapsed = builder.convert(t - single_value(self.shared[T_START.value]), np.dtype(program.dtype))
        store_tree((destination, state.newest_row), ((elapsed, program.delayed(state.path)), row))
        return row

    def _call_with_system(
        self, function: Callable[..., PyTree], constants: PyTree, lagged: PyTree, *arguments: PyTree
    ) -> PyTree:
        """Translate `function(system, *arguments)`, where `system` is the model at these constants and lags."""

        def traced(system_arguments: PyTree, *arguments: PyTree) -> PyTree:
            return function(self.program.system(*system_arguments), *arguments)

        return translate_call(self.builder, traced, (self.series, self.shared_constants, constants, lagged), *arguments)

    # Positions

    def _lane_numbers(self, vector: Value, lanes: int) -> Value:
        """Return the number of the path or the point in each lane of the given vector."""
        builder = self.builder
        first = builder.convert(vector * lanes, INT32)
        if lanes == 1:
            return first
        return first + builder.vector([builder.constant(lane, INT32) for lane in range(lanes)])

    def _state_address(self, point: Value) -> Value:
        """Return the address of these paths' record at one point. Their ring buffer follows it."""
        return self.args.carry + (self.path_vector * self.point_count + point) * self._bytes_per_vector()

    def _bytes_per_vector(self) -> Value:
        """Return the size of one record together with its ring buffer."""
        return self.args.ring_rows * self.ring_row_record.size + self.state_record.size

    def _offset_in_tile(self, point: Value) -> Value:
        """Return the position of the first lane in an array over the tile, whose last axis lies along the lanes."""
        if self.over_points:
            return self.path_vector * self.args.output_points + point * self.lanes
        return point * self.args.output_paths + self.path_vector * self.lanes
