"""Keeping derivatives finite where an expression passes through a value that is not.

`min(doses / S, 0.01)` is sound where S is 0, and nobody reads `log(total(infection))` at the start of a run. But the
chain rule multiplies the infinite slope of such a part by the weight 0, which gives NaN. So these parts get the slope 0
wherever they are not finite. Their values are unchanged.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import partial, reduce
from types import ModuleType

import jax
import jax.numpy as jnp

from jaxepi.aliases import Numeric
from jaxepi.model.expressions.evaluate import Operation, apply
from jaxepi.model.expressions.graph import Expr, fold, walk

_MAY_NOT_BE_FINITE = {"log", "/", "^", "sqrt"}
_MAY_DISCARD = {"where", "min", "max"}  # one of their arguments
_MULTIPLIES_SLOPES = {*_MAY_NOT_BE_FINITE, "*", "scale", "exp", "sin", "cos", "tanh"}


def guarded_parts(expressions: Iterable[Expr], may_go_unused: Iterable[Expr] = ()) -> frozenset[Expr]:
    """Return the operations that need the guard: in what the `expressions` may discard, and in what `may_go_unused`."""
    roots = [*may_go_unused, *(expr for expr in walk(expressions) if expr.op in _MAY_DISCARD)]
    is_at_risk: dict[Expr, bool] = {}
    for root in roots:
        fold(root, lambda expr, args: any(args) or _is_singular(expr), is_at_risk)
    return frozenset(expr for expr, at_risk in is_at_risk.items() if at_risk and expr.op in _MULTIPLIES_SLOPES)


def guarding(parts: Collection[Expr]) -> Operation:
    """Return what computes a node of an expression, with the guard on these `parts`."""

    def operation(xp: ModuleType, expr: Expr, args: list[Numeric]) -> Numeric:
        if expr not in parts or all(isinstance(arg, float) for arg in args):
            return apply(xp, expr, args)
        numbers = tuple(arg if isinstance(arg, float) else None for arg in args)  # which allow quicker operations
        return _guarded(xp, expr, numbers, *(arg for arg in args if not isinstance(arg, float)))

    return operation


def _is_singular(expr: Expr) -> bool:
    return expr.op in _MAY_NOT_BE_FINITE and not (expr.op == "/" and expr.args[1].op == "number")


def _applied(xp: ModuleType, expr: Expr, numbers: tuple[float | None, ...], *arrays: jax.Array) -> jax.Array:
    """Apply an operation to its constant `numbers`, with the `arrays` in the places where those are None."""
    remaining = iter(arrays)
    return apply(xp, expr, [next(remaining) if number is None else number for number in numbers])


_guarded = jax.custom_jvp(_applied, nondiff_argnums=(0, 1, 2))


@_guarded.defjvp
def _guarded_slope(
    xp: ModuleType,
    expr: Expr,
    numbers: tuple[float | None, ...],
    arrays: tuple[jax.Array, ...],
    tangents: tuple[jax.Array, ...],
) -> tuple[jax.Array, jax.Array]:
    value = _guarded(xp, expr, numbers, *arrays)
    is_finite = reduce(jnp.logical_and, map(jnp.isfinite, arrays), jnp.isfinite(value))
    harmless = [jnp.where(is_finite, array, 1) for array in arrays]
    changes = [jnp.where(is_finite, tangent, 0) for tangent in tangents]
    return value, jax.jvp(partial(_applied, xp, expr, numbers), harmless, changes)[1]
