"""The log density of each named distribution, with every constant, in NumPy or in JAX.

Where a value is certain, as a count of 0 is at a mean of 0, the density is 1 and its slope is finite.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

_LOG_ROOT_TAU = math.log(math.tau) / 2


class Densities(NamedTuple):
    xp: Any
    special: Any

    def of(self, family: str, y: Any, *arguments: Any) -> Any:
        """Minus infinity where `y` is impossible, or an argument is."""
        with np.errstate(all="ignore"):
            found = getattr(self, family)(y, *arguments)
            return self.xp.where(found < np.inf, found, -np.inf)

    def _within(self, inside: Any, value: Any) -> Any:
        return self.xp.where(inside, value, -np.inf)

    def _times_log(self, a: Any, b: Any) -> Any:
        return a * self.xp.log(self.xp.where(a == 0, 1.0, b))

    def _choose(self, n: Any, k: Any) -> Any:
        gammaln = self.special.gammaln
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(self.xp.maximum(n - k, 0) + 1)

    def _log_beta(self, a: Any, b: Any) -> Any:
        return self.special.gammaln(a) + self.special.gammaln(b) - self.special.gammaln(a + b)

    def normal(self, y: Any, mean: Any, sd: Any) -> Any:
        return -(((y - mean) / sd) ** 2) / 2 - self.xp.log(sd) - _LOG_ROOT_TAU

    def lognormal(self, y: Any, mean: Any, sd: Any) -> Any:
        return self.normal(self.xp.log(y), mean, sd) - self.xp.log(y)

    def uniform(self, y: Any, low: Any, high: Any) -> Any:
        return self._within((low <= y) & (y <= high), -self.xp.log(high - low))

    def loguniform(self, y: Any, low: Any, high: Any) -> Any:
        return self._within((low <= y) & (y <= high), -self.xp.log(y * self.xp.log(high / low)))

    def half_normal(self, y: Any, sd: Any) -> Any:
        return self._within(y >= 0, self.normal(y, 0.0, sd) + math.log(2))

    def exponential(self, y: Any, rate: Any) -> Any:
        return self.gamma(y, 1.0, rate)

    def gamma(self, y: Any, shape: Any, rate: Any) -> Any:
        powers = shape * self.xp.log(rate) + self._times_log(shape - 1, y)
        return self._within((y >= 0) & (shape > 0), powers - rate * y - self.special.gammaln(shape))

    def beta(self, y: Any, a: Any, b: Any) -> Any:
        powers = self._times_log(a - 1, y) + self._times_log(b - 1, 1 - y)
        return self._within((y >= 0) & (y <= 1) & (a > 0) & (b > 0), powers - self._log_beta(a, b))

    def student_t(self, y: Any, df: Any, mean: Any, sd: Any) -> Any:
        tail = (df + 1) / 2 * self.xp.log1p(((y - mean) / sd) ** 2 / df)
        return -tail - self._log_beta(df / 2, 0.5) - self.xp.log(sd * self.xp.sqrt(df))

    def poisson(self, y: Any, mean: Any) -> Any:
        return self._times_log(y, mean) - abs(mean) - self.special.gammaln(y + 1)

    def binomial(self, y: Any, n: Any, p: Any) -> Any:
        powers = self._times_log(y, p) + self._times_log(n - y, 1 - p)
        return self._within((y <= n) & (p >= 0) & (p <= 1), self._choose(n, y) + powers)

    def negative_binomial(self, y: Any, mean: Any, size: Any) -> Any:
        ways = -self.special.betaln(size, y + 1) - self.xp.log(size + y)
        return self._within(
            size > 0, ways + self._times_log(y, mean / (size + mean)) - size * self.xp.log1p(abs(mean) / size)
        )

    def beta_binomial(self, y: Any, n: Any, p: Any, size: Any) -> Any:
        varies = (p > 0) & (p < 1)
        a, b = (size * self.xp.where(varies, share, 0.5) for share in (p, 1 - p))
        mixed = self._choose(n, y) + self._log_beta(y + a, self.xp.maximum(n - y, 0) + b) - self._log_beta(a, b)
        return self._within((y <= n) & (size > 0), self.xp.where(varies, mixed, self.binomial(y, n, p)))

    def rounded_normal(self, y: Any, mean: Any, sd: Any) -> Any:
        """The interval is turned into the lower tail, where its two ends do not cancel."""
        xp, scale = self.xp, self.xp.where(sd > 0, sd, 1.0)
        centre = xp.where(y == 0, -mean, -abs(y - mean))
        upper, lower = (self.special.log_ndtr((centre + half) / scale) for half in (0.5, -0.5))
        spread = upper + xp.log(-xp.expm1(xp.where(y == 0, -np.inf, lower - upper)))
        return xp.where(sd > 0, spread, self._within((sd == 0) & (centre >= -0.5), 0.0))


IN_NUMPY, IN_JAX = Densities(np, scipy.special), Densities(jnp, jax.scipy.special)
