"""A continuous distribution that is cut off by `lower` or `upper`, as in "normal(0.4, 0.5, lower=0)"."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.model.distributions.family import ContinuousFamily, Family, Frozen, FrozenContinuous, Variates
from jaxepi.model.distributions.special import ArrayLibrary

BOUNDS = ("lower", "upper")
_LOG_HALF = float(np.log(0.5))


class Truncated(Family):
    """The part of a distribution that lies within its `bounds`, which are its last arguments."""

    def __init__(self, whole: ContinuousFamily, bounds: Sequence[str]) -> None:
        self._whole, self._bounds = whole, tuple(bounds)
        self.name, self.arguments = whole.name, (*whole.arguments, *bounds)

    @property
    def key(self) -> str:
        return f"{self.name} with {' and '.join(self._bounds)}"

    def without_bounds(self, arguments: Sequence[Numeric]) -> tuple[Family, Sequence[Numeric]]:
        return self._whole, self._split(arguments)[0]

    def formula(self, library: ArrayLibrary, y: Numeric, *arguments: Numeric) -> Numeric:
        own, lower, upper = self._split(arguments)
        is_inside = (True if lower is None else y >= lower) & (True if upper is None else y <= upper)
        log_mass = self._log_mass(library, own, lower, upper)
        return library.impossible_unless(is_inside, self._whole.formula(library, y, *own) - log_mass)

    def in_scipy(self, stats: ModuleType, *arguments: Numeric) -> Frozen:
        own, lower, upper = self._split(arguments)
        whole = self._whole.in_scipy(stats, *own)
        return _FrozenPart(whole, -np.inf if lower is None else lower, np.inf if upper is None else upper)

    def draw(self, variates: Variates, *arguments: Numeric) -> Numeric:
        own, lower, upper = self._split(arguments)
        library, xp = variates.library, variates.xp
        target = xp.log(variates.uniform(own[0])) + self._log_mass(library, own, lower, upper)
        low = xp.full_like(own[0], -np.inf) if lower is None else lower
        high = xp.full_like(own[0], np.inf) if upper is None else upper
        value = variates.first_where(lambda y: self._log_mass(library, own, lower, y) >= target, low, high)
        return xp.where(xp.isfinite(target), value, np.nan)

    def _split(self, arguments: Sequence[Numeric]) -> tuple[Sequence[Numeric], Numeric | None, Numeric | None]:
        count = len(self._whole.arguments)
        bounds = dict(zip(self._bounds, arguments[count:]))
        return arguments[:count], bounds.get("lower"), bounds.get("upper")

    def _log_mass(
        self, library: ArrayLibrary, own: Sequence[Numeric], lower: Numeric | None, upper: Numeric | None
    ) -> Numeric:
        """Return the logarithm of the whole distribution's probability between the bounds."""
        if upper is None:
            return self._whole.log_tails(library, lower, *own)[1]
        below_upper, above_upper = self._whole.log_tails(library, upper, *own)
        if lower is None:
            return below_upper
        below_lower, above_lower = self._whole.log_tails(library, lower, *own)
        in_upper_half = above_lower < _LOG_HALF  # of the two differences, take that of the smaller probabilities
        larger = library.xp.where(in_upper_half, above_lower, below_upper)
        smaller = library.xp.where(in_upper_half, above_upper, below_lower)
        return larger + library.log_one_minus_exp(smaller - larger)


class _FrozenPart(NamedTuple):
    """The part of one of SciPy's distributions that lies between two bounds."""

    whole: FrozenContinuous
    lower: float
    upper: float

    def ppf(self, shares: np.ndarray) -> np.ndarray:
        in_upper_half = self.whole.sf(self.lower) < 0.5
        tail, inverse = (self.whole.sf, self.whole.isf) if in_upper_half else (self.whole.cdf, self.whole.ppf)
        first, last = tail(self.lower), tail(self.upper)
        if not self.lower < self.upper or first == last:
            return np.full(np.shape(shares), np.nan)
        low, high = np.clip(self.whole.ppf(np.array([0, 1])), self.lower, self.upper)
        values = np.clip(inverse(first * (1 - shares) + last * shares), low, high)
        return np.where(shares == 0, low, np.where(shares == 1, high, values))
