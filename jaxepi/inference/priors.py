"""The parameters to fit, and a scale for each on which it is free and of about unit size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from jaxepi.errors import ModelError, located, quote
from jaxepi.inference.densities import IN_NUMPY, Densities
from jaxepi.model.distributions import COUNTS, Quantile, numbers_of, quantile_function

_FAR = 30.0  # on the free scale; beyond it a value is its bound, to rounding
_AT_A_BOUND = 6.0


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: list[np.float64]
    quantile: Quantile
    low: float
    high: float
    centre: float
    width: float

    @classmethod
    def of(cls, text: str) -> Prior:
        (family, arguments), quantile = numbers_of(text), quantile_function(text)
        if family in COUNTS:
            raise ModelError(f"{family}() takes only whole values, and a fit needs a continuous prior.")
        low, lower, centre, upper, high = quantile(np.array([0, 0.16, 0.5, 0.84, 1])).tolist()
        return cls(family, arguments, quantile, low, high, centre, (upper - lower) / 2)

    def value(self, free: Any, densities: Densities) -> tuple[Any, Any]:
        """And the log of its slope."""
        xp = densities.xp
        if self.low == -np.inf:
            return self.centre + self.width * free, np.log(self.width)
        if self.high == np.inf:
            return self.centre * xp.exp(free), np.log(self.centre) + free
        share, slope = (
            densities.special.expit(xp.clip(free, -_FAR, _FAR)),
            -xp.logaddexp(0, free) - xp.logaddexp(0, -free),
        )
        if self.family == "loguniform":
            span = np.log(self.high / self.low)
            return (value := self.low * xp.exp(span * share)), slope + xp.log(span * value)
        return self.low + (self.high - self.low) * share, slope + np.log(self.high - self.low)

    def free(self, value: Any) -> np.ndarray:
        """Not finite outside its bounds."""
        with np.errstate(all="ignore"):
            if self.high == np.inf:
                return (value - self.centre) / self.width if self.low == -np.inf else np.log(value / self.centre)
            low, value, high = map(np.log if self.family == "loguniform" else np.asarray, (self.low, value, self.high))
            return np.log((value - low) / (high - value))

    def bound_at(self, free: float) -> float | None:
        if self.high < np.inf and abs(free) > _AT_A_BOUND:
            return self.high if free > 0 else self.low
        return self.low if self.low == 0 and free < -2 * _AT_A_BOUND else None


class Priors(dict[str, Prior]):
    """Points on the free scale have the parameters along a last axis."""

    @classmethod
    def of(cls, texts: Mapping[str, str]) -> Priors:
        priors = cls()
        for name, text in texts.items():
            with located(f"prior of {quote(name)}"):
                priors[name] = Prior.of(text)
        return priors

    def values_at(self, free: Any, densities: Densities = IN_NUMPY) -> dict[str, Any]:
        with np.errstate(over="ignore"):
            return {name: prior.value(free[..., k], densities)[0] for k, (name, prior) in enumerate(self.items())}

    def log_density(self, free: Any, densities: Densities = IN_NUMPY) -> Any:
        """On the free scale."""
        total = 0.0
        for k, prior in enumerate(self.values()):
            value, slope = prior.value(free[..., k], densities)
            total = total + densities.of(prior.family, value, *prior.arguments) + slope
        return total

    def free(self, values: Mapping[str, Any]) -> np.ndarray:
        return np.stack([prior.free(values[name]) for name, prior in self.items()], -1)

    def spread(self, count: int, seed: int) -> np.ndarray:
        """Evenly over the priors, short of their far tails."""
        shares = 0.005 + 0.99 * qmc.Sobol(len(self), rng=seed).random(count)
        return self.free({name: prior.quantile(own) for (name, prior), own in zip(self.items(), shares.T)})
