"""What the compiled loop and the Python that calls it agree on: the arguments, and the layout of memory.

The loop runs a tile, which is a block of paths at each of several parameter points. The lanes of a vector hold
neighbouring paths at one point, or neighbouring points on one path. The axis that lies along the lanes is cut into
parts, which threads can share out. Time is a table of stretches, each of which is a run of equal steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from jaxepi.engine.backends.native.records import Packing
from jaxepi.engine.kernel.program import TileData

# Paths, or points, in a part. Each part has sums of its own, so the number of threads changes no bit of a result.
PART_SIZE = 256

Integer = TypeVar("Integer")


class LoopArguments(NamedTuple, Generic[Integer]):
    """The 64-bit integers that one call of the loop gets: `int`s in the caller, and `Value`s in the loop's code.

    A cell is one saved variable in one stratum, or one outcome.
    """

    start_part: Integer
    stop_part: Integer  # the first that this call leaves out
    key_0: Integer  # the two words of the random key
    key_1: Integer
    first_path: Integer  # the number, in the whole run, of the tile's first path
    paths: Integer  # how many of the tile's are wanted
    points: Integer  # likewise
    ring_rows: Integer  # how many past steps the ring buffers of the delays hold
    averaged: Integer  # whether samplers give their means
    with_values: Integer  # whether each path's values are written, besides the sums
    stretches: Integer  # rows of `table` to run
    first_step: Integer  # the number of the next step of the Brownian path
    is_first_call: Integer
    is_last_call: Integer

    # The lengths of the outputs' axes, padding included.
    output_rows: Integer
    output_points: Integer
    output_paths: Integer

    # Addresses.
    carry: Integer  # for each vector of lanes, a record of its state and then its ring buffer
    outlines: Integer  # for each vector of paths, a record of the Brownian outline that its Sobol points give
    table: Integer  # a stretch in each row
    shared: Integer  # the shared values, the input series and the Sobol components, end to end
    swept: Integer  # for each point, its values end to end
    drawn: Integer  # for each path, its values end to end
    flags: Integer  # (point, path): flags for having failed or gone negative
    save_sums: Integer  # (part, row, kind of sample, cell, sum, point)
    save_values: Integer  # (row, cell, point, path). Here and in `flags`, the points come last if they are the lanes
    outcome_sums: Integer  # like `save_sums`, with one row
    outcome_values: Integer  # like `save_values`, with one row
    heap: Integer  # this thread's memory for temporary arrays


class FilterArguments(NamedTuple, Generic[Integer]):
    """The further integers that a particle filter's loop gets, after its `LoopArguments`."""

    redrawn: Integer  # whether the drawn values have changed since the last call
    weights_stride: Integer  # the bytes from one row of `log_weights` to the next

    # Addresses.
    ancestors: Integer  # for each path, the path whose state it takes first; 0 if they keep their own
    earlier_carry: Integer  # where those states are
    swarm: Integer  # (vector, parameter, lane): the paths' points
    earlier_swarm: Integer  # likewise, before resampling
    walk_sds: Integer  # likewise, the standard deviations of their steps
    observed: Integer  # (row, cell): the data
    log_weights: Integer  # (row, path)


class InputPackings(NamedTuple):
    """The names, shapes and types of a tile's input arrays. The compiled code depends on these, not on the numbers."""

    shared: Packing  # the shared values, the input series and the Sobol components
    swept: Packing  # the values of one point
    drawn: Packing  # the values of one path

    @classmethod
    def from_data(cls, data: TileData) -> InputPackings:
        """Return the packings of the arrays in a tile's data."""
        return cls(
            shared=Packing.from_arrays((data.shared, data.series, data.components)),
            swept=Packing.from_arrays({name: values[0] for name, values in data.swept.items()}),
            drawn=Packing.from_arrays({name: values[0] for name, values in data.drawn.items()}),
        )


@dataclass(frozen=True)
class Vectorisation:
    """How wide the loop's vectors are, and what their lanes hold."""

    lanes: int
    over_points: bool  # whether the lanes hold points, and not paths


class StateSizes(NamedTuple):
    """The memory that one vector of lanes keeps between calls, in bytes."""

    record: int
    ring_row: int
    outline: int
