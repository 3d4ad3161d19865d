"""The special functions of the named distributions under JAX.

This module stands in for `jax.scipy.special`, and passes on any function that it does not define. Those that the
common densities need are written here in plain arithmetic, which the native back end can translate.
"""

import math
import sys
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from jaxepi.aliases import Numeric
from jaxepi.dynamics.arithmetic import polynomial
from jaxepi.dynamics.lanes import in_any_lane
from jaxepi.model.distributions import ArrayLibrary
from jaxepi.model.distributions.special import LOG_ROOT_TWO_PI

_STEP = 1e-5  # of a central difference, as a share of the argument
_SHIFT = 8  # the gamma function's recurrence moves a smaller argument this far, to where its series are good to 1e-16
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # the even numbers, from B₂
_LOG_GAMMA_SERIES = [number / (2 * k * (2 * k - 1)) for k, number in enumerate(_BERNOULLI, 1)]  # in 1 / x²
_DIGAMMA_SERIES = [number / (2 * k) for k, number in enumerate(_BERNOULLI, 1)]
_MILLS_CENTRE, _MILLS_DEGREE = 5.0, 22  # of the polynomial for the Mills ratio


class BranchingLibrary(ArrayLibrary):
    """JAX for single numbers in the native back end's lanes, where a branch that no lane needs costs nothing."""

    def either(self, condition: Numeric, if_true: Callable[[], Numeric], if_false: Callable[[], Numeric]) -> Numeric:
        def where_needed(needed: jax.Array, compute: Callable[[], Numeric]) -> jax.Array:
            return lax.cond(in_any_lane(needed), lambda: jnp.asarray(compute(), float), lambda: jnp.zeros(()))

        condition = jnp.asarray(condition)
        return jnp.where(condition, where_needed(condition, if_true), where_needed(~condition, if_false))


JAX = ArrayLibrary(jnp, sys.modules[__name__])
BRANCHING = BranchingLibrary(*JAX)


def __getattr__(name: str) -> Callable[..., jax.Array]:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(jax.scipy.special, name)


@jax.custom_jvp
@jax.jit
def gammaln(x: Numeric) -> jax.Array:
    """Return the logarithm of the gamma function, by Stirling's series. It is NaN below 0."""
    small, shifted = _with_shift(x)
    product = jnp.where(x < _SHIFT, math.prod(small + k for k in range(_SHIFT)), 1)
    series = polynomial(_LOG_GAMMA_SERIES, 1 / (shifted * shifted)) / shifted
    value = (shifted - 0.5) * (jnp.log(shifted) - 1) + (LOG_ROOT_TWO_PI - 0.5) + series - jnp.log(product)
    return jnp.where((x == 1) | (x == 2), 0, jnp.where(x < 0, np.nan, value))


@jax.jit
def _digamma(x: Numeric) -> jax.Array:
    small, shifted = _with_shift(x)
    # The reciprocals of the recurrence are added in pairs, from both ends.
    pairs = sum(1 / ((small + k) * (small + (_SHIFT - 1 - k))) for k in range(_SHIFT // 2))
    inverse_square = 1 / (shifted * shifted)
    series = 0.5 / shifted + inverse_square * polynomial(_DIGAMMA_SERIES, inverse_square)
    return jnp.log(shifted) - series - jnp.where(x < _SHIFT, (2 * small + (_SHIFT - 1)) * pairs, 0)


def _with_shift(x: Numeric) -> tuple[jax.Array, jax.Array]:
    """Return an argument that is harmless in the recurrence, and the one at which the series is summed."""
    return jnp.where(x < _SHIFT, x, 1.0), jnp.where(x < _SHIFT, x + _SHIFT, x)


gammaln.defjvps(lambda dx, _, x: dx * _digamma(x))


@jax.custom_jvp
@jax.jit
def log_ndtr(z: Numeric) -> jax.Array:
    """Return the logarithm of the standard normal distribution function."""
    ratio, log_density = _mills_ratio(abs(z)), -z * z / 2 - LOG_ROOT_TWO_PI
    return jnp.where(z < 0, log_density + jnp.log(ratio), jnp.log1p(-ratio * jnp.exp(log_density)))


@jax.jit
def _slope_of_log_ndtr(z: Numeric) -> jax.Array:
    ratio, density = _mills_ratio(abs(z)), jnp.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
    return jnp.where(z < 0, 1 / ratio, density / (1 - ratio * density))


log_ndtr.defjvps(lambda dz, _, z: dz * _slope_of_log_ndtr(z))


def _mills_ratio(z: jax.Array) -> jax.Array:
    """Return the normal probability beyond z ≥ 0, over the density at z."""
    return polynomial(_mills_series(), 1 - 2 * _MILLS_CENTRE / (z + _MILLS_CENTRE)) / (1 + z)


@cache
def _mills_series() -> list[float]:
    """Return the polynomial of (1 + z) times the Mills ratio, in a variable that takes all z ≥ 0 to between -1 and 1.

    That product is so smooth that Chebyshev interpolation gives all its digits (Shepherd and Laframboise 1981,
    Mathematics of Computation 36:249).
    """
    from scipy.special import erfcx

    def scaled_ratio(variable: np.ndarray) -> np.ndarray:
        z = _MILLS_CENTRE * (1 + variable) / (1 - variable)
        return (1 + z) * math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))

    return [
        float(own) for own in np.array(Chebyshev.interpolate(scaled_ratio, _MILLS_DEGREE).convert(kind=Polynomial).coef)
    ]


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
