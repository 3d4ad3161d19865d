"""Means, variances and extremes that merge without losing digits."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Moments(NamedTuple):
    """Of the paths that are still finite. Arrays end in (variable, stratum, point)."""

    paths: Any  # how many: (1, 1, point)
    mean: Any
    squares: Any  # the sum of squared deviations from the mean
    low: Any
    high: Any
    products: Any = None  # the sums of products of deviations: (variable, variable, stratum, point)

    @classmethod
    def of(cls, values: jax.Array, alive: jax.Array, covariance: bool = False) -> Moments:
        """From `values` over (variable, stratum, point, path) and `alive` over (point, path)."""
        values = values.astype(float)
        paths = jnp.where(alive, 1.0, 0.0).sum(-1)[None, None]
        low = jnp.where(alive, values, jnp.inf).min(-1)
        high = jnp.where(alive, values, -jnp.inf).max(-1)
        # Clipping makes the mean of equal values exact, and so their variance zero.
        mean = jnp.where(paths > 0, jnp.clip(jnp.where(alive, values, 0).sum(-1) / paths, low, high), 0)
        deviations = jnp.where(alive, values - mean[..., None], 0)
        products = jnp.einsum("aspn,bspn->absp", deviations, deviations) if covariance else None
        return cls(paths, mean, (deviations**2).sum(-1), low, high, products)

    def merge(self, other: Moments) -> Moments:
        """Chan, Golub and LeVeque's update, on the host."""
        paths = self.paths + other.paths
        share = other.paths / np.maximum(paths, 1)
        with np.errstate(all="ignore"):  # paths on their way to failing overflow first
            gap = other.mean - self.mean
            weighted = gap * (self.paths * share)
            products = self.products
            if products is not None:
                products = products + other.products + weighted[..., None, :, :] * gap[..., None, :, :, :]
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
