"""A tile's loop over time, compiled by XLA.

Two functions are compiled. `start` gives a tile's first state. `advance` takes it through one call's stretches, which
are runs of equal steps, and reduces the paths' values at the end of each.

On a CPU the lengths of these loops are data, so any schedule reuses the code. An accelerator reports to the host at
each turn of a loop whose length is data. So there the lengths are static, and the spare turns change nothing.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.aliases import PyTree
from jaxepi.engine.backends.base import Call, CutIntoCalls, Kernel, Reading, Readings, Worker
from jaxepi.engine.backends.filters import FilterRun, FilterTile
from jaxepi.engine.backends.xla.cpu import compiler_options
from jaxepi.engine.backends.xla.filters import XlaFilters
from jaxepi.engine.backends.xla.sums import reduce_paths
from jaxepi.engine.backends.xla.tile import Tile, TileState
from jaxepi.engine.kernel.program import Stretch, TileData

_Result = TypeVar("_Result")

_compile_lock = threading.Lock()


@dataclass(frozen=True)
class XlaKernel(Kernel):
    """A program for tiles of one shape, compiled by XLA.

    Attributes:
        steps: On an accelerator, the number of steps to which every stretch is padded; every call is then padded to
            `rows` stretches too. None on a CPU.
        one_stretch_per_call: Whether each call covers a single stretch. Without `with_values` a call still gives the
            values of its last stretch, so such calls give them all from the same code.
    """

    backend = "xla"

    steps: int | None = None
    one_stretch_per_call: bool = field(default=False, compare=False)

    def for_pilot(self, points: int, paths: int) -> XlaKernel:
        return replace(self, one_stretch_per_call=not self.with_values)

    def calls(self, cut: CutIntoCalls) -> list[Call]:
        most_stretches = 1 if self.one_stretch_per_call else self.rows
        return list(cut(most_stretches, self.rows, self.steps))

    def run(self, data: TileData, calls: Sequence[Call], worker: Worker) -> Generator[Readings]:
        def on_device(function: Callable[..., _Result], *arguments: PyTree) -> _Result:
            with jax.enable_x64(True), jax.default_device(worker.device):
                return function(*arguments)

        data = on_device(jax.device_put, data)
        with _compile_lock:  # so that the code is compiled once, however many threads ask
            start, advance, compiled_for = _jitted(self)
            state = on_device(start, data)
            signature = (worker.device, *(leaf.shape for leaf in jax.tree.leaves(data)))
            if signature not in compiled_for:  # a call with no stretches compiles it
                on_device(advance, data, on_device(start, data), np.zeros_like(calls[0].table), np.int32(0))
                compiled_for.add(signature)
        for call in calls:
            state, readings = on_device(advance, data, state, call.table, call.rows)
            yield jax.tree.map(np.asarray, readings)

    def filters(self, data: TileData, tile: FilterTile, worker: Worker) -> FilterRun:
        return XlaFilters(self, self.steps, data, tile, worker)

    def start(self, data: TileData) -> TileState:
        """Return the tile's state at the start of the run."""
        return self._tile(data).start()

    def advance(
        self, data: TileData, state: TileState, table: jax.Array, stretches: jax.Array
    ) -> tuple[TileState, Readings]:
        """Run the first so many `stretches` of a call's `table`, and return the new state and the readings."""
        tile = self._tile(data)

        def read_save(state: TileState) -> Reading:
            values, flags = tile.read(state)
            return self._reduce(values, flags, data)

        def run_stretch(row: jax.Array, loop: tuple[TileState, Reading]) -> tuple[TileState, Reading]:
            state, saves = loop
            stretch = Stretch(*table[row])

            def write_row(rows: jax.Array, new: jax.Array) -> jax.Array:
                return lax.dynamic_update_index_in_dim(rows, new, row, 0)  # a row past the end overwrites the last

            state = tile.through_stretch(state, stretch, self.steps)
            saves = jax.tree.map(write_row, saves, read_save(state))
            return tile.after_stop(state, stretch), saves

        one_save = jax.eval_shape(read_save, state)
        blank_saves = Reading(
            sums=_zero_rows(self.rows, one_save.sums),
            pair_sums=_zero_rows(self.rows, one_save.pair_sums),
            values=_zero_rows(self.rows if self.with_values else 1, one_save.values),
        )
        turns = self.rows if self.steps else stretches.astype(int)
        state, saves = lax.fori_loop(0, turns, run_stretch, (state, blank_saves))

        outcomes = tile.outcomes(state)
        _, flags = tile.read(state)
        outcome_reading = self._reduce(outcomes, flags, data) if outcomes else None
        return state, Readings(saves, outcome_reading, flags.T if self.layout.points_last else flags)

    def _tile(self, data: TileData) -> Tile:
        return Tile(self.program, self.layout, data, on_cpu=self.steps is None)

    def _reduce(self, values: list[jax.Array], flags: jax.Array, data: TileData) -> Reading:
        path_axis = 0 if self.layout.points_last else 1
        return reduce_paths(values, flags, data.paths, path_axis, self.program.antithetic)


class _JittedKernel(NamedTuple):
    """A kernel's two functions under `jax.jit`."""

    start: Callable[..., TileState]
    advance: Callable[..., tuple[TileState, Readings]]
    compiled_for: set[tuple[object, ...]]  # each entry is a device, followed by the shapes of a tile's data


@lru_cache(maxsize=32)
def _jitted(kernel: XlaKernel) -> _JittedKernel:
    options = compiler_options() if kernel.steps is None else {}
    donated = (1,) if kernel.program.depth else ()  # the state, as its delay buffers are slow to copy
    return _JittedKernel(
        start=jax.jit(kernel.start, compiler_options=options),
        advance=jax.jit(kernel.advance, donate_argnums=donated, compiler_options=options),
        compiled_for=set(),
    )


def _zero_rows(rows: int, like: PyTree) -> PyTree:
    """Return zeros in the shapes and types of `like`, with a further first axis of so many rows."""
    return jax.tree.map(lambda array: jnp.zeros((rows, *array.shape), array.dtype), like)
