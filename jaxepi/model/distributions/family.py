"""What every named distribution provides: its form in SciPy, its log density, and a way to draw from it.

The model language must load without JAX, so the array library and the source of random numbers are arguments.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ClassVar, Protocol

import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.model.distributions.special import ArrayLibrary


class Variates(Protocol):
    """The standard random variates from which one draw is built. Each has the shape of its array argument."""

    @property
    def xp(self) -> ModuleType:
        """The library that the arrays belong to."""

    @property
    def library(self) -> ArrayLibrary:
        """That library, with its special functions."""

    def first_where(self, holds: Callable[[Numeric], Numeric], low: Numeric, high: Numeric) -> Numeric:
        """Return the least number between `low` and `high` from which a condition holds."""

    def uniform(self, like: Numeric) -> Numeric:
        """Return a variate that is uniform on (0, 1)."""

    def normal(self, like: Numeric) -> Numeric:
        """Return a standard normal variate. It is not independent of `uniform`, so a draw uses only one of them."""

    def gamma(self, shape: Numeric, second: bool = False) -> Numeric:
        """Return a gamma variate of unit rate. The `second` one is independent of the first."""

    def poisson(self, mean: Numeric) -> Numeric:
        """Return a Poisson variate."""

    def binomial(self, n: Numeric, p: Numeric) -> Numeric:
        """Return a binomial variate, with `n` rounded to a whole number."""


class Frozen(Protocol):
    """A SciPy distribution with its arguments filled in."""

    def ppf(self, shares: np.ndarray) -> np.ndarray:
        """Return the quantiles."""


class FrozenContinuous(Frozen, Protocol):
    """A continuous SciPy distribution with its arguments filled in."""

    def isf(self, shares: np.ndarray) -> np.ndarray:
        """Return the values that these shares of it exceed."""

    def cdf(self, value: float) -> float:
        """Return the probability below a value."""

    def sf(self, value: float) -> float:
        """Return the probability above a value."""


class Family(ABC):
    """A named distribution. Each method takes the distribution's arguments last, in the order of `arguments`."""

    name: str
    arguments: tuple[str, ...]  # their names, as messages and the manual give them
    is_count: ClassVar[bool] = False  # whether it takes only the values 0, 1, 2, ...

    @property
    def key(self) -> str:
        """What tells it from every other family, also from itself with `lower` or `upper`."""
        return self.name

    @property
    def signature(self) -> str:
        """The way to write it, such as "normal(mean, sd)"."""
        return self.written_with(self.arguments)

    def written_with(self, texts: Sequence[str]) -> str:
        """Return the distribution as a user writes it, with these texts for its arguments."""
        named = [f"{name}={text}" if name in ("lower", "upper") else text for name, text in zip(self.arguments, texts)]
        return f"{self.name}({', '.join(named)})"

    def without_bounds(self, arguments: Sequence[Numeric]) -> tuple[Family, Sequence[Numeric]]:
        """Return the distribution and its arguments without any `lower` or `upper`."""
        return self, arguments

    def log_density(self, library: ArrayLibrary, y: Numeric, *arguments: Numeric) -> Numeric:
        """Return the log density at `y`, with every constant. It is minus infinity if `y` or an argument is impossible.

        Where a value is certain, as a count of 0 is at a mean of 0, the log density is 0 and its derivative is finite.
        """
        with np.errstate(all="ignore"):
            value = self.formula(library, y, *arguments)
            return library.impossible_unless(value < np.inf, value)

    @abstractmethod
    def formula(self, library: ArrayLibrary, y: Numeric, /, *arguments: Numeric, **_: Numeric) -> Numeric:
        """Return the log density, which may be NaN where an argument is impossible."""

    @abstractmethod
    def in_scipy(self, stats: ModuleType, /, *arguments: Numeric, **_: Numeric) -> Frozen:
        """Return the same distribution from the module `scipy.stats`."""

    @abstractmethod
    def draw(self, variates: Variates, /, *arguments: Numeric, **_: Numeric) -> Numeric:
        """Return a random value for each entry of the arguments, which have one shape."""


class ContinuousFamily(Family):
    """A named distribution of real numbers, which `lower` and `upper` can cut off."""

    @abstractmethod
    def in_scipy(self, stats: ModuleType, /, *arguments: Numeric, **_: Numeric) -> FrozenContinuous:
        """Return the same distribution from the module `scipy.stats`."""

    @abstractmethod
    def log_tails(
        self, library: ArrayLibrary, y: Numeric, /, *arguments: Numeric, **_: Numeric
    ) -> tuple[Numeric, Numeric]:
        """Return the logarithms of the probabilities below and above `y`, which may lie outside the support."""
