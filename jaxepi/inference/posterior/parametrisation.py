"""What a point on the priors' unconstrained scale means to compiled code: the model's values, and their prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.engine import Settings
from jaxepi.inference.posterior.libraries import JAX
from jaxepi.inference.posterior.priors import Prior, Priors


class _Fitted(NamedTuple):
    """One fitted parameter. A name such as "beta[child]" sets only some strata of the model's value."""

    prior: Prior
    key: str  # among the model's values
    strata: tuple[int, ...] | None  # or None for all


@dataclass(frozen=True)
class FittedParameters:
    """The fitted parameters, in the order in which a point lists them. Equal ones share their compiled code."""

    parameters: tuple[_Fitted, ...]

    @classmethod
    def from_priors(cls, priors: Priors, settings: Settings) -> FittedParameters:
        """Return that of the `priors`, for a run that draws their parameters."""
        parameters = []
        for name, prior in priors.items():
            key, strata = settings.draw_targets[name]
            parameters.append(_Fitted(prior, key, None if strata is None else tuple(strata.tolist())))
        return cls(tuple(parameters))

    @property
    def size(self) -> int:
        """How many numbers a point has."""
        return len(self.parameters)

    def values(self, point: jax.Array, others: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """Return the model's values `others`, with those that the point sets replaced."""
        values = dict(others)
        for position, (prior, key, strata) in enumerate(self.parameters):
            value, _ = prior.constrain(point[position], JAX)
            if strata is None:
                values[key] = jnp.broadcast_to(value, values[key].shape)
            else:
                values[key] = jnp.where(np.isin(np.arange(len(values[key])), strata), value, values[key])
        return values

    def log_prior(self, point: jax.Array) -> jax.Array:
        """Return the log density of a point, up to a constant."""
        return jnp.asarray(sum(own.prior.log_density(point[k], JAX) for k, own in enumerate(self.parameters)))
