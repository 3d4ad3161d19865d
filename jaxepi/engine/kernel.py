"""The compiled functions of a tile: one starts it, and one advances it through some stretches."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.schedule import Stretch
from jaxepi.engine.tile import Carry, Data, Program, Tile
from jaxepi.engine.walk import FAILED
from jaxepi.results.moments import shifted_sums

# Not xla_cpu_copy_insertion_use_region_analysis: it is faster, but miscompiles steps that events cut.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # the tiles already fill the cores
}


class Reading(NamedTuple):
    """Of the saved variables or the outcomes."""

    sums: Any  # (variable, sum, point, stratum): see `shifted_sums`
    pair_sums: Any  # of the means of antithetic pairs
    values: Any  # (variable, stratum, point, path), NaN where a path has failed; only if asked for


class Readings(NamedTuple):
    saves: Reading  # with a row for each stretch
    outcomes: Reading | None  # as if the run ended here
    marks: Any


@dataclass(frozen=True)
class Kernel:
    program: Program
    rows: int  # stretches in a call
    with_values: bool
    accelerator: bool

    def start(self, data: Data) -> Carry:
        return Tile(self.program, data).start()

    def advance(self, data: Data, carry: Carry, table: Any, count: Any) -> tuple[Carry, Readings]:
        """Run the first `count` stretches of `table`. They are data, so any schedule reuses this code."""
        tile = Tile(self.program, data)

        def run_stretch(row: jax.Array, loop: tuple[Carry, Reading]) -> tuple[Carry, Reading]:
            carry, saves = loop
            stretch = Stretch(*table[row])
            steps, parts = stretch.steps.astype(int), stretch.parts.astype(int)

            def step(k: jax.Array, carry: Carry) -> Carry:
                stop = jnp.where(k + 1 == steps, stretch.stop, stretch.start + (k + 1) * stretch.dt)
                return tile.step(carry, stop, stretch.dt, parts)

            carry = lax.fori_loop(0, steps, step, carry)
            saves = jax.tree.map(
                lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, row, 0), saves, save(carry)
            )
            return tile.after_save(carry, stretch.saved > 0), saves

        def save(carry: Carry) -> Reading:
            return self._reduce(*tile.read(carry), data.paths)

        blank = jax.tree.map(lambda s: jnp.zeros((self.rows, *s.shape), s.dtype), jax.eval_shape(save, carry))
        carry, saves = lax.fori_loop(0, count.astype(int), run_stretch, (carry, blank))
        outcomes, marks = tile.outcomes(carry), tile.read(carry)[1]
        return carry, Readings(saves, self._reduce(outcomes, marks, data.paths) if outcomes else None, marks)

    def _reduce(self, values: list[jax.Array], marks: jax.Array, wanted: jax.Array) -> Reading:
        axis = 0 if self.program.layout.points_last else 1
        alive = ((marks & FAILED == 0) & (lax.broadcasted_iota(jnp.int32, marks.shape, axis) < wanted))[..., None]
        pair_sums = None
        if self.program.antithetic:

            def halves(array: jax.Array) -> list[jax.Array]:
                return [lax.slice_in_dim(array, first, None, 2, axis) for first in (0, 1)]

            pair_sums = shifted_sums([jnp.add(*halves(v)) / 2 for v in values], jnp.logical_and(*halves(alive)), axis)
        kept = None
        if self.with_values:
            kept = jnp.stack([jnp.where(alive, value, jnp.nan).transpose(2, 1 - axis, axis) for value in values])
        return Reading(shifted_sums(values, alive, axis), pair_sums, kept)


class Compiled:
    """A kernel's jitted functions."""

    def __init__(self, kernel: Kernel) -> None:
        options = {} if kernel.accelerator else _supported_cpu_options()
        self.start = jax.jit(kernel.start, compiler_options=options)
        self.advance = jax.jit(kernel.advance, donate_argnums=1, compiler_options=options)
        self._ready: set[Any] = set()
        self._compiling = threading.Lock()

    def prepare(self, data: Data, table: Any, device: Any) -> None:
        """Compile for `device` and the shapes of `data`, once, however many threads ask."""
        shapes = device, *(leaf.shape for leaf in jax.tree.leaves(data))
        with self._compiling:
            if shapes not in self._ready:
                self.advance(data, self.start(data), table, np.int32(0))
                self._ready.add(shapes)


_lock = threading.Lock()
_compiled = lru_cache(maxsize=128)(Compiled)


def compiled(kernel: Kernel) -> Compiled:
    with _lock:
        return _compiled(kernel)


@cache
def _supported_cpu_options() -> dict[str, Any]:
    """The options are only for speed, so a JAX that has dropped one runs without them."""
    try:
        jax.jit(lambda: None, compiler_options=CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return CPU_OPTIONS
