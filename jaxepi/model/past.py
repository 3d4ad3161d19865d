"""The recent past of a path, for `delay()`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.model.state import Scalar


class Past(NamedTuple):
    """The delayed compartments at the start of each recent step."""

    times: jax.Array  # rising, the newest last
    rings: dict[int, jax.Array]  # by compartment; written in place, so they wrap around
    newest: jax.Array  # the rings' row of the newest time
    rows: jax.Array  # how many rows are in use: the fewer, the more stay in cache

    @classmethod
    def empty(cls, now: Mapping[int, jax.Array], depth: int, rows: jax.Array) -> Past:
        rings = {i: jnp.zeros((depth, *value.shape), value.dtype) for i, value in now.items()}
        times = jnp.arange(-depth, 0).astype(next(iter(rings.values())).dtype)
        return cls(times, rings, jnp.zeros_like(rows), rows)

    def record(self, t: Scalar, now: Mapping[int, jax.Array]) -> Past:
        row = (self.newest + 1) % self.rows
        rings = {i: jax.lax.dynamic_update_index_in_dim(ring, now[i], row, 0) for i, ring in self.rings.items()}
        return Past(jnp.append(self.times[1:], t.astype(self.times.dtype)), rings, row, self.rows)

    def at(self, compartment: int, then: Scalar, t: Scalar, present: jax.Array) -> jax.Array:
        """Interpolate. A lag shorter than the step falls between the last record and `present`, at `t`."""
        last = len(self.times) - 1
        i = jnp.clip(jnp.searchsorted(self.times, then, side="right", method="scan_unrolled") - 1, 0, last)

        def record(k: jax.Array) -> jax.Array:
            row = (self.newest - (last - k)) % self.rows
            return jax.lax.dynamic_index_in_dim(self.rings[compartment], row, keepdims=False)

        following = jnp.minimum(i + 1, last)
        span = jnp.where(i == last, t, self.times[following]) - self.times[i]
        weight = jnp.where(span > 0, (then - self.times[i]) / jnp.where(span > 0, span, 1), 1)
        return (1 - weight) * record(i) + weight * jnp.where(i == last, present, record(following))
