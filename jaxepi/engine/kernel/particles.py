"""What a particle filter does at each row of its data: it weights its paths, resamples them, and may move their values.

These pure functions are the only statement of that, and both back ends run them. The densities and the priors come from
the caller, as hashable objects, since they are part of the key of the compiled code.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.kernel.path import FAILED
from jaxepi.engine.kernel.random import Stream, u32

_ROUND_OF_THE_WALK = u32((1 << 31) - 2)  # of the generator; no step uses it


class RowDensity(Protocol):
    """The log density of one row of data."""

    @property
    def cells(self) -> int:
        """How many numbers a row has."""

    def __call__(self, variables: Sequence[jax.Array], row: jax.Array, branching: bool) -> jax.Array:
        """Return it for one path's saved `variables`. With `branching` it may skip what no lane needs."""

    def of_rows(self, variables: jax.Array, rows: jax.Array, apply: Callable[..., jax.Array]) -> jax.Array:
        """Return it for each row, from one path's `variables` over (row, variable, stratum), to be differentiated.

        `apply(function, observed, *arguments)` must return what an elementwise function gives for these arrays.
        """


class Parametrisation(Protocol):
    """The meaning of a point, which is a vector of numbers that may each take any real value."""

    @property
    def size(self) -> int:
        """How many numbers a point has."""

    def values(self, point: jax.Array, others: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """Return the model's values `others`, with those that the point sets replaced."""

    def log_prior(self, point: jax.Array) -> jax.Array:
        """Return the log density of the point before any data are seen, up to a constant."""


@dataclass(frozen=True)
class Filtering:
    """The rules of a filter.

    Attributes:
        density: What gives each path's weight.
        walk: If each path has a point of its own, which takes a random walk as in iterated filtering, what it means.
    """

    density: RowDensity
    walk: Parametrisation | None = None

    def log_weight(
        self, variables: Sequence[jax.Array], flags: jax.Array, row: jax.Array, branching: bool = True
    ) -> jax.Array:
        """Return the log density of a row for one path. A path that has failed can explain only a blank row."""
        return self.density([jnp.where(flags & FAILED == 0, own, np.nan) for own in variables], row, branching)

    def walked(
        self, stream: Stream, point: jax.Array, sds: jax.Array, drawn: Mapping[str, jax.Array]
    ) -> tuple[jax.Array, dict[str, jax.Array]]:
        """Return a path's point after one normal step with these standard deviations, and its drawn values there."""
        assert self.walk is not None
        normals = stream._replace(round=_ROUND_OF_THE_WALK).normals(len(point), (), 0, antithetic=False)
        moved = point + sds * jnp.stack(normals)
        return moved, self.walk.values(moved, drawn)


class Resampled(NamedTuple):
    """What one filter makes of its weights at one row."""

    ancestors: jax.Array  # for each path, the path whose state it takes
    loglik: jax.Array  # the logarithm of the mean weight
    ess: jax.Array  # the effective sample size of the weights, or 0 if all are 0


def resample(log_weights: jax.Array, offset: jax.Array, first_path: jax.Array) -> Resampled:
    """Resample a filter's paths at evenly spaced points, which a uniform `offset` shifts. This is called systematic.

    Its paths count from `first_path`. A filter that cannot explain the row goes on with equal weights.
    """
    (count,) = log_weights.shape
    largest = log_weights.max()
    is_possible = largest > -np.inf
    weights = jnp.exp(jnp.where(is_possible, log_weights - largest, 0))
    cumulative = jnp.cumsum(weights)
    total = cumulative[count - 1]
    copies_so_far = (cumulative * (count / total) + offset).astype(jnp.int32)

    # A path's ancestor is the number of paths whose copies have all been placed before it.
    to_single_entries = lax.ScatterDimensionNumbers((), (0,), (0,))
    zeros, ones = jnp.zeros(count + 1, jnp.int32), jnp.ones(count, jnp.int32)
    ending_here = lax.scatter_add(zeros, copies_so_far[:, None], ones, to_single_entries, mode="clip")
    ancestors = first_path + jnp.minimum(jnp.cumsum(ending_here[:count]), count - 1)
    ess = jnp.where(is_possible, total**2 / (weights * weights).sum(), 0)
    return Resampled(ancestors, largest + jnp.log(total / count), ess)


def resampling_arguments(particles: int) -> tuple[np.ndarray, np.float64, np.int32]:
    """Return arguments of the shapes and types that `resample` takes, by which to compile it."""
    return np.empty(particles), np.float64(0), np.int32(0)
