"""The value of an expression, in NumPy or in JAX.

JAX sees one path at a time. NumPy sees every sweep point at once, along a last axis.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.model.expression import Expr, fold

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_ARRAY_FUNCTIONS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "negate": "negative",
    "min": "minimum",
    "max": "maximum",
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor")},
}


@jax.custom_jvp
def sqrt(x: Any) -> jax.Array:
    """A square root whose slope at zero counts as zero, so that empty compartments keep gradients finite."""
    return jnp.sqrt(x)


sqrt.defjvps(lambda dx, root, x: dx * jnp.where(x > 0, 0.5 / jnp.where(x > 0, root, 1), 0))


@jax.custom_jvp
def _divide(a: Any, b: Any) -> jax.Array:
    """JAX's own slope squares `b`, which underflows in a population that is dying out."""
    return jnp.divide(a, b)


_divide.defjvps(lambda da, _, a, b: da / b, lambda db, quotient, a, b: -quotient * (db / b))


def _power(base: Any, exponent: Any) -> jax.Array:
    if isinstance(exponent, float):  # a general power does not vectorise
        if exponent.is_integer() and abs(exponent) <= 64:
            return jnp.asarray(base) ** int(exponent)
        if exponent == 0.5:
            return sqrt(base)
    steep = (base == 0) & (exponent > 0) & (exponent < 1)
    return jnp.where(steep, 0.0, jnp.power(jnp.where(steep, 1.0, base), exponent))


def apply(xp: Any, expr: Expr, args: list[Any]) -> Any:
    """The operation at `expr` on the values of its arguments."""
    match expr.op, args:
        case "number", []:
            return expr.value
        case "/", [a, b]:  # 0 / 0 is 0: an empty population has no contacts
            if isinstance(b, float) and b:
                return a / b
            return (_divide if xp is jnp else np.divide)(a, xp.where((a == 0) & (b == 0), 1.0, b))
        case "scale", [quotient, a]:  # (c / d) * a, where it stands for c * a / d
            return xp.where(xp.isinf(quotient) & (a == 0), 0.0, quotient) * a
        case "^", [a, b]:
            return _power(a, b) if xp is jnp else np.power(a, b)
        case "sqrt", [a] if xp is jnp:
            return sqrt(a)
        case "@", [matrix, vector]:
            return jnp.matmul(matrix, vector, precision="highest") if xp is jnp else (matrix * vector).sum(1)
        case "sum", [a]:
            return a.sum(0)
        case "where", [test, a, b]:
            return xp.where(test != 0, a, b)
        case "not", [a]:
            return xp.where(a == 0, 1.0, 0.0)
        case "and", [a, b]:
            return xp.where((a != 0) & (b != 0), 1.0, 0.0)
        case "or", [a, b]:
            return xp.where((a != 0) | (b != 0), 1.0, 0.0)
        case op, [a, b] if op in COMPARISONS:
            return xp.where(COMPARISONS[op](a, b), 1.0, 0.0)
    return getattr(xp, _ARRAY_FUNCTIONS[expr.op])(*args)


def evaluator(xp: Any, known: Mapping[Expr, Any], source: Callable[[Expr, list[Any]], Any]) -> Callable[[Expr], Any]:
    """A function from expression to value that remembers its work. `source` supplies the `SOURCES`."""
    done = dict(known)

    def combine(expr: Expr, args: list[Any]) -> Any:
        return source(expr, args) if expr.op in expr.reads else apply(xp, expr, args)

    def value(expr: Expr) -> Any:
        with np.errstate(all="ignore"):
            return fold(expr, combine, done)

    return value


def from_parameters(xp: Any, parameters: Mapping[str, Any]) -> Callable[[Expr], Any]:
    """An evaluator of constant expressions."""
    return evaluator(xp, {}, lambda expr, _: parameters[expr.value])
