"""The recent past of a path, for `delay()`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.dynamics.state import Scalar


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
        """Interpolate between the records, and from the last of them to `present`, at `t`."""
        last = len(self.times) - 1
        i = jnp.clip(jnp.searchsorted(self.times, then, side="right", method="scan_unrolled") - 1, 0, last)

        def record(k: jax.Array) -> jax.Array:
            row = (self.newest - (last - k)) % self.rows
            return jax.lax.dynamic_index_in_dim(self.rings[compartment], row, keepdims=False)

        following = jnp.minimum(i + 1, last)
        until, later = jnp.where(i == last, t, self.times[following]), jnp.where(i == last, present, record(following))
        return _between(then, self.times[i], record(i), until, later)


class Lagged(NamedTuple):
    """What one `delay()` looks back at during one step.

    A scheme gets this and not the `Past`, which XLA would copy whole on its way into any inner loop.
    """

    t: Scalar  # at which the step starts
    ends: tuple[Scalar, Scalar]  # of the span looked back at, as far as it lies between 0 and `t`
    values: tuple[jax.Array, jax.Array]

    @classmethod
    def of(cls, past: Past, compartment: int, lag: Scalar, t: Scalar, stop: Scalar, present: jax.Array) -> Lagged:
        first, last = jnp.maximum(t - lag, 0), jnp.clip(stop - lag, 0, t)
        return cls(t, (first, last), (past.at(compartment, first, t, present), past.at(compartment, last, t, present)))

    def at(self, then: Scalar, now: Scalar, present: jax.Array) -> jax.Array:
        """A lag shorter than the step can fall between the step's start and `present`, at `now`."""
        recorded = _between(then, self.ends[0], self.values[0], self.ends[1], self.values[1])
        return jnp.where(then > self.t, _between(then, self.t, self.values[1], now, present), recorded)


def _between(t: Scalar, start: Scalar, first: jax.Array, stop: Scalar, last: jax.Array) -> jax.Array:
    span = stop - start
    weight = jnp.where(span > 0, jnp.where(t > stop, span, t - start) / jnp.where(span > 0, span, 1), 1)
    return (1 - weight) * first + weight * last
