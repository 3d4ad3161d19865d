"""Elementary functions in plain arithmetic, which vectorises. The native back end writes them in for JAX's own.

They are good to a few units in the last place, with or without fused multiply-adds, where subnormal numbers count as
zero. Only the logarithms may also run under XLA, which would simplify away the rounding in `_nearest_whole`.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from jaxepi.dynamics.arithmetic import polynomial

REDUCIBLE = 2.0**20  # up to here a multiple of π/2 is taken off exactly

# A constant in parts, each but the last so short that its product with a whole number is exact.
_LN2 = {64: (0.6931471803691238, 1.9082149292705877e-10), 32: (0.693359375, -2.12194440e-4)}
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487111665e-21, 8.4784276603689e-32)
_SINE = [(-1) ** (k + 1) / math.factorial(2 * k + 3) for k in range(8)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]


def exp(x: jax.Array) -> jax.Array:
    info = jnp.finfo(x.dtype)
    scale, rest = _halvings(x)
    value = _from_bits(_bits(1 + _expm1_near_zero(rest)) + scale, x)
    lowest, highest = _log_towards_zero(info.tiny), _log_towards_zero(info.max)
    return lax.select(x <= highest, lax.select(x < lowest, jnp.zeros_like(x), value), x + np.inf)


def expm1(x: jax.Array) -> jax.Array:
    scale, rest = _halvings(jnp.clip(x, -40, 711))
    half = _from_bits(_bits(jnp.full_like(x, 0.5)) + scale, x)  # of the power of two, which itself could overflow
    return lax.select(
        abs(x) < 1e-300, x, lax.select(x > 710, x + np.inf, 2 * (half * _expm1_near_zero(rest) + (half - 0.5)))
    )


def tanh(x: jax.Array) -> jax.Array:
    grown = expm1(2 * jnp.minimum(abs(x), 20))
    return _with_sign_of(x, grown / (grown + 2))


def logistic(x: jax.Array) -> jax.Array:
    return 1 / (1 + exp(-x))


@jax.jit
def log(x: jax.Array) -> jax.Array:
    twos, mantissa = _doublings(x)
    return _log_at_ends(x, _log_of(twos, mantissa - 1))


@jax.jit
def log1p(x: jax.Array) -> jax.Array:
    twos, mantissa = _doublings(1 + x)
    return _log_at_ends(1 + x, lax.select(abs(x) < 1e-300, x, _log_of(twos, lax.select(twos == 0, x, mantissa - 1))))


def power(x: jax.Array, y: jax.Array) -> jax.Array:
    """The exponent multiplies the logarithm's error, so that is carried in two parts."""
    twos, mantissa = _doublings(abs(x))
    excess, inverse = mantissa - 1, 1 / (mantissa + 1)
    z, below = _shortened(excess * inverse), _shortened(mantissa + 1)
    z_rest = (excess - z * below - z * (mantissa - (below - 1))) * inverse
    whole_z = z + z_rest
    small = twos * _LN2[64][1] + 2 * z_rest + whole_z * _atanh_tail(whole_z * whole_z)
    high = _shortened(twos * _LN2[64][0] + 2 * z + small)
    low = (twos * _LN2[64][0] - high) + 2 * z + small
    bounded = jnp.clip(y, -1e30, 1e30)
    y_high = _shortened(bounded)
    first, second = y_high * _log_at_ends(abs(x), high), (bounded - y_high) * high + bounded * low
    exponent = first + second
    ordinary = abs(exponent) < 800
    value = exp(lax.select(ordinary, exponent, first)) * (1 + jnp.where(ordinary, first - exponent + second, 0))
    whole = jnp.floor(y) == y
    value = jnp.where(whole & (jnp.floor(y / 2) != y / 2), _with_sign_of(x, value), value)
    value = jnp.where((x < 0) & (x > -np.inf) & ~whole, np.nan, value)
    return jnp.where((y == 0) | (x == 1), 1, lax.select(y == 1, x, value))


def sin(x: jax.Array) -> jax.Array:
    """For |x| up to `REDUCIBLE`."""
    return lax.select(x == 0, x, _sine(x, 0))


def cos(x: jax.Array) -> jax.Array:
    """For |x| up to `REDUCIBLE`."""
    return _sine(x, 1)


def _sine(x: jax.Array, further_quarters: int) -> jax.Array:
    quarters, bits = _nearest_whole(x * (2 / math.pi))
    for part in _HALF_PI:
        x = x - quarters * part
    bits, square = bits + further_quarters, x * x
    value = lax.select(bits & 1 == 0, x + x * square * polynomial(_SINE, square), polynomial(_COSINE, square))
    return _from_bits(_bits(value) ^ ((bits & 2) << 62), x)


def _nearest_whole(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As a number, and in the low bits of an integer. Few processors convert a vector of doubles to integers."""
    shift = 1.5 * 2.0 ** jnp.finfo(x.dtype).nmant
    shifted = x + shift
    return shifted - shift, _bits(shifted)


def _log_towards_zero(x: Any) -> Any:
    exact = Decimal(float(x)).ln()
    nearest = type(x)(float(exact))
    return nearest if abs(Decimal(float(nearest))) < abs(exact) else np.nextafter(nearest, type(x)(0))


def _halvings(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """k and r in x = k log 2 + r, with k in the bits of a number's exponent."""
    info = jnp.finfo(x.dtype)
    (twos, bits), (high, low) = _nearest_whole(x * (1 / math.log(2))), _LN2[info.bits]
    return bits << info.nmant, x - twos * high - twos * low


def _expm1_near_zero(x: jax.Array) -> jax.Array:
    series = tuple(1 / math.factorial(k + 2) for k in range(16))
    return x + x * x * polynomial(_economised(series, -0.35, 0.35, 10 if x.dtype == np.float64 else 5), x)


def _doublings(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """k and m in x = 2^k m, with m between √½ and √2."""
    info, one = jnp.finfo(x.dtype), jnp.ones_like(x)
    bits = _bits(x) + (_bits(one) - _bits(one * math.sqrt(0.5)))
    shift = 2.0**info.nmant
    twos = _from_bits(lax.shift_right_logical(bits, jnp.full_like(bits, info.nmant)) | _bits(one * shift), x)
    mantissa = _from_bits((bits & ((1 << info.nmant) - 1)) + _bits(one * math.sqrt(0.5)), x)
    return twos - (shift + info.maxexp - 1), mantissa


def _log_of(twos: jax.Array, excess: jax.Array) -> jax.Array:
    high, low = _LN2[jnp.finfo(excess.dtype).bits]
    z = excess / (2 + excess)
    return twos * high + (excess - (z * (excess - _atanh_tail(z * z)) - twos * low))


def _atanh_tail(square: jax.Array) -> jax.Array:
    """2 atanh(z) / z - 2."""
    series = tuple(2 / (2 * k + 3) for k in range(14))
    return square * polynomial(_economised(series, 0, 0.0295, 8 if square.dtype == np.float64 else 3), square)


def _log_at_ends(x: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.where(x > 0, lax.select(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


@cache
def _economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """The polynomial of so many terms that stays closest to a series between `low` and `high`, or nearly."""
    dropped = Polynomial([0] * terms + list(series[terms:])).convert([low, high], Chebyshev).truncate(terms)
    return np.add(dropped.convert(kind=Polynomial).coef, series[:terms]).tolist()


def _shortened(x: jax.Array) -> jax.Array:
    """The first 26 bits, so that the product of two such numbers is exact."""
    return _from_bits(_bits(x) & -(1 << 27), x)


def _with_sign_of(x: jax.Array, size: jax.Array) -> jax.Array:
    return _from_bits(_bits(size) | (_bits(x) & -(1 << 63)), x)


def _bits(x: Any) -> jax.Array:
    return lax.bitcast_convert_type(x, jnp.int64 if x.dtype == np.float64 else jnp.int32)


def _from_bits(bits: jax.Array, like: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, like.dtype)
