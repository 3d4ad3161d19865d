"""Standard random variates in JAX, from which a run draws its observations."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.dynamics.special import JAX
from jaxepi.model.distributions import ArrayLibrary
from jaxepi.schemes.base import RandomSource
from jaxepi.schemes.counts import binomial_share, gamma, poisson

# Each kind of variate has its own stream of the source, so that a draw may combine them.
_COUNT_STREAM, _FIRST_GAMMA_STREAM, _SECOND_GAMMA_STREAM = 0, 2, 3


_LINEAR_BELOW = 1e-50  # the scale of a bisection is logarithmic down to this size


class ObservationVariates(NamedTuple):
    """The `Variates` for one observation of one path at one time. `Family.draw` turns them into its value."""

    rng: RandomSource

    @property
    def xp(self) -> ModuleType:
        return jnp

    @property
    def library(self) -> ArrayLibrary:
        return JAX

    def first_where(self, holds: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array) -> jax.Array:
        """Return where a condition begins to hold, by bisection on a scale that spans every size of number."""

        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            is_beyond = holds(jnp.sinh(middle) * _LINEAR_BELOW)
            return jnp.where(is_beyond, ends[0], middle), jnp.where(is_beyond, middle, ends[1])

        first, last = (jnp.arcsinh(jnp.clip(end, -1e100, 1e100) / _LINEAR_BELOW) for end in (low, high))
        return jnp.clip(jnp.sinh(jax.lax.fori_loop(0, 56, halve, (first, last))[1]) * _LINEAR_BELOW, low, high)

    def uniform(self, like: jax.Array) -> jax.Array:
        return self._two_uniforms(like)[0]

    def normal(self, like: jax.Array) -> jax.Array:
        """Return a standard normal variate, by the Box–Muller transform."""
        radius, angle = self._two_uniforms(like)
        return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle)

    def gamma(self, shape: jax.Array, second: bool = False) -> jax.Array:
        return gamma(self.rng, _SECOND_GAMMA_STREAM if second else _FIRST_GAMMA_STREAM, shape)

    def poisson(self, mean: jax.Array) -> jax.Array:
        return poisson(self.rng, _COUNT_STREAM, mean)

    def binomial(self, n: jax.Array, p: jax.Array) -> jax.Array:
        return binomial_share(self.rng, _COUNT_STREAM, jnp.round(n), p, 1 - p)

    def _two_uniforms(self, like: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.rng.aside(1).uniforms(0, like.shape)
