"""Running a function of one parameter point over many, in tiles of one size so that it compiles once."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.batches import batches, filled
from jaxepi.dynamics import Equations, State, System
from jaxepi.model.expression import T_START, TIME
from jaxepi.model.inputs import Series

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


def lanes_for(size: int) -> int:
    """How many matrices of this size go in a tile, so that it stays in cache."""
    return min(max(2**15 // size**2, 1), 2048)


@dataclass(frozen=True)
class PointTile:
    """Some parameter points, along the last axis of every array."""

    equations: Equations
    shapes: Shapes
    series: Mapping[str, Series]
    numbers: jax.Array  # the model's values, end to end

    def values(self, numbers: jax.Array) -> dict[str, jax.Array]:
        """One point's numbers by name."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes], dtype=int)
        return {name: part.reshape(shape) for (name, shape), part in zip(self.shapes, jnp.split(numbers, ends))}

    def system(self, values: Mapping[str, jax.Array]) -> System:
        """One point's equations, with the clock stopped at the start."""
        return System.of(self.equations, values, self.series, jnp.float64).knowing({TIME: values[T_START.value]})

    def each(self, function: Callable[..., State], x: jax.Array, *arguments: Any) -> jax.Array:
        """`function(system, state, *arguments)` at each point, with the states flat.

        The compartments are parted and joined outside `vmap`, so that each stays one run of points.
        """

        def at_point(numbers: jax.Array, *rest: Any) -> State:
            return function(self.system(self.values(numbers)), *rest)

        state = State(x.reshape(-1, *self.equations.shape, x.shape[-1]))
        result = jax.vmap(at_point, in_axes=-1, out_axes=-1)(self.numbers, state, *arguments)
        return jnp.stack(list(result)).reshape(-1, x.shape[-1])

    def slopes(self, function: Callable[..., State], x: jax.Array, *arguments: Any) -> jax.Array:
        """The Jacobian of `each`, over (row, column, point)."""

        def along(direction: jax.Array) -> jax.Array:
            tangent = jnp.broadcast_to(direction[:, None], x.shape)
            return jax.jvp(lambda y: self.each(function, y, *arguments), (x,), (tangent,))[1]

        return jax.vmap(along, out_axes=1)(jnp.eye(len(x)))


@lru_cache(maxsize=256)
def compiled(
    kernel: Callable[..., Any], fixed: tuple[Hashable, ...], equations: Equations, shapes: Shapes
) -> Callable[..., Any]:
    """`kernel(tile, *fixed, *arrays)` as a function of the series, the numbers and the arrays."""
    return jax.jit(
        lambda series, numbers, *arrays: kernel(PointTile(equations, shapes, series, numbers), *fixed, *arrays)
    )


def split(array: np.ndarray, lanes: int) -> list[np.ndarray]:
    """An array with the points first, as tiles with the points last. The last point fills the last tile."""
    array = array.transpose(*range(1, array.ndim), 0)
    return [np.ascontiguousarray(array[..., filled(rows, lanes)], float) for rows in batches(lanes, array.shape[-1])]


def joined(tiles: Sequence[Any], count: int) -> Any:
    """The reverse of `split`, on every array of a result. In memory the points stay last, which NumPy is fast on."""

    def join(*parts: jax.Array) -> np.ndarray:
        whole = np.concatenate([np.asarray(part) for part in parts], -1)[..., :count]
        return whole.transpose(-1, *range(whole.ndim - 1))

    return jax.tree.map(join, *tiles)
