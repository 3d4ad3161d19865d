"""The priors of the fitted parameters, and the unconstrained scale on which optimisers and samplers move.

On that scale a parameter may take any real value, and its prior spreads over about one unit. The bounds of the prior
decide the transformation: a shift and a scaling if it has none, the logarithm of the distance from its one bound, and
a logit if it has two.
A "point" is an array with the unconstrained values of all the fitted parameters along its last axis.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.errors import ModelError, located, quote
from jaxepi.inference.posterior.libraries import NUMPY
from jaxepi.model import Model
from jaxepi.model.distributions import ArrayLibrary, Family, Quantile, numbers_of, quantile_function
from jaxepi.model.times import dates_to_times

_LARGEST_LOGIT = 30.0  # beyond it a value equals its bound, to rounding
_LOGIT_AT_A_BOUND = 6.0  # beyond it a value is within 0.25% of the range from its bound
_LOG_AT_A_BOUND = 12.0  # beyond it a value is 1e5 times as near to its one bound as its prior's median is


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter. Two with the same text are equal."""

    text: str
    family: Family = field(compare=False)  # without any `lower` or `upper`, which `low` and `high` stand for
    arguments: Sequence[np.float64] = field(compare=False)
    quantile: Quantile = field(compare=False)
    low: float
    high: float
    median: float
    width: float  # half of the range that holds the middle 68%

    @classmethod
    def from_text(cls, text: str) -> Prior:
        """Read a prior such as "lognormal(0, 1)"."""
        family, arguments = numbers_of(text)
        quantile = quantile_function(text)
        if family.is_count:
            raise ModelError(f"{family.name}() takes only whole values, and a fit needs a continuous prior.")
        low, lower, median, upper, high = quantile(np.array([0, 0.16, 0.5, 0.84, 1])).tolist()
        return cls(text, *family.without_bounds(arguments), quantile, low, high, median, (upper - lower) / 2)

    @property
    def is_unbounded(self) -> bool:
        """Whether the parameter may take any real value."""
        return self.low == -np.inf and self.high == np.inf

    def constrain(self, unconstrained: Numeric, library: ArrayLibrary) -> tuple[Numeric, Numeric]:
        """Return the parameter's value, and the logarithm of its derivative by the unconstrained value."""
        xp = library.xp
        if self.is_unbounded:
            return self.median + self.width * unconstrained, np.log(self.width)
        if self.high == np.inf:
            reach = self.median - self.low
            return self.low + reach * xp.exp(unconstrained), np.log(reach) + unconstrained
        if self.low == -np.inf:
            reach = self.high - self.median
            return self.high - reach * xp.exp(-unconstrained), np.log(reach) - unconstrained
        share = library.special.expit(xp.clip(unconstrained, -_LARGEST_LOGIT, _LARGEST_LOGIT))
        log_slope = -xp.logaddexp(0, unconstrained) - xp.logaddexp(0, -unconstrained)
        if self.family.name == "loguniform":
            span = np.log(self.high / self.low)
            value = self.low * xp.exp(span * share)
            return value, log_slope + xp.log(span * value)
        return self.low + (self.high - self.low) * share, log_slope + np.log(self.high - self.low)

    def log_density(self, unconstrained: Numeric, library: ArrayLibrary) -> Numeric:
        """Return the log density of an unconstrained value, up to a constant."""
        value, log_slope = self.constrain(unconstrained, library)
        return self.family.log_density(library, value, *self.arguments) + log_slope

    def unconstrain(self, value: np.ndarray | float) -> np.ndarray:
        """Return the unconstrained value, which is not finite if `value` lies outside the prior's bounds."""
        value, low, high = np.asarray(value), self.low, self.high
        with np.errstate(all="ignore"):
            if self.is_unbounded:
                return (value - self.median) / self.width
            if high == np.inf:
                return np.log((value - low) / (self.median - low))
            if low == -np.inf:
                return -np.log((high - value) / (high - self.median))
            if self.family.name == "loguniform":
                value, low, high = np.log(value), np.log(low), np.log(high)
            return np.log((value - low) / (high - value))

    def bound_reached(self, unconstrained: float) -> float | None:
        """Return the bound that this value has all but reached, or None if it has reached neither."""
        limit = _LOGIT_AT_A_BOUND if np.isfinite([self.low, self.high]).all() else _LOG_AT_A_BOUND
        centre = float(self.unconstrain(self.median))  # far from 0 if a bound is far from most of the prior
        if self.low > -np.inf and unconstrained < min(centre, 0) - limit:
            return self.low
        if self.high < np.inf and unconstrained > max(centre, 0) + limit:
            return self.high
        return None


class Priors(dict[str, Prior]):
    """The priors by the names of their parameters, in the order in which a point lists those."""

    @classmethod
    def from_model(cls, model: Model) -> Priors:
        """Read the [priors] table of a model."""
        priors = cls()
        for name, text in model.priors.items():
            with located(f"{model.place}, prior of {quote(name)}"):
                priors[name] = Prior.from_text(dates_to_times(text, model.calendar))
        return priors

    @property
    def names(self) -> list[str]:
        """The names of the fitted parameters."""
        return list(self)

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest values that the priors allow, over (side, parameter)."""
        return np.array([[prior.low, prior.high] for prior in self.values()]).T

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values of each parameter at the points."""
        with np.errstate(over="ignore"):
            return {name: prior.constrain(points[..., k], NUMPY)[0] for k, (name, prior) in enumerate(self.items())}

    def unconstrain(self, values: Mapping[str, np.ndarray | float]) -> np.ndarray:
        """Return the points at which the parameters have these values."""
        return np.stack([prior.unconstrain(values[name]) for name, prior in self.items()], -1)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of the points up to a constant. It includes the Jacobian of the transformation."""
        with np.errstate(over="ignore"):
            return np.asarray(sum(prior.log_density(points[..., k], NUMPY) for k, prior in enumerate(self.values())))

    def scales_at(self, point: np.ndarray) -> np.ndarray:
        """Return, on the unconstrained scale, a large change in each parameter around a point.

        An unbounded prior may be narrow, and that says nothing of the likelihood. The value's own size then serves.
        """
        values = self.constrain(point)
        return np.array(
            [max(abs(values[name]) / own.width, 1) if own.is_unbounded else 1 for name, own in self.items()]
        )

    def spread_points(self, count: int, seed: int) -> np.ndarray:
        """Return Sobol points that cover the middle 99% of each prior evenly."""
        from scipy.stats import qmc  # slow to import, and a likelihood alone does not need it

        shares = 0.005 + 0.99 * qmc.Sobol(len(self), rng=seed).random(count)
        return self.unconstrain({name: prior.quantile(own) for (name, prior), own in zip(self.items(), shares.T)})
