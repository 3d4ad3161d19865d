"""Derivatives for the native back end to compile, arranged so that they fill its vector lanes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.aliases import PyTree
from jaxepi.dynamics.lanes import in_any_lane
from jaxepi.engine.backends.native.primitives import from_lanes, to_lanes

_FEWEST_TANGENTS, _MOST_TANGENTS = 4, 16  # in one pass; more would not stay in the registers
_CELLS_AT_ONCE = 8
_MOST_PASSES_TIMES_STRATA = 24  # the benchmarks' suite "gradients" measures where XLA overtakes


def lanes_are_quicker(parameters: int, strata: int) -> bool:
    """Return whether tangents in the lanes outrun XLA, which takes one pass and can fill its vectors with strata.

    No clock decides it, so that a result does not depend on the machine's load.
    """
    return math.ceil(parameters / _MOST_TANGENTS) * max(strata, 1) <= _MOST_PASSES_TIMES_STRATA


def slopes_in_lanes(function: Callable[[PyTree], jax.Array], at: PyTree, directions: PyTree) -> tuple[jax.Array, ...]:
    """Return a function's value, and its derivative in each of some directions, with one in each lane.

    Each array of `directions` is like one of `at` with a further last axis over the directions. So are the derivatives.
    """
    count = jax.tree.leaves(directions)[0].shape[-1]
    passes = math.ceil(count / _MOST_TANGENTS)
    lanes = max(1 << (math.ceil(count / passes) - 1).bit_length(), _FEWEST_TANGENTS)  # a power of two

    def one_pass(tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        value, slope = jax.jvp(function, (at,), (jax.tree.map(to_lanes, tangents),))
        return value, from_lanes(slope, lanes)

    values, slopes = lax.map(one_pass, jax.tree.map(partial(_in_blocks, lanes=lanes, padding=0), directions))
    return values[0], jnp.moveaxis(slopes, 0, -2).reshape(*values.shape[1:], -1)[..., :count]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def cells_in_lanes(function: Callable[..., jax.Array], observed: jax.Array, *arguments: jax.Array) -> jax.Array:
    """Return `function` of each entry of some arrays of one shape. It must give 0 where `observed` is NaN.

    A density has few arguments and costs far more than its tangents do. So its own derivatives are taken in reverse
    mode, with an entry in each lane, and only then multiplied by the tangents.
    """
    return _values_and_slopes(function, observed, arguments)[0]


@cells_in_lanes.defjvp
def _tangents_of_cells(
    function: Callable[..., jax.Array], primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    values, *slopes = _values_and_slopes(function, primals[0], primals[1:])
    # An argument that has no effect, as in a blank cell, may have any tangent.
    terms = [jnp.where(slope == 0, 0, slope * tangent) for slope, tangent in zip(slopes, tangents[1:])]
    return values, sum(terms[1:], terms[0])


def _values_and_slopes(
    function: Callable[..., jax.Array], observed: jax.Array, arguments: tuple[jax.Array, ...]
) -> list[jax.Array]:
    def of_block(block: list[jax.Array]) -> list[jax.Array]:
        cell, *own = map(to_lanes, block)

        def compute() -> list[jax.Array]:
            return jax.tree.leaves(jax.value_and_grad(lambda own: function(cell, *own))(own))

        results = lax.cond(in_any_lane(~jnp.isnan(cell)), compute, lambda: [jnp.zeros(())] * len(block))
        return [from_lanes(result, _CELLS_AT_ONCE) for result in results]

    blocks = [_in_blocks(array.ravel(), _CELLS_AT_ONCE, np.nan) for array in (observed, *arguments)]
    return [own.ravel()[: observed.size].reshape(observed.shape) for own in lax.map(of_block, blocks)]


def _in_blocks(array: jax.Array, lanes: int, padding: float) -> jax.Array:
    """Return an array with its last axis cut into blocks of so many `lanes`, which lie along a new first axis."""
    *others, length = array.shape
    if length % lanes:
        array = jnp.concatenate([array, jnp.full((*others, -length % lanes), padding)], -1)
    return jnp.moveaxis(array.reshape(*others, -1, lanes), -2, 0)
