"""The compiled functions of a tile: one starts it, and one advances it through some stretches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.engine.backends.xla.tile import Carry, Data, Program, Tile
from jaxepi.engine.kernel.step import FAILED
from jaxepi.engine.planning.schedule import Stretch
from jaxepi.results.moments import shifted_sums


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
