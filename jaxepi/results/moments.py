"""Means, variances and extremes that merge without losing digits."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def shifted_sums(values: list[jax.Array], alive: jax.Array, axis: int) -> jax.Array:
    """For each of `values`, in one pass along `axis`: a count, a shift, two sums of powers, and the extremes.

    The shift is a living path's value, so the squares keep their digits however far the mean is from zero.
    """

    def combine(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return (
            a[0] + b[0],
            a[1] + b[1],
            jnp.where(b[2] < a[2], b[2], a[2]),
            jnp.where(b[3] > a[3], b[3], a[3]),
        )

    lane = lax.broadcasted_iota(jnp.int32, alive.shape, axis)
    paths, living = lax.reduce(
        (alive.astype(jnp.int32), jnp.where(alive, lane, alive.shape[axis])),
        (np.int32(0), np.int32(alive.shape[axis])),
        lambda a, b: (a[0] + b[0], jnp.minimum(a[1], b[1])),
        (axis,),
    )
    value, along = jnp.stack(values).astype(float), axis + 1  # stacked, they compile as one
    shift = jnp.take_along_axis(value, jnp.expand_dims(living, (0, along)), along, mode="clip")
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    gap = jnp.where(alive, value - shift, 0)
    terms = gap, gap * gap, jnp.where(alive, value, jnp.inf), jnp.where(alive, value, -jnp.inf)
    sums = lax.reduce(terms, (0.0, 0.0, np.inf, -np.inf), combine, (along,))
    return jnp.stack(jnp.broadcast_arrays(paths.astype(float), jnp.where(paths > 0, shift.squeeze(along), 0), *sums), 1)


class Moments(NamedTuple):
    """Of the paths that are still finite. Arrays are over (time, variable, stratum, point)."""

    paths: Any  # how many
    mean: Any
    squares: Any  # the sum of squared deviations from the mean
    low: Any
    high: Any
    products: Any = None  # the sums of products of deviations, with a second variable axis

    @classmethod
    def of(cls, sums: np.ndarray) -> Moments:
        """From `shifted_sums` at each time."""
        paths, shift, first, second, low, high = sums.transpose(2, 0, 1, 4, 3)
        with np.errstate(all="ignore"):  # paths on their way to failing overflow first
            offset = first / np.maximum(paths, 1)
            squares = np.where(second == np.inf, second, np.maximum(second - first * offset, 0))
        low, high = (np.where(np.isnan(first), np.nan, extreme) for extreme in (low, high))
        return cls(paths, shift + offset, squares, low, high)

    def with_products(self, values: np.ndarray) -> Moments:
        """From each path's `values`, along a last axis, where NaN marks one that does not count."""
        with np.errstate(all="ignore"):
            deviations = np.where(np.isnan(values), 0, values - self.mean[..., None])
            return self._replace(products=np.einsum("taspn,tbspn->tabsp", deviations, deviations))

    def merge(self, other: Moments) -> Moments:
        """Chan, Golub and LeVeque's update, on the host."""
        paths = self.paths + other.paths
        share = other.paths / np.maximum(paths, 1)
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            weighted = gap * (self.paths * share)
            products = self.products
            if products is not None:
                products = products + other.products + weighted[:, :, None] * gap[:, None]
            return Moments(
                paths,
                self.mean + gap * share,
                self.squares + other.squares + weighted * gap,
                np.minimum(self.low, other.low),
                np.maximum(self.high, other.high),
                products,
            )

    def variance(self) -> np.ndarray:
        """The sample variance; NaN with fewer than two paths."""
        return self.squares / np.where(self.paths > 1, self.paths - 1, np.nan)
