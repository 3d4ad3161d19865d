"""The compiled functions of a tile: one starts it, and one advances it and reduces each save over the paths."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.engine.schedule import Stretch
from jaxepi.engine.tile import Carry, Data, Program, Tile
from jaxepi.engine.walk import FAILED, NEGATIVE
from jaxepi.results.moments import Moments

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies of the state in each step
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # the tiles already fill the cores
}


class Reduced(NamedTuple):
    moments: Moments
    pairs: Moments | None
    values: Any  # of each path, or NaN once it has failed; None unless asked for


class Report(NamedTuple):
    saves: Reduced  # with a row for each stretch
    outcomes: Reduced | None  # as if the run ended here
    negative: Any
    failed: Any


@dataclass(frozen=True)
class Kernel:
    program: Program
    rows: int  # stretches in a call
    covariance: bool
    with_values: bool

    def start(self, data: Data) -> Carry:
        return Tile(self.program, data).start()

    def advance(self, data: Data, carry: Carry, stretches: Stretch, count: Any) -> tuple[Carry, Report]:
        """Run the first `count` stretches. Their number and lengths are data, so any schedule reuses this code."""
        tile = Tile(self.program, data)
        wanted = jnp.arange(self.program.layout.paths) < data.paths

        def run_stretch(row: jax.Array, loop: tuple[Carry, Reduced]) -> tuple[Carry, Reduced]:
            carry, saves = loop
            start, stop, dt, steps, parts, saved = (column[row] for column in stretches)

            def step(k: jax.Array, carry: Carry) -> Carry:
                return tile.step(carry, jnp.where(k + 1 == steps, stop, start + (k + 1) * dt), dt, parts)

            carry = lax.fori_loop(0, steps, step, carry)
            saves = jax.tree.map(
                lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, row, 0), saves, save(carry)
            )
            return carry._replace(path=tile.walk.after_save(carry.path, saved)), saves

        def save(carry: Carry) -> Reduced:
            values, marks = tile.read(carry)
            return self._reduce(values, wanted & (marks & FAILED == 0))

        blank = jax.tree.map(lambda s: jnp.zeros((self.rows, *s.shape), s.dtype), jax.eval_shape(save, carry))
        carry, saves = lax.fori_loop(0, count, run_stretch, (carry, blank))
        marks = tile.read(carry)[1]
        alive, negative = wanted & (marks & FAILED == 0), marks & NEGATIVE != 0
        outcomes = self._reduce(tile.outcomes(carry), alive) if tile.walk.observations.outcomes else None
        return carry, Report(saves, outcomes, (wanted & negative).sum(-1), (wanted & ~alive).sum(-1))

    def _reduce(self, values: jax.Array, alive: jax.Array) -> Reduced:
        pairs = None
        if self.program.antithetic:
            pairs = Moments.of((values[..., ::2] + values[..., 1::2]) / 2, alive[:, ::2] & alive[:, 1::2])
        kept = jnp.where(alive, values, jnp.nan) if self.with_values else None
        return Reduced(Moments.of(values, alive, self.covariance), pairs, kept)


class Compiled:
    """A kernel's functions for one kind of device."""

    def __init__(self, kernel: Kernel, platform: str) -> None:
        options = _supported_cpu_options() if platform == "cpu" else {}
        self.start = jax.jit(kernel.start, compiler_options=options)
        self.advance = jax.jit(kernel.advance, donate_argnums=1, compiler_options=options)


_lock = threading.Lock()
_compiled = lru_cache(maxsize=128)(Compiled)


def compiled(kernel: Kernel, platform: str) -> Compiled:
    with _lock:
        return _compiled(kernel, platform)


@cache
def _supported_cpu_options() -> dict[str, Any]:
    """The options are only for speed, so a JAX that has dropped one runs without them."""
    try:
        jax.jit(lambda: None, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS
