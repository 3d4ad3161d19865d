"""Loops and branches that paths take together, as the lanes of a vector or of `vmap` must."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jax.custom_batching import sequential_vmap

T = TypeVar("T")


def in_any_lane(test: Any) -> jax.Array:
    """Whether `test` holds anywhere, in this path or one that runs beside it.

    A loop on it shares one counter among the paths. Its further turns must leave a finished path as it is.
    """
    return unvmap_any(jnp.asarray(test))


def seldom(needed: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `needed`, and `otherwise` elsewhere. It costs nothing while no lane needs it."""

    def chosen() -> T:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), otherwise)

    return lax.cond(in_any_lane(needed), chosen, lambda: otherwise)


def lane_by_lane(function: Callable[..., T]) -> Callable[..., T]:
    """For calls to LAPACK. On a CPU a batch of them waits for XLA's own threads, so a few at once would deadlock."""
    return lambda *arrays: lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)


def count_while(holds: Callable[[jax.Array], jax.Array], most: Any, limit: int) -> jax.Array:
    """For how many of 0, 1, ... `most` - 1 a test holds that never turns true again, by bisection up to `limit`."""

    def halve(turn: jax.Array, count: jax.Array) -> jax.Array:
        trial = jnp.minimum(count + (highest >> turn.astype(jnp.int32)), most)
        return jnp.where(holds(jnp.maximum(trial - 1, 0)), trial, count)

    highest = jnp.int32(1 << limit.bit_length() - 1)
    return lax.fori_loop(0, limit.bit_length(), halve, jnp.int32(0))


def row(table: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
