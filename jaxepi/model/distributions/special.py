"""The special functions from which the log densities are built, in forms that keep their digits.

The textbook formulas subtract logarithms of gamma functions, which for large arguments cancel to nothing but rounding
error. Here those large terms cancel on paper instead (Loader 2000, "Fast and accurate computation of binomial
probabilities"). Every branch gets harmless arguments where it is not taken, so that no NaN reaches a gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxepi.aliases import Numeric

LOG_ROOT_TWO_PI = math.log(math.tau) / 2
AS_GOOD_AS_INFINITE = 1e100  # for a size or for degrees of freedom

_LARGE_COUNT = 1000  # below it the textbook formula is good to 1e-12, and is quicker
_LARGE = 15  # from here on `_HALF_STEP_SERIES` is good to 1e-13
_STIRLING_SERIES = (1 / 12, -1 / 360)  # in 1 / x², after a factor of 1 / x
_HALF_STEP_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336)  # likewise
_FAR_TAIL = -20  # of the standard normal distribution
_CANCELLING_TAIL = -300  # beyond it the logarithms of two of its probabilities are too large to subtract
_MILLS_SERIES = (1, -1, 3, -15, 105, -945, 10395, -135135)  # in 1 / z²


class ArrayLibrary(NamedTuple):
    """NumPy with `scipy.special`, or JAX's versions of the two."""

    xp: ModuleType
    special: ModuleType

    def impossible_unless(self, possible: Numeric, log_density: Numeric) -> Numeric:
        """Return `log_density` where `possible` holds, and minus infinity elsewhere."""
        return self.xp.where(possible, log_density, -np.inf)

    def either(self, condition: Numeric, if_true: Callable[[], Numeric], if_false: Callable[[], Numeric]) -> Numeric:
        """Return one value or the other for each entry. NumPy computes only one of them if it can, for speed."""
        if self.xp is np and not np.any(condition):
            return if_false()
        if self.xp is np and np.all(condition):
            return if_true()
        return self.xp.where(condition, if_true(), if_false())

    def log_poisson(self, x: Numeric, mean: Numeric, excess: Numeric, log_mean: Numeric | None = None) -> Numeric:
        """Return the logarithm of mean^x exp(-mean) / x!, for any real x ≥ 0.

        Args:
            x: The count.
            mean: The mean.
            excess: x - mean, which the caller may know to more digits than that difference has.
            log_mean: The mean's logarithm, if the mean itself may underflow.
        """
        xp = self.xp
        if log_mean is None:
            log_mean = xp.log(xp.where((x == 0) & (mean <= 0), 1.0, mean))
        is_large = x >= _LARGE_COUNT

        def directly() -> Numeric:
            small = xp.where(is_large, 1.0, x)
            return small * log_mean - mean - self.special.gammaln(small + 1)

        def by_stirling() -> Numeric:
            large = xp.where(is_large, x, _LARGE_COUNT)
            is_near = abs(excess) < large / 2
            near = xp.log1p(-xp.where(is_near, excess, 0) / large)
            beyond_leading_terms = xp.log(large) / 2 + LOG_ROOT_TWO_PI + _series(_STIRLING_SERIES, 1 / large) / large
            return large * xp.where(is_near, near, log_mean - xp.log(large)) + excess - beyond_leading_terms

        return self.either(is_large, by_stirling, directly)

    def log_half_step(self, x: Numeric) -> Numeric:
        """Return the logarithm of Γ(x + 1/2) / (Γ(x) √x), which tends to 0."""
        xp, gammaln = self.xp, self.special.gammaln
        small, large = xp.where(x < _LARGE, x, 1.0), xp.where(x < _LARGE, _LARGE, x)
        direct = gammaln(small + 0.5) - gammaln(small) - xp.log(small) / 2
        return xp.where(x < _LARGE, direct, _series(_HALF_STEP_SERIES, 1 / large) / large)

    def log_normal_tail(self, z: Numeric) -> Numeric:
        """Return the logarithm of the standard normal distribution function."""
        return self.special.log_ndtr(z)

    def log_normal_interval(self, centre: Numeric, width: Numeric) -> Numeric:
        """Return the logarithm of the probability that a standard normal variable lies in an interval."""
        xp = self.xp
        centre = -abs(centre)  # in the lower tail the probabilities at the ends do not cancel
        is_narrow = width * xp.maximum(-centre, 1) < 0.01

        def by_the_density() -> Numeric:
            narrow = xp.where(is_narrow, width, 0.0)
            correction = ((centre * narrow) ** 2 - narrow**2) / 24
            return -centre * centre / 2 - LOG_ROOT_TWO_PI + xp.log(width) + xp.log1p(correction)

        return self.either(
            is_narrow, by_the_density, lambda: self._log_by_ends(centre, xp.where(is_narrow, 1.0, width))
        )

    def log_one_minus_exp(self, x: Numeric) -> Numeric:
        """Return log(1 - exp(x)) for x ≤ 0."""
        return self.xp.log(-self.xp.expm1(x))

    def _log_by_ends(self, centre: Numeric, width: Numeric) -> Numeric:
        """Return `log_normal_interval` as the difference of the probabilities at the ends, for a centre up to 0."""
        upper, lower = centre + width / 2, centre - width / 2
        log_upper, is_far = self.log_normal_tail(upper), upper < _CANCELLING_TAIL

        def by_mills_ratios() -> Numeric:
            at_lower, at_upper = (
                self._log_mills_ratio(self.xp.where(is_far, end, _FAR_TAIL)) for end in (lower, upper)
            )
            return centre * width + at_lower - at_upper

        log_ratio = self.either(is_far, by_mills_ratios, lambda: self.log_normal_tail(lower) - log_upper)
        return log_upper + self.log_one_minus_exp(log_ratio)

    def _log_mills_ratio(self, z: Numeric) -> Numeric:
        """Return the logarithm of the normal distribution function over its density, far in the lower tail."""
        return self.xp.log(_series(_MILLS_SERIES, 1 / z)) - self.xp.log(-z)


def _series(coefficients: Sequence[float], x: Numeric) -> Numeric:
    """Return the power series in x² with these coefficients, the constant first."""
    value: Numeric = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * (x * x) + coefficient
    return value
