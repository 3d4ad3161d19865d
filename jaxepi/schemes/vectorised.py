"""Helpers for code that XLA would otherwise run slowly across a tile's paths.

On a CPU its double-precision expm1 and log1p do not vectorise. These are polynomials,
good to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first times a whole number is exact
_EXPM1_OVER_X = [1 / math.factorial(k + 1) for k in range(12)]
_ATANH_OVER_X = [1 / (2 * k + 1) for k in range(10)]
_MANTISSA_BITS, _BIAS = 52, 1023
_ROOT_HALF = 0x3FE6A09E667F3BCD


def across_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, call `function` once on whole arrays. It must treat their entries independently.

    Its loops then share one counter and one test, and it chooses where the paths' axis lies.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        full = jax.tree.map(lambda v, has: v if has else jnp.broadcast_to(v, (size, *v.shape)), list(args), batched)
        result = wrapped(*full)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def polynomial(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """With the constant term first."""
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def expm1(x: jax.Array) -> jax.Array:
    """For |x| below 700."""
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    scale = lax.bitcast_convert_type((power.astype(jnp.int64) + _BIAS) << _MANTISSA_BITS, jnp.float64)
    return scale * rest * polynomial(_EXPM1_OVER_X, rest) + (scale - 1)


def log1p(x: jax.Array) -> jax.Array:
    """For x > -1. At infinity it is about 710."""
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    power = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    excess = jnp.where(power == 0, x, lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), jnp.float64) - 1)
    z = excess / (2 + excess)
    return power * math.log(2) + 2 * z * polynomial(_ATANH_OVER_X, z * z)
