"""Means, variances and extremes that merge without losing digits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: Any = np.nan
    sem: Any = np.nan


class Moments(NamedTuple):
    """Of the paths that are still finite. Arrays are over (time, variable, stratum, point)."""

    paths: Any  # how many
    mean: Any
    squares: Any  # the sum of squared deviations from the mean
    low: Any
    high: Any
    products: Any = None  # the sums of products of deviations, with a second variable axis
    cubes: Any = None  # like `squares`; a checkpoint of format 1 has neither
    fourths: Any = None

    @classmethod
    def of(cls, sums: np.ndarray) -> Moments:
        """From a count, a shift, the extremes, and the sums of the first four powers of value - shift, at each time.

        The shift is a living path's value, so the powers keep their digits however far the mean is from zero.
        """
        paths, shift, low, high, *powers = sums.transpose(2, 0, 1, 4, 3).copy()
        with np.errstate(all="ignore"):  # paths on their way to failing overflow first
            offset = powers[0] / np.maximum(paths, 1)
            _, squares, cubes, fourths = shifted(paths, powers, -offset)
        low, high = (np.where(np.isnan(powers[0]), np.nan, extreme) for extreme in (low, high))
        return cls(paths, shift + offset, np.maximum(squares, 0), low, high, None, cubes, fourths)

    @classmethod
    def of_values(cls, values: np.ndarray, higher: bool = False) -> Moments:
        """From each path's, along a last axis, where NaN marks one that does not count."""
        with np.errstate(all="ignore"):
            paths = values.shape[-1] - (lost := np.isnan(values)).sum(-1)
            mean = np.where(lost, 0, values).sum(-1) / np.maximum(paths, 1)
            deviations = np.where(lost, 0, values - mean[..., None])
            low, high = np.fmin.reduce(values, -1, initial=np.inf), np.fmax.reduce(values, -1, initial=-np.inf)
            squares = deviations * deviations
            powers = [np.einsum("...n,...n->...", squares, other) for other in (deviations, squares) if higher]
            return cls(paths, mean, squares.sum(-1), low, high, None, *powers)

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
            higher = []
            if self.fourths is not None and other.fourths is not None:
                mean = self.mean + gap * share
                higher = [a + b for a, b in zip(self.powers_about(mean)[2:], other.powers_about(mean)[2:])]
            return Moments(
                paths,
                self.mean + gap * share,
                self.squares + other.squares + weighted * gap,
                np.minimum(self.low, other.low),
                np.maximum(self.high, other.high),
                products,
                *higher,
            )

    def powers_about(self, centre: Any) -> list[Any]:
        """The sums of the first four powers of value - centre."""
        return shifted(self.paths, (0, self.squares, self.cubes, self.fourths), self.mean - centre)

    def estimate(self) -> Estimate:
        """The mean, and its standard error if the paths are independent."""
        return Estimate(self.mean, np.sqrt(self.variance() / np.maximum(self.paths, 1)))

    def variance(self) -> np.ndarray:
        """The sample variance; NaN with fewer than two paths."""
        return self.squares / np.where(self.paths > 1, self.paths - 1, np.nan)


def shifted(count: Any, powers: Sequence[Any], gap: Any) -> list[Any]:
    """From the sums of the first four powers of some values, those of the values plus `gap`."""
    first, second, third, fourth = powers
    moved = first + count * gap
    return [
        moved,
        np.where(second == np.inf, second, second + gap * (first + moved)),
        third + gap * (3 * second + gap * (2 * first + moved)),
        fourth + gap * (4 * third + gap * (6 * second + gap * (3 * first + moved))),
    ]
