"""What a point on the priors' unconstrained scale means to compiled code: the model's values, and their prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.dynamics.arithmetic import take
from jaxepi.engine import Settings
from jaxepi.inference.posterior.libraries import JAX
from jaxepi.inference.posterior.priors import Prior, Priors


class _Group(NamedTuple):
    """The fitted parameters that have one prior and set one of the model's values, as "beta[age]" does by stratum."""

    prior: Prior
    key: str  # among the model's values
    positions: tuple[int, ...]  # in a point
    members: tuple[int, ...] | None  # for each stratum, which of them sets it, or -1; None if one sets all


@dataclass(frozen=True)
class FittedParameters:
    """The meaning of a point, which lists the parameters in their priors' order. Equal ones share compiled code."""

    groups: tuple[_Group, ...]

    @classmethod
    def from_priors(cls, priors: Priors, settings: Settings) -> FittedParameters:
        """Return that of the `priors`, for a run that draws their parameters."""
        targets = [settings.draw_targets[name] for name in priors]
        positions: dict[tuple[Prior, str], list[int]] = {}
        for position, (prior, target) in enumerate(zip(priors.values(), targets)):
            positions.setdefault((prior, target.key), []).append(position)
        groups = []
        for (prior, key), own in positions.items():
            members = None
            if targets[own[0]].strata is not None:
                by_stratum = np.full(settings.model.declared.stratum_count, -1)
                for member, position in enumerate(own):
                    by_stratum[targets[position].strata] = member
                members = tuple(by_stratum.tolist())
            groups.append(_Group(prior, key, tuple(own), members))
        return cls(tuple(groups))

    @property
    def size(self) -> int:
        """How many numbers a point has."""
        return sum(len(group.positions) for group in self.groups)

    def values(self, point: jax.Array, others: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """Return the model's values `others`, with those that the point sets replaced."""
        values = dict(others)
        for prior, key, positions, members in self.groups:
            own, _ = prior.constrain(take(point, np.array(positions)), JAX)
            if members is None:
                values[key] = jnp.broadcast_to(own[0], values[key].shape)
            else:
                values[key] = jnp.where(np.array(members) >= 0, take(own, np.maximum(members, 0)), values[key])
        return values

    def log_prior(self, point: jax.Array) -> jax.Array:
        """Return the log density of a point, up to a constant."""
        terms = [group.prior.log_density(take(point, np.array(group.positions)), JAX).sum() for group in self.groups]
        return sum(terms[1:], terms[0])
