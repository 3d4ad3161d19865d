"""What is known of each uncertain parameter: a range, or a distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.errors import ModelError, located, quote
from jaxepi.model import Model, require_model
from jaxepi.model.values import is_list, number_list, table

Quantile = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Ranges:
    names: list[str]
    quantiles: list[Quantile]

    @classmethod
    def of(cls, model: Model, ranges: Any) -> "Ranges":
        require_model(model)
        quantiles = []
        with located(f"{model.place}, ranges"):
            if not (entries := table(ranges, '"beta": (2, 5)')):
                raise ModelError('there are none. Give at least one, as in {"beta": (2, 5)}.')
            for name, entry in entries.items():
                with located(quote(name)):
                    quantiles.append(_quantile_function(entry))
        return cls(list(entries), quantiles)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The parameter points for these points of the unit cube."""
        inside = shares.clip(2.0**-40, 1 - 2.0**-40)  # an unbounded distribution has no ends
        return np.stack([quantile(column) for quantile, column in zip(self.quantiles, inside.T)], axis=1)


def _quantile_function(entry: Any) -> Quantile:
    if quantile := getattr(entry, "ppf", None) or getattr(entry, "icdf", None):
        try:
            median = quantile(0.5)
        except TypeError:
            median = np.nan
        if np.ndim(median) or not np.isfinite(median):
            raise ModelError("this distribution has no single median. Check its arguments.")
        return quantile
    if not is_list(entry) or len(entry) != 2:
        raise ModelError(f"expected (low, high) or a scipy.stats distribution, but got {quote(entry)}.")
    low, high = number_list(entry)
    if low >= high:
        raise ModelError(f"the range runs from {low:g} to {high:g}. Put a lower number first, or set a fixed value.")
    return lambda share: low + share * (high - low)
