"""The named distributions of counts. `Family` says what their three methods are for."""

from __future__ import annotations

from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.model.distributions.continuous import Beta
from jaxepi.model.distributions.family import Family, Frozen, Variates
from jaxepi.model.distributions.special import AS_GOOD_AS_INFINITE, ArrayLibrary

_TINY = 1e-300


class Poisson(Family):
    """The Poisson distribution."""

    name = "poisson"
    arguments = ("mean",)
    is_count = True

    def formula(self, library: ArrayLibrary, y: Numeric, mean: Numeric) -> Numeric:
        mean = _with_rounding_forgiven(library, y, mean)
        return library.log_poisson(y, mean, y - mean)

    def in_scipy(self, stats: ModuleType, mean: Numeric) -> Frozen:
        return stats.poisson(mean)

    def draw(self, variates: Variates, mean: Numeric) -> Numeric:
        return variates.poisson(mean)


class BinomialCount(Family):
    """The number of successes in `n` trials, each with the probability `p`."""

    name = "binomial"
    arguments = ("n", "p")
    is_count = True

    def formula(self, library: ArrayLibrary, y: Numeric, n: Numeric, p: Numeric) -> Numeric:
        rest = library.xp.where(y <= n, n - y, 0)
        excess = y * (1 - p) - rest * p
        value = _split_count(library, y, rest, n * p, n * (1 - p), excess)
        return library.impossible_unless((y <= n) & (p >= 0) & (p <= 1), value)

    def in_scipy(self, stats: ModuleType, n: Numeric, p: Numeric) -> Frozen:
        return stats.binom(n, p)

    def draw(self, variates: Variates, n: Numeric, p: Numeric) -> Numeric:
        return variates.binomial(n, p)


class NegativeBinomial(Family):
    """A Poisson count with a gamma-distributed mean. Its variance is mean + mean² / size."""

    name = "negative_binomial"
    arguments = ("mean", "size")
    is_count = True

    def formula(self, library: ArrayLibrary, y: Numeric, mean: Numeric, size: Numeric) -> Numeric:
        xp = library.xp
        mean, size = _with_rounding_forgiven(library, y, mean), xp.minimum(size, AS_GOOD_AS_INFINITE)
        share, other_share = mean / (size + mean), size / (size + mean)
        of_size = xp.maximum((y + size) * other_share, _TINY)
        value = _split_count(library, y, size, (y + size) * share, of_size, (y - mean) * other_share)
        log_ratio = xp.where(size < 1, xp.log(y + size) - xp.log(size), xp.log1p(y / xp.where(size < 1, 1.0, size)))
        return library.impossible_unless(size > 0, value - log_ratio)

    def in_scipy(self, stats: ModuleType, mean: Numeric, size: Numeric) -> Frozen:
        return stats.nbinom(size, size / (size + mean))

    def draw(self, variates: Variates, mean: Numeric, size: Numeric) -> Numeric:
        size = variates.xp.minimum(size, AS_GOOD_AS_INFINITE)
        return variates.poisson(mean * variates.gamma(size) / size)


class BetaBinomial(Family):
    """A binomial count whose probability is beta(p size, (1 - p) size). A larger `size` brings it nearer a binomial."""

    name = "beta_binomial"
    arguments = ("n", "p", "size")
    is_count = True

    def formula(self, library: ArrayLibrary, y: Numeric, n: Numeric, p: Numeric, size: Numeric) -> Numeric:
        xp = library.xp
        varies = (p > 0) & (p < 1)  # at 0 and 1 the count is binomial
        share, size = xp.where(varies, p, 0.5), xp.minimum(size, AS_GOOD_AS_INFINITE)
        # It is the share that one negative binomial count has of its sum with another.
        part = partial(NegativeBinomial().formula, library)
        rest = xp.where(y <= n, n - y, 0)
        mixed = part(y, n * share, size * share) + part(rest, n * (1 - share), size * (1 - share)) - part(n, n, size)
        value = xp.where(varies, mixed, BinomialCount().formula(library, y, n, p))
        return library.impossible_unless((y <= n) & (size > 0), value)

    def in_scipy(self, stats: ModuleType, n: Numeric, p: Numeric, size: Numeric) -> Frozen:
        return stats.betabinom(n, p * size, (1 - p) * size)

    def draw(self, variates: Variates, n: Numeric, p: Numeric, size: Numeric) -> Numeric:
        size = variates.xp.minimum(size, AS_GOOD_AS_INFINITE)
        return variates.binomial(n, Beta().draw(variates, p * size, (1 - p) * size))


class RoundedNormal(Family):
    """A normal variable rounded to the nearest whole number, with all that lies below 0 counted as 0."""

    name = "rounded_normal"
    arguments = ("mean", "sd")
    is_count = True

    def formula(self, library: ArrayLibrary, y: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
        xp = library.xp
        scale = xp.where(sd > 0, sd, 1.0)
        value = library.either(
            y == 0,
            lambda: library.log_normal_tail((0.5 - mean) / scale),
            lambda: library.log_normal_interval((y - mean) / scale, 1 / scale),
        )
        centre = xp.where(y == 0, -mean, -abs(y - mean))
        return xp.where(sd > 0, value, library.impossible_unless((sd == 0) & (centre >= -0.5), 0.0))

    def in_scipy(self, stats: ModuleType, mean: Numeric, sd: Numeric) -> Frozen:
        return _Rounded(stats.norm(mean, sd))

    def draw(self, variates: Variates, mean: Numeric, sd: Numeric) -> Numeric:
        return variates.xp.maximum(variates.xp.round(mean + sd * variates.normal(mean)), 0)


def _with_rounding_forgiven(library: ArrayLibrary, y: Numeric, mean: Numeric) -> Numeric:
    """Return the mean, but its size where the count is 0. A scheme may leave a flow that has ended just below 0."""
    return library.xp.where((y == 0) & (mean < 0), -mean, mean)


def _split_count(
    library: ArrayLibrary, first: Numeric, second: Numeric, first_mean: Numeric, second_mean: Numeric, excess: Numeric
) -> Numeric:
    """Return the log probability of two Poisson counts given their sum, which is that of their means.

    That is a binomial probability. `excess` is by how much the first count exceeds its mean.
    """
    both = library.log_poisson(first, first_mean, excess) + library.log_poisson(second, second_mean, -excess)
    return both - library.log_poisson(first + second, first + second, 0.0)


class _Rounded(NamedTuple):
    """A continuous distribution from SciPy, rounded to counts."""

    continuous: Frozen

    def ppf(self, shares: np.ndarray) -> np.ndarray:
        return np.maximum(np.round(self.continuous.ppf(shares)), 0)


COUNTS = (Poisson(), BinomialCount(), NegativeBinomial(), BetaBinomial(), RoundedNormal())
