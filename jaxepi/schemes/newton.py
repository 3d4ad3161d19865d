"""Newton's method on the compartments of one path, shaped to vectorise across paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxepi.model import State

MAX_ITERATIONS = 50
_LARGEST_BY_HAND = 16  # unknowns; above this a library solve for each path is quicker

Function = Callable[[State], State]


def newton(residual: Function, guess: State) -> State:
    """A root of `residual` near `guess`, or NaN if none is found. Its gradient is the implicit function's."""
    return lax.custom_root(residual, guess, _iterate, _solve_linear)


def _iterate(residual: Function, guess: State) -> State:
    eps = float(jnp.finfo(guess[0].dtype).eps)

    def improve(carry: tuple[State, Any, Any]) -> tuple[State, Any, Any]:
        y, _, count = carry
        change = _newton_step(residual, y)
        y = y - change
        # The error left after a change is about its square. The floor is for roots that are zero.
        floor = 16 * eps * sum(abs(value).sum() for value in y)
        far = sum((abs(d) > eps**0.5 * abs(value) + floor).sum() for d, value in zip(change, y))
        return y, far > 0, count + 1

    root, failed, _ = lax.while_loop(lambda c: c[1] & (c[2] < MAX_ITERATIONS), improve, (guess, True, 0))
    return root.map(lambda value: jnp.where(failed, jnp.nan, value))


def _newton_step(residual: Function, y: State) -> State:
    if y[0].ndim or len(y) > _LARGEST_BY_HAND:
        value, linear = jax.linearize(residual, y)
        return _solve_linear(linear, value)

    def column(j: int) -> list[jax.Array]:
        def varied(entry: jax.Array) -> State:
            return residual(State([*y[:j], entry, *y[j + 1 :]]))

        return list(jax.jvp(varied, (y[j],), (jnp.ones_like(y[j]),))[1])

    return State(_gauss_jordan([*map(column, range(len(y))), list(residual(y))]))


def _solve_linear(linear: Function, value: State) -> State:
    matrix = jax.jacfwd(lambda v: linear(value.unflatten(v)).flatten())(jnp.zeros_like(value.flatten()))
    return value.unflatten(jnp.linalg.solve(matrix, value.flatten()))


@custom_vmap
def _gauss_jordan(columns: list[list[jax.Array]]) -> list[jax.Array]:
    """Solve for the last column. A poor pivot costs Newton's method an iteration, not its answer."""
    table = jnp.stack([entry for column in columns for entry in column])
    table = table.reshape(len(columns), -1, *table.shape[1:])
    rows = jnp.arange(len(columns) - 1).reshape(-1, *(1,) * (table.ndim - 2))
    for pivot in range(len(columns) - 1):
        factors, rest = table[0], table[1:]
        row = (rest[:, pivot] * (1 / factors[pivot]))[:, None]
        table = jnp.where(rows == pivot, row, rest - factors * row)
    return list(table[0])


@_gauss_jordan.def_vmap
def _keep_paths_last(size: int, batched: list[Any], columns: list[list[jax.Array]]) -> tuple[Any, Any]:
    """`vmap` alone would put the paths first, and leave the short rows to be vectorised."""
    full = jax.tree.map(
        lambda v, has: v if has else jnp.broadcast_to(v, (size, *v.shape)), columns, batched[0]
    )
    return _gauss_jordan(full), [True] * (len(columns) - 1)
