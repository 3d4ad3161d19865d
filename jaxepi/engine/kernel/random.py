"""Random numbers as a pure function of seed, path, step and channel.

The seed, hashed, is Threefry's key, and the step and the round within it are added to that key. The path and
the channel are its counter. No number depends on how the work is cut up.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.dynamics.arithmetic import polynomial

u32, f32 = np.uint32, np.float32
Transform = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_SIGN = u32(1 << 31)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(5)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(5)]
_ROOT_HALF = 0x3F3504F3
# Moshier's coefficients (Cephes) for log(1 + x) - x + x² / 2, over x³, in threes from the highest power.
_LOG = (
    (1.1676998740e-1, -1.1514610310e-1, 7.0376836292e-2),
    (-1.6668057665e-1, 1.4249322787e-1, -1.2420140846e-1),
    (3.3333331174e-1, -2.4999993993e-1, 2.0000714765e-1),
)


def threefry(key: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with all 20 rounds: JAX's own bits, in plain operations that vectorise."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ u32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for turn in range(20):
        shift = _ROTATIONS[turn % 8]
        a = a + b
        b = a ^ ((b << u32(shift)) | (b >> u32(32 - shift)))
        if turn % 4 == 3:
            injection = turn // 4 + 1
            a, b = a + keys[injection % 3], b + (keys[(injection + 1) % 3] + u32(injection))
    return a, b


def hashed(words: Any) -> Any:
    """A key from two words of a seed. Neighbouring seeds give keys far apart, so their steps never overlap."""
    xp = np if isinstance(words, np.ndarray) else jnp
    zero = xp.zeros(1, u32)
    return xp.concatenate(threefry(words.reshape(2, 1), zero, zero))


@lru_cache
def key_of(seed: int) -> np.ndarray:
    return hashed(np.array(divmod(seed, 1 << 32), u32))


class Stream(NamedTuple):
    """The random numbers of a path, or of a vector of paths, in one round of one step."""

    key: jax.Array
    paths: jax.Array
    step: Any = u32(0)
    round: Any = u32(0)
    averaged: Any = False  # whether counts take their means, so that two steps can be compared without noise

    def normals(self, count: int, shape: tuple[int, ...], first: int, antithetic: bool) -> list[jax.Array]:
        """`count` single-precision arrays over (*paths, *shape), on channels from `first`."""
        if not count:
            return []
        pairs, own = (count + 1) // 2, self.paths.shape
        channels = u32(first) + np.arange(pairs * math.prod(shape), dtype=u32).reshape(pairs, *(1,) * len(own), *shape)
        paths = self.paths.reshape(1, *own, *(1,) * len(shape))
        flip = paths << u32(31) if antithetic else u32(0)
        both = self.pairs(paths >> u32(1) if antithetic else paths, channels, lambda a, b: _box_muller(a, b, flip))
        return [lax.index_in_dim(both[i % 2], i // 2, keepdims=False) for i in range(count)]

    def uniforms(self, stream: Any, shape: tuple[int, ...] = ()) -> tuple[jax.Array, jax.Array]:
        size = math.prod(shape)
        channels = jnp.asarray(stream).astype(u32) * u32(size) + np.arange(size, dtype=u32).reshape(shape)
        a, b = self.pairs(self.paths, channels, lambda a, b: (_as_float(a), _as_float(b)))
        return _uniform(a), _uniform(b)

    def aside(self, number: int) -> Stream:
        return self._replace(round=self.round + u32(number << 14))

    def in_each(self, sample: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
        return sample(self, *arrays)

    def map(self, function: Callable[[jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
        return jax.vmap(function)(rows)

    def wait_and_choice(self) -> tuple[jax.Array, jax.Array]:
        """A unit exponential, and a uniform."""
        wait, choice = self.pairs(self.paths, u32(0), lambda a, b: (_exponential(a), _as_float(b)))
        return wait.astype(float), _uniform(choice)

    def pairs(self, paths: Any, channels: Any, transform: Transform) -> tuple[jax.Array, jax.Array]:
        """Both of Threefry's words, as two single-precision numbers."""
        key = self.key[0] + self.step.astype(u32), self.key[1] + self.round.astype(u32)
        return transform(*_traced_threefry(key, *jnp.broadcast_arrays(paths, channels)))


_traced_threefry = jax.jit(threefry)  # traced once for all its uses


def _as_float(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, f32)


def _uniform(packed: jax.Array) -> jax.Array:
    return (lax.bitcast_convert_type(packed, u32).astype(float) + 0.5) * 2.0**-32


def _exponential(bits: jax.Array) -> jax.Array:
    return minus_log(jnp.minimum((bits.astype(f32) + f32(0.5)) * f32(2.0**-32), f32(1 - 2.0**-24)))


def minus_log(uniform: jax.Array) -> jax.Array:
    """In single precision. It is spelled out so that every back end rounds it alike."""
    packed = lax.bitcast_convert_type(uniform, jnp.int32)
    power = (packed - _ROOT_HALF) >> 23
    x, twos = _as_float(packed - (power << 23)) - 1, power.astype(f32)
    cube = x * x * x
    series = polynomial([polynomial(three, x) for three in reversed(_LOG)], cube)
    return -((x - 0.5 * (x * x)) + (series * cube + f32(-2.12194440e-4) * twos) + f32(0.693359375) * twos)


def _box_muller(a: jax.Array, b: jax.Array, flip: Any) -> tuple[jax.Array, jax.Array]:
    """Two normals, to 6.76 standard deviations: `a` is the radius, and `b` the quadrant and the angle in it."""
    angle = lax.bitcast_convert_type(b << u32(2), jnp.int32).astype(f32) * f32(math.pi / 4 * 2.0**-31)
    sine, cosine = angle * polynomial(_SINE, angle * angle), polynomial(_COSINE, angle * angle)
    sine = lax.reduce_precision(sine, 8, 23)  # rounded here, whether one normal of the pair is used or both
    radius = jnp.sqrt(_exponential(a))  # short of a factor √2, which turning by 45° restores

    def signed(value: jax.Array, bits: jax.Array) -> jax.Array:
        return _as_float(lax.bitcast_convert_type(value, u32) ^ ((bits ^ flip) & _SIGN))

    return signed(radius * (cosine + sine), b), signed(radius * (cosine - sine), b << u32(1))
