"""The recent past of a path, for `delay()`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.dynamics.lanes import count_while, row
from jaxepi.dynamics.state import Scalar


class Past(NamedTuple):
    """The time elapsed and the delayed compartments at the start of each recent step, in rings that start as zeros."""

    times: jax.Array
    rings: dict[int, jax.Array]  # by compartment
    newest: jax.Array  # its row
    rows: jax.Array  # how many are in use: the fewer, the more stay in cache

    def following(self) -> jax.Array:
        """The row for the next record."""
        return jnp.where(self.newest + 1 < self.rows, self.newest + 1, 0)

    def at(self, compartment: int, then: Scalar, t: Scalar, present: jax.Array) -> jax.Array:
        """Interpolate between the records, and from the last of them to `present`, at `t`."""

        def aged(ring: jax.Array, age: jax.Array) -> jax.Array:
            return row(ring, self.newest - age + jnp.where(age > self.newest, self.rows, 0))

        age = count_while(lambda age: aged(self.times, age) > then, self.rows - 1, len(self.times) - 1)
        ring, younger = self.rings[compartment], jnp.maximum(age - 1, 0)
        until = jnp.where(age == 0, t, aged(self.times, younger))
        later = jnp.where(age == 0, present, aged(ring, younger))
        return _between(then, aged(self.times, age), aged(ring, age), until, later)


class Jumps(NamedTuple):
    """The latest jumps in delayed compartments, the newest first. The `Past` smears each over a step."""

    times: jax.Array
    steps: tuple[jax.Array, jax.Array]  # the ends of that step
    sizes: dict[int, jax.Array]  # by compartment

    @classmethod
    def none(cls, count: int, like: Mapping[int, jax.Array]) -> Jumps:
        sizes = {i: jnp.zeros((count, *value.shape), value.dtype) for i, value in like.items()}
        zeros = jnp.zeros(count, next(iter(like.values())).dtype)
        return cls(zeros, (zeros, zeros + 1), sizes)

    def after(self, t: Scalar, step: tuple[Scalar, Scalar], sizes: dict[int, jax.Array]) -> Jumps:
        """With one more, unless all of `sizes` are zero."""
        happened = reduce(jnp.logical_or, [(size != 0).any() for size in sizes.values()])

        def pushed(old: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.where(happened, jnp.concatenate([new.astype(old.dtype)[None], old])[:-1], old)

        return jax.tree.map(pushed, self, Jumps(t, step, sizes))


class Lagged(NamedTuple):
    """What one `delay()` looks back at during one step.

    It is looked up once for all of a scheme's stages.
    """

    t: Scalar  # at which the step starts
    stop: Scalar
    ends: tuple[Scalar, Scalar]  # of the span looked back at, as far as it lies between the run's start and `t`
    values: tuple[jax.Array, jax.Array]

    @classmethod
    def of(
        cls, past: Past, compartment: int, lag: Scalar, t: Scalar, stop: Scalar, present: jax.Array, t_start: Scalar
    ) -> Lagged:
        ends = jnp.maximum(t - lag, t_start), jnp.clip(stop - lag, t_start, t)
        first, last = (past.at(compartment, end - t_start, t - t_start, present) for end in ends)
        return cls(t, stop, ends, (first, last))

    def at(self, then: Scalar, now: Scalar, present: jax.Array) -> jax.Array:
        """A lag shorter than the step can fall between the step's start and `present`, at `now`."""
        recorded = _between(then, self.ends[0], self.values[0], self.ends[1], self.values[1])
        return jnp.where(then > self.t, _between(then, self.t, self.values[1], now, present), recorded)

    def with_jumps(
        self, jumps: Jumps, compartment: int, then: Scalar, now: Scalar, present: jax.Array, slack: Scalar
    ) -> jax.Array:
        """`at`, with each jump taken out as it was smeared and put back as it was made."""
        start, stop = jumps.steps
        first, last = (jnp.clip((end - start) / (stop - start), 0, 1) for end in self.ends)
        smeared = self._replace(values=(first, last)).at(then, now, jnp.ones_like(start))
        missing = jnp.where(then + slack >= jumps.times, 1, 0) - smeared
        sizes, value = jumps.sizes[compartment], self.at(then, now, present)
        return value + (missing.reshape(-1, *(1,) * present.ndim) * sizes).sum(0)


def _between(t: Scalar, start: Scalar, first: jax.Array, stop: Scalar, last: jax.Array) -> jax.Array:
    span = stop - start
    weight = jnp.where(span > 0, jnp.where(t > stop, span, t - start) / jnp.where(span > 0, span, 1), 1)
    return (1 - weight) * first + weight * last
