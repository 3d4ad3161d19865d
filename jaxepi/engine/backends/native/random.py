"""The same random numbers, from loops over the strata. Written out for each, they would be most of the code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.kernel.random import Stream, Transform, u32

_SIDE_BY_SIDE = 4  # channels; fewer would leave the processor waiting on one chain of operations


class LoopedStream(Stream):
    """Of one path."""

    def pairs(self, paths: Any, channels: Any, transform: Transform) -> tuple[jax.Array, jax.Array]:
        if not isinstance(channels, np.ndarray) or channels.size < 2 * _SIDE_BY_SIDE:
            return Stream.pairs(self, paths, channels, transform)
        groups = np.resize(channels, (-(-channels.size // _SIDE_BY_SIDE), *(1,) * (channels.ndim - 1), _SIDE_BY_SIDE))
        both = lax.map(lambda group: Stream.pairs(self, paths, group, transform), groups)
        first, second = (numbers.ravel()[: channels.size].reshape(channels.shape) for numbers in both)
        return first, second

    def in_each(self, sample: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
        """One stratum at a time, so that each loop of rejections waits only for its own lanes."""
        if not (shape := jnp.shape(arrays[0])):
            return sample(self, *arrays)
        strata = np.arange(*shape, dtype=u32)
        return lax.map(lambda own: sample(_Stratum(self, own[0], u32(*shape)), *own[1:]), (strata, *arrays))

    def map(self, function: Callable[[jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
        return lax.map(function, rows)


class _Stratum(NamedTuple):
    stream: Stream
    position: jax.Array
    strata: Any

    def uniforms(self, stream: Any, shape: tuple[int, ...] = ()) -> tuple[jax.Array, jax.Array]:
        return self.stream.uniforms(jnp.asarray(stream).astype(u32) * self.strata + self.position, shape)
