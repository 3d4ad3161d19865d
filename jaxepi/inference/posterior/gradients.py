"""The log-likelihood of a model without noise, as a function that JAX can differentiate."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.batches import map_on_threads
from jaxepi.engine import DifferentiablePath
from jaxepi.errors import quietly
from jaxepi.inference.posterior.libraries import JAX
from jaxepi.inference.posterior.posterior import Posterior

Item = TypeVar("Item")
Arrays = TypeVar("Arrays")


class DifferentiablePosterior:
    """A posterior's densities in JAX. They take one point: the unconstrained value of each fitted parameter."""

    def __init__(self, posterior: Posterior) -> None:
        self._problem, self._priors = posterior.problem, posterior.priors

    @cached_property
    def _path(self) -> DifferentiablePath:
        with quietly():
            return DifferentiablePath(self._problem.settings.with_paths(1))

    def loglik(self, point: jax.Array) -> jax.Array:
        """Return the log-likelihood of the data."""
        settings = self._path.settings
        values: dict[str, jax.Array] = {}
        for name, value in self._priors.constrain(point, JAX).items():
            key, strata = settings.draw_targets[name]  # a name such as "beta[child]" sets part of the model's value
            whole = values.get(key, jnp.asarray(settings.model.values()[key]))
            values[key] = whole.at[... if strata is None else strata].set(value)
        saves = self._path.saves(values)
        return self._problem.density.of_rows(saves.transpose(1, 2, 0), JAX).sum()

    def log_density(self, point: jax.Array) -> jax.Array:
        """Return the log density of the posterior, up to a constant."""
        return self.loglik(point) + self._priors.log_density(point, JAX)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of the log-likelihood at one point."""
        with jax.enable_x64(True):
            return np.asarray(jax.jit(jax.grad(self.loglik))(point))

    def map_on_threads(self, function: Callable[[Item], Arrays], items: Iterable[Item]) -> list[Arrays]:
        """Call a compiled function of these densities on each item, in double precision, and return NumPy arrays."""

        def run(item: Item) -> Arrays:
            with jax.enable_x64(True):  # the setting belongs to a thread
                return jax.tree.map(np.asarray, function(item))

        return list(map_on_threads(run, items, self._path.threads))
