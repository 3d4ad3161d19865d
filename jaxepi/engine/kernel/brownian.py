"""The Wiener increments of a path, or of a vector of paths."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.dynamics import Equations, Noise
from jaxepi.engine.kernel.random import Stream, u32

_DEMOGRAPHIC_CHANNELS = 1 << 31  # where those of a stratified model start


class Increments(NamedTuple):
    """Over one span of time. Every scheme gets the same `whole`, so all follow one Brownian path."""

    whole: Noise
    tilt: Noise  # half the difference between the first half's increment and the second's; empty if unwanted

    def for_scheme(self) -> Noise:
        if not self.tilt:
            return self.whole
        return Noise([*(self.whole / 2 + self.tilt), *(self.whole / 2 - self.tilt)])


@dataclass(frozen=True)
class Brownian:
    equations: Equations
    dtype: Any
    halves: bool
    antithetic: bool

    def standard(self, stream: Stream) -> Increments:
        """Over a unit of time."""
        equations, copies = self.equations, 1 + self.halves
        groups: list[tuple[int, tuple[int, ...], int]] = [(equations.environmental + equations.demographic, (), 0)]
        if equations.strata:
            groups = [
                (equations.environmental, (), 0),
                (equations.demographic, equations.shape, _DEMOGRAPHIC_CHANNELS),
            ]
        whole, tilt = [], []
        for count, shape, first in groups:
            normals = [z.astype(self.dtype) for z in stream.normals(copies * count, shape, first, self.antithetic)]
            whole += normals[:count]
            tilt += normals[count:]
        return Increments(Noise(whole), Noise(tilt) / 2)

    def over(self, stream: Stream, dt: jax.Array) -> Increments:
        scale = jnp.sqrt(dt).astype(self.dtype)
        return Increments(*(noise * scale for noise in self.standard(stream)))

    def summed(self, stream: Stream, dt: jax.Array, parts: jax.Array, most: int | None) -> Increments:
        """Over a step made of `parts` steps of the Brownian path. With `most`, the loop has that static length."""

        def add(k: jax.Array, so_far: Increments) -> Increments:
            part = self.over(stream._replace(step=stream.step + k.astype(u32)), dt / parts)
            side = jnp.sign(parts - 1 - 2 * k).astype(self.dtype)  # 0 for a part that straddles the middle
            tilt = so_far.tilt + side / 2 * part.whole + (1 - abs(side)) * part.tilt if self.halves else so_far.tilt
            added = Increments(so_far.whole + part.whole, tilt)
            return jax.tree.map(partial(jnp.where, k < parts), added, so_far) if most else added

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.standard, stream))
        return lax.fori_loop(0, most or parts, add, zeros)


def cut(rest: Increments, fresh: Increments, part: jax.Array, span: jax.Array) -> tuple[Increments, Increments]:
    """The increments of the first `part` of `span`, by a Brownian bridge, and those of what then remains.

    `fresh` is standard and independent. Where `part` is all of `span`, the first is `rest` itself.
    """
    whole = part >= span
    share = jnp.where(whole, 1, part / span)
    spread = jnp.where(whole, 0, jnp.sqrt(jnp.where(whole, 1, part * (1 - share))))
    first = share * rest.whole + spread * fresh.whole
    # The step's own tilt is saved for its last piece; earlier pieces draw theirs afresh.
    tilt = rest.tilt.map(lambda old, new: jnp.where(whole, old, jnp.sqrt(part) * new), fresh.tilt)
    remaining = jnp.where(whole, 0, jnp.sqrt(jnp.where(whole, 1, 1 - share)))
    return Increments(first, tilt), Increments(rest.whole - first, remaining * rest.tilt)
