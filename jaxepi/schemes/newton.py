"""Newton's method on the compartments of one path, shaped to vectorise across paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.model import State
from jaxepi.schemes.vectorised import across_paths

MAX_ITERATIONS = 50
_LARGEST_UNROLLED = 12  # unknowns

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
    if y[0].ndim or len(y) > _LARGEST_UNROLLED:
        value, linear = jax.linearize(residual, y)
        return y.unflatten(_solve_table(jnp.vstack([_matrix(linear, y).T, value.flatten()])))

    def column(j: int) -> list[jax.Array]:
        def varied(entry: jax.Array) -> State:
            return residual(State([*y[:j], entry, *y[j + 1 :]]))

        return list(jax.jvp(varied, (y[j],), (jnp.ones_like(y[j]),))[1])

    return State(_solve_entries([*map(column, range(len(y))), list(residual(y))]))


def _matrix(linear: Function, like: State) -> jax.Array:
    return jax.jacfwd(lambda v: linear(like.unflatten(v)).flatten())(jnp.zeros_like(like.flatten()))


def _solve_linear(linear: Function, value: State) -> State:
    return value.unflatten(jnp.linalg.solve(_matrix(linear, value), value.flatten()))


@across_paths
def _solve_entries(columns: list[list[jax.Array]]) -> list[jax.Array]:
    table = jnp.stack([entry for column in columns for entry in column])
    return list(_gauss_jordan(table.reshape(len(columns), -1, *table.shape[1:])))


@across_paths
def _solve_table(columns: jax.Array) -> jax.Array:
    return jnp.moveaxis(_gauss_jordan(jnp.moveaxis(columns, (-2, -1), (0, 1))), 0, -1)


def _gauss_jordan(table: jax.Array) -> jax.Array:
    """Solve (column, row, *paths) for its last column. A poor pivot costs Newton an iteration, not its answer."""
    size = table.shape[1]
    rows = jnp.arange(size).reshape(-1, *(1,) * (table.ndim - 2))

    def eliminate(pivot: Any, factors: jax.Array, others: jax.Array) -> jax.Array:
        row = (others[:, pivot] * (1 / factors[pivot]))[:, None]
        return jnp.where(rows == pivot, row, others - factors * row)

    if size > _LARGEST_UNROLLED:
        return lax.fori_loop(0, size, lambda pivot, table: eliminate(pivot, table[pivot], table), table)[-1]
    for pivot in range(size):
        table = eliminate(pivot, table[0], table[1:])
    return table[0]
