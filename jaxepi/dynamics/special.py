"""The special functions of the named distributions under JAX.

This module stands in for `jax.scipy.special`, and passes on any function that it does not define.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.special

from jaxepi.aliases import Numeric
from jaxepi.model.distributions import ArrayLibrary

JAX = ArrayLibrary(jnp, sys.modules[__name__])

_STEP = 1e-5  # of a central difference, as a share of the argument


def __getattr__(name: str) -> Callable[..., jax.Array]:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(jax.scipy.special, name)


@jax.custom_jvp
def betainc(a: Numeric, b: Numeric, x: Numeric) -> jax.Array:
    """Return the regularised incomplete beta function. JAX has no slopes by `a` and `b`, so those are differences."""
    return jax.scipy.special.betainc(a, b, x)


def _slope(function: Callable[[Numeric], jax.Array], at: Numeric) -> jax.Array:
    return (function(at * (1 + _STEP)) - function(at * (1 - _STEP))) / (2 * _STEP * at)


betainc.defjvps(
    lambda da, _, a, b, x: da * _slope(lambda moved: betainc(moved, b, x), a),
    lambda db, _, a, b, x: db * _slope(lambda moved: betainc(a, moved, x), b),
    lambda dx, _, a, b, x: (
        dx * jnp.exp((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - jax.scipy.special.betaln(a, b))
    ),
)
