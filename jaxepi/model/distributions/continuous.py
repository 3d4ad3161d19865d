"""The named distributions of real numbers. `ContinuousFamily` says what their methods are for."""

from __future__ import annotations

import math
from types import ModuleType

import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.model.distributions.family import ContinuousFamily, FrozenContinuous, Variates
from jaxepi.model.distributions.special import AS_GOOD_AS_INFINITE, LOG_ROOT_TWO_PI, ArrayLibrary

_Tails = tuple[Numeric, Numeric]


class Normal(ContinuousFamily):
    """The normal distribution."""

    name = "normal"
    arguments = ("mean", "sd")

    def formula(self, library: ArrayLibrary, y: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
        return -(((y - mean) / sd) ** 2) / 2 - library.xp.log(sd) - LOG_ROOT_TWO_PI

    def log_tails(self, library: ArrayLibrary, y: Numeric, mean: Numeric, sd: Numeric) -> _Tails:
        return library.log_normal_tail((y - mean) / sd), library.log_normal_tail((mean - y) / sd)

    def in_scipy(self, stats: ModuleType, mean: Numeric, sd: Numeric) -> FrozenContinuous:
        return stats.norm(mean, sd)

    def draw(self, variates: Variates, mean: Numeric, sd: Numeric) -> Numeric:
        return mean + sd * variates.normal(mean)


class LogNormal(ContinuousFamily):
    """The distribution whose logarithm is normal, with mean `meanlog` and standard deviation `sdlog`."""

    name = "lognormal"
    arguments = ("meanlog", "sdlog")

    def formula(self, library: ArrayLibrary, y: Numeric, meanlog: Numeric, sdlog: Numeric) -> Numeric:
        return Normal().formula(library, library.xp.log(y), meanlog, sdlog) - library.xp.log(y)

    def log_tails(self, library: ArrayLibrary, y: Numeric, meanlog: Numeric, sdlog: Numeric) -> _Tails:
        inside = Normal().log_tails(library, library.xp.log(library.xp.where(y > 0, y, 1.0)), meanlog, sdlog)
        return _within_support(library, inside, y <= 0, False)

    def in_scipy(self, stats: ModuleType, meanlog: Numeric, sdlog: Numeric) -> FrozenContinuous:
        return stats.lognorm(sdlog, scale=np.exp(meanlog))

    def draw(self, variates: Variates, meanlog: Numeric, sdlog: Numeric) -> Numeric:
        return variates.xp.exp(meanlog + sdlog * variates.normal(meanlog))


class Uniform(ContinuousFamily):
    """The uniform distribution between two bounds."""

    name = "uniform"
    arguments = ("lo", "hi")

    def formula(self, library: ArrayLibrary, y: Numeric, low: Numeric, high: Numeric) -> Numeric:
        return library.impossible_unless((low <= y) & (y <= high), -library.xp.log(high - low))

    def log_tails(self, library: ArrayLibrary, y: Numeric, low: Numeric, high: Numeric) -> _Tails:
        x = library.xp.where((y <= low) | (y >= high), (low + high) / 2, y)
        inside = library.xp.log((x - low) / (high - low)), library.xp.log((high - x) / (high - low))
        return _within_support(library, inside, y <= low, y >= high)

    def in_scipy(self, stats: ModuleType, low: Numeric, high: Numeric) -> FrozenContinuous:
        return stats.uniform(low, high - low)

    def draw(self, variates: Variates, low: Numeric, high: Numeric) -> Numeric:
        return low + (high - low) * variates.uniform(low)


class LogUniform(ContinuousFamily):
    """The distribution between two positive bounds whose logarithm is uniform."""

    name = "loguniform"
    arguments = ("lo", "hi")

    def formula(self, library: ArrayLibrary, y: Numeric, low: Numeric, high: Numeric) -> Numeric:
        xp = library.xp
        return library.impossible_unless((low <= y) & (y <= high), -xp.log(y * xp.log(high / low)))

    def log_tails(self, library: ArrayLibrary, y: Numeric, low: Numeric, high: Numeric) -> _Tails:
        log = library.xp.log
        return Uniform().log_tails(library, log(library.xp.where(y > 0, y, low)), log(low), log(high))

    def in_scipy(self, stats: ModuleType, low: Numeric, high: Numeric) -> FrozenContinuous:
        return stats.loguniform(low, high)

    def draw(self, variates: Variates, low: Numeric, high: Numeric) -> Numeric:
        return low * (high / low) ** variates.uniform(low)


class HalfNormal(ContinuousFamily):
    """The distribution of the absolute value of a normal variable with mean 0."""

    name = "half_normal"
    arguments = ("sd",)

    def formula(self, library: ArrayLibrary, y: Numeric, sd: Numeric) -> Numeric:
        return library.impossible_unless(y >= 0, Normal().formula(library, y, 0.0, sd) + math.log(2))

    def log_tails(self, library: ArrayLibrary, y: Numeric, sd: Numeric) -> _Tails:
        z = library.xp.where(y > 0, y / sd, 1.0)
        inside = library.xp.log(library.special.erf(z / math.sqrt(2))), math.log(2) + library.log_normal_tail(-z)
        return _within_support(library, inside, y <= 0, False)

    def in_scipy(self, stats: ModuleType, sd: Numeric) -> FrozenContinuous:
        return stats.halfnorm(scale=sd)

    def draw(self, variates: Variates, sd: Numeric) -> Numeric:
        return sd * abs(variates.normal(sd))


class Exponential(ContinuousFamily):
    """The exponential distribution, whose mean is 1 / rate."""

    name = "exponential"
    arguments = ("rate",)

    def formula(self, library: ArrayLibrary, y: Numeric, rate: Numeric) -> Numeric:
        return library.impossible_unless(y >= 0, library.xp.log(rate) - rate * y)

    def log_tails(self, library: ArrayLibrary, y: Numeric, rate: Numeric) -> _Tails:
        log_above = -rate * library.xp.where(y > 0, y, 1.0)
        return _within_support(library, (library.log_one_minus_exp(log_above), log_above), y <= 0, False)

    def in_scipy(self, stats: ModuleType, rate: Numeric) -> FrozenContinuous:
        return stats.expon(scale=1 / rate)

    def draw(self, variates: Variates, rate: Numeric) -> Numeric:
        return -variates.xp.log(variates.uniform(rate)) / rate


class Gamma(ContinuousFamily):
    """The gamma distribution, whose mean is shape / rate."""

    name = "gamma"
    arguments = ("shape", "rate")

    def formula(self, library: ArrayLibrary, y: Numeric, shape: Numeric, rate: Numeric) -> Numeric:
        xp = library.xp
        x = xp.where(y > 0, y, 1.0)
        poisson = library.log_poisson(shape, rate * x, shape - rate * x, xp.log(rate) + xp.log(x))
        at_zero = library.impossible_unless((y == 0) & (shape == 1), xp.log(rate))
        return library.impossible_unless(shape > 0, xp.where(y > 0, poisson + xp.log(shape) - xp.log(x), at_zero))

    def log_tails(self, library: ArrayLibrary, y: Numeric, shape: Numeric, rate: Numeric) -> _Tails:
        x = rate * library.xp.where(y > 0, y, 1.0)
        inside = _logs(library, library.special.gammainc(shape, x), library.special.gammaincc(shape, x))
        return _within_support(library, inside, y <= 0, False)

    def in_scipy(self, stats: ModuleType, shape: Numeric, rate: Numeric) -> FrozenContinuous:
        return stats.gamma(shape, scale=1 / rate)

    def draw(self, variates: Variates, shape: Numeric, rate: Numeric) -> Numeric:
        return variates.gamma(shape) / rate


class Beta(ContinuousFamily):
    """The beta distribution on (0, 1), whose mean is a / (a + b)."""

    name = "beta"
    arguments = ("a", "b")

    def formula(self, library: ArrayLibrary, y: Numeric, a: Numeric, b: Numeric) -> Numeric:
        xp, size = library.xp, a + b
        is_inside = (y > 0) & (y < 1)
        x = xp.where(is_inside, y, 0.5)
        log_x, log_rest, excess = xp.log(x), xp.log1p(-x), a * (1 - x) - b * x
        binomial = (
            library.log_poisson(a, size * x, excess, xp.log(size) + log_x)
            + library.log_poisson(b, size * (1 - x), -excess, xp.log(size) + log_rest)
            - library.log_poisson(size, size, 0.0)
        )
        inside = binomial + xp.log(a) + xp.log(b) - xp.log(size) - log_x - log_rest
        at_an_end = library.impossible_unless(((y == 0) & (a == 1)) | ((y == 1) & (b == 1)), xp.log(a) + xp.log(b))
        return library.impossible_unless((a > 0) & (b > 0), xp.where(is_inside, inside, at_an_end))

    def log_tails(self, library: ArrayLibrary, y: Numeric, a: Numeric, b: Numeric) -> _Tails:
        x = library.xp.where((y > 0) & (y < 1), y, 0.5)
        inside = _logs(library, library.special.betainc(a, b, x), library.special.betainc(b, a, 1 - x))
        return _within_support(library, inside, y <= 0, y >= 1)

    def in_scipy(self, stats: ModuleType, a: Numeric, b: Numeric) -> FrozenContinuous:
        return stats.beta(a, b)

    def draw(self, variates: Variates, a: Numeric, b: Numeric) -> Numeric:
        first, second = variates.gamma(a), variates.gamma(b, second=True)
        # With tiny a and b both may underflow to 0. The distribution is then all but a choice between 0 and 1.
        return variates.xp.where(first + second > 0, first / (first + second), variates.uniform(a) < a / (a + b))


class StudentT(ContinuousFamily):
    """Student's t distribution with `df` degrees of freedom, shifted by `mean` and scaled by `sd`."""

    name = "student_t"
    arguments = ("df", "mean", "sd")

    def formula(self, library: ArrayLibrary, y: Numeric, df: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
        xp = library.xp
        df = xp.minimum(df, AS_GOOD_AS_INFINITE)
        ratio = abs(y - mean) / sd / xp.sqrt(df)
        is_huge = ratio > AS_GOOD_AS_INFINITE  # so that its square may overflow
        log_kernel = xp.log1p(xp.where(is_huge, 0.0, ratio) ** 2) + 2 * xp.log(xp.where(is_huge, ratio, 1.0))
        return -(df + 1) / 2 * log_kernel + library.log_half_step(df / 2) - xp.log(sd) - LOG_ROOT_TWO_PI

    def log_tails(self, library: ArrayLibrary, y: Numeric, df: Numeric, mean: Numeric, sd: Numeric) -> _Tails:
        xp, z = library.xp, (y - mean) / sd
        is_central = abs(z) < 1e-5  # where the incomplete beta function has no finite slope
        beyond = library.special.betainc(df / 2, 0.5, df / (df + xp.where(is_central, 1.0, z) ** 2)) / 2
        central = z * xp.exp(self.formula(library, 0.0, df, 0.0, 1.0))
        below = xp.where(is_central, 0.5 + central, xp.where(z < 0, beyond, 1 - beyond))
        above = xp.where(is_central, 0.5 - central, xp.where(z < 0, 1 - beyond, beyond))
        return _logs(library, below, above)

    def in_scipy(self, stats: ModuleType, df: Numeric, mean: Numeric, sd: Numeric) -> FrozenContinuous:
        return stats.t(df, mean, sd)

    def draw(self, variates: Variates, df: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
        df = variates.xp.minimum(df, AS_GOOD_AS_INFINITE)
        return mean + sd * variates.normal(df) / variates.xp.sqrt(variates.gamma(df / 2) * 2 / df)


def _logs(library: ArrayLibrary, *probabilities: Numeric) -> _Tails:
    """Return the logarithms of two probabilities. That of 0 has a finite derivative."""
    xp = library.xp
    below, above = (library.impossible_unless(own > 0, xp.log(xp.where(own > 0, own, 1.0))) for own in probabilities)
    return below, above


def _within_support(library: ArrayLibrary, inside: _Tails, is_below: Numeric, is_above: Numeric) -> _Tails:
    """Return the log tails that hold `inside` the support, and those of a point below or above it."""
    xp = library.xp
    below = xp.where(is_below, -np.inf, xp.where(is_above, 0.0, inside[0]))
    return below, xp.where(is_above, -np.inf, xp.where(is_below, 0.0, inside[1]))


CONTINUOUS = (Normal(), LogNormal(), Uniform(), LogUniform(), HalfNormal(), Exponential(), Gamma(), Beta(), StudentT())
