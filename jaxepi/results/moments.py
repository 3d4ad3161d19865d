"""Means, variances and extremes that merge without losing digits."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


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
        """From a count, a shift, the sums of value - shift and of its square, and the extremes, at each time.

        The shift is a living path's value, so the squares keep their digits however far the mean is from zero.
        """
        paths, shift, first, second, low, high = sums.transpose(2, 0, 1, 4, 3).copy()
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
