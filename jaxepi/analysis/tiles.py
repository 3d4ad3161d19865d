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

from jaxepi.model import Equations, State, System
from jaxepi.model.expression import TIME
from jaxepi.model.inputs import Series

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


def lanes_for(size: int) -> int:
    """How many matrices of this size go in a tile, so that it stays in cache."""
    return min(max(2**14 // size**2, 1), 1024)


@dataclass(frozen=True)
class Tile:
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
        """One point's equations, with the clock stopped at zero."""
        return System.of(self.equations, values, self.series, jnp.float64).knowing({TIME: jnp.zeros(())})

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(system, *arguments)` at each point."""

        def at_point(numbers: jax.Array, *rest: Any) -> Any:
            return function(self.system(self.values(numbers)), *rest)

        return jax.vmap(at_point, in_axes=-1, out_axes=-1)(self.numbers, *arguments)


@lru_cache(maxsize=256)
def compiled(
    kernel: Callable[..., Any], fixed: tuple[Hashable, ...], equations: Equations, shapes: Shapes
) -> Callable[..., Any]:
    """`kernel(tile, *fixed, *arrays)` as a function of the series, the numbers and the arrays."""
    return jax.jit(lambda series, numbers, *arrays: kernel(Tile(equations, shapes, series, numbers), *fixed, *arrays))


def split(array: np.ndarray, lanes: int) -> list[np.ndarray]:
    """An array with the points first, as tiles with the points last. The last point fills the last tile."""
    tiles = [array[first : first + lanes] for first in range(0, len(array), lanes)]
    tiles[-1] = np.concatenate([tiles[-1], np.repeat(array[-1:], lanes - len(tiles[-1]), 0)])
    return [np.ascontiguousarray(np.moveaxis(tile, 0, -1)) for tile in tiles]


def joined(tiles: Sequence[Any], count: int) -> Any:
    """The reverse of `split`, on every array in a tile's result."""
    return jax.tree.map(lambda *parts: np.moveaxis(np.concatenate(parts, -1)[..., :count], -1, 0), *tiles)


def as_state(system: System, x: jax.Array) -> State:
    """The state whose `flatten` is `x`."""
    return State(x.reshape(-1, *system.equations.shape))
