"""What every back end is given, and what it gives back.

A tile is a block of sweep points by a batch of paths, and each pair of a point and a path is one lane. A `Kernel` is a
program compiled for tiles of one `Layout`. It takes a tile through time in a series of `Call`s. Each call covers a few
stretches, which are runs of equal steps that may end at a save time, and returns `Readings`.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.engine.backends.filters import FilterRun, FilterTile
from jaxepi.engine.kernel.program import Program, TileData

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# `Schedule.calls`. It takes the most stretches in a call, the rows of a call's table, and any limit on their steps.
CutIntoCalls = Callable[[int, int, int | None], Iterable["Call"]]


@dataclass(frozen=True)
class Layout:
    """The shape of a tile. Checkpoints store the names of these fields."""

    points: int
    paths: int
    points_last: bool = False  # whether the points, not the paths, lie along the processor's vector lanes


class Call(NamedTuple):
    """The part of the schedule that one call of the compiled code covers.

    Attributes:
        table: The fields of one `Stretch` in each row, padded with stretches that have no steps.
        rows: The number of rows that are not padding.
        saved: The rows that end at a save time, or None if none does.
        share: The call's share of all the run's steps.
    """

    table: np.ndarray
    rows: Numeric
    saved: slice | np.ndarray | None
    share: float


class Reading(NamedTuple):
    """The saved variables, or the outcomes, of a tile's paths.

    Attributes:
        sums: What `Moments.from_sums` takes, over (variable, sum, point, stratum).
        pair_sums: The same sums of the means of antithetic pairs, and of half their differences, along a further first
            axis. None unless the paths are antithetic.
        values: Each path's values over (variable, stratum, point, path), with NaN where a path has failed. Rely on
            them only if the kernel is `with_values`.
    """

    sums: Numeric
    pair_sums: Numeric
    values: Numeric


class Readings(NamedTuple):
    """What one call returns. The next call may overwrite its arrays.

    Attributes:
        saves: The variables at the end of each stretch, along a further first axis.
        outcomes: The outcomes, or None if the run has none. Read them only after the last call.
        flags: The bits NEGATIVE and FAILED of each lane, over (point, path). Read them only after the last call.
    """

    saves: Reading
    outcomes: Reading | None
    flags: Numeric


class MapFunction(Protocol):
    """The built-in `map`, or that of a pool of threads."""

    def __call__(self, function: Callable[[_Item], _Result], items: Iterable[_Item], /) -> Iterable[_Result]: ...


@dataclass(frozen=True)
class Worker:
    """The resources that one tile may use.

    Attributes:
        device: The device to run on, or None for JAX's default.
        threads: How many threads the tile may be spread over.
        map: The function that spreads work over those threads.
        abandoned: A flag that is set to 1 when the tile's result is no longer wanted. Compiled code can read it.
    """

    device: jax.Device | None = None
    threads: int = 1
    map: MapFunction = map
    abandoned: ctypes.c_int32 = field(default_factory=ctypes.c_int32)


@dataclass(frozen=True)
class Kernel:
    """A program for tiles of one shape. Each back end has a subclass.

    Attributes:
        backend: The back end's name.
        program: What each path computes.
        layout: The shape of the tiles.
        rows: The most stretches in one call.
        with_values: Whether the readings must hold each path's values.
    """

    backend: ClassVar[str]

    program: Program
    layout: Layout
    rows: int
    with_values: bool

    def for_pilot(self, points: int, paths: int) -> Kernel:
        """Return a kernel for a pilot, the small trial run that checks the step size.

        It gives each path's values from the same compiled code, in tiles as near this shape as that code allows.
        """
        raise NotImplementedError

    def calls(self, cut: CutIntoCalls) -> list[Call]:
        """Return a schedule cut into the calls that suit this kernel."""
        return list(cut(self.rows, self.rows, None))

    def run(self, data: TileData, calls: Sequence[Call], worker: Worker) -> Generator[Readings]:
        """Take a tile from its start through `calls`, and yield the readings of each."""
        raise NotImplementedError

    def filters(self, data: TileData, tile: FilterTile, worker: Worker) -> FilterRun:
        """Return a tile's filters at their start. The program must have its `filtering`."""
        raise NotImplementedError
