"""The value of an expression, under NumPy or under JAX.

Each function takes the module `xp` whose array functions it is to use: NumPy, or `jaxepi.dynamics.arithmetic` for JAX.
JAX sees one path at a time. NumPy sees every sweep point at once, along a last axis. A vector over the strata lies
along the first axis, and a matrix along the first two. True is 1.0 and false is 0.0.
"""

import math
import operator
from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np

from jaxepi.aliases import Numeric
from jaxepi.model.expressions.graph import Expr, fold

Operation = Callable[[ModuleType, Expr, list[Numeric]], Numeric]

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
# The operations that only pick entries of an array and add them, and so are linear and increasing.
REARRANGING = {"sum", "take", "add_up", "entries", "matrix"}
# The operations that are one function of `xp`, and its name.
_ARRAY_FUNCTIONS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "^": "power",
    "negate": "negative",
    "min": "minimum",
    "max": "maximum",
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "round")},
}


def evaluator(
    xp: ModuleType,
    known: Mapping[Expr, Numeric],
    source: Callable[[Expr, list[Numeric]], Numeric],
    operation: Operation | None = None,
) -> Callable[[Expr], Numeric]:
    """Return a function that gives any expression's value, and computes no node twice.

    Args:
        xp: The module of array functions.
        known: The values of any nodes that are not to be computed.
        source: What gives the value of a compartment, a parameter or another of the graph's `SOURCES`, from its node
            and the values of its arguments.
        operation: What computes any other node, in place of `apply`.
    """
    done = dict(known)

    def combine(expr: Expr, args: list[Numeric]) -> Numeric:
        is_source = expr.op in expr.reads
        return source(expr, args) if is_source else (operation or apply)(xp, expr, args)

    def evaluate(expr: Expr) -> Numeric:
        with np.errstate(all="ignore"):
            return fold(expr, combine, done)

    return evaluate


def from_parameters(xp: ModuleType, parameters: Mapping[str, Numeric]) -> Callable[[Expr], Numeric]:
    """Return an evaluator of the expressions that read nothing but these parameters."""
    return evaluator(xp, {}, lambda expr, _: parameters[expr.value])


def apply(xp: ModuleType, expr: Expr, args: list[Numeric]) -> Numeric:
    """Return the result of the operation at `expr`, given the values of its arguments."""
    match expr.op, args:
        case "number", []:
            return expr.value
        case "/", [a, b]:  # 0 / 0 is 0: an empty population has no contacts
            if isinstance(b, float) and b != 0:
                return a / b
            return xp.divide(a, xp.where((a == 0) & (b == 0), 1.0, b))
        case "scale", [quotient, a]:  # (c / d) * a. It stands for c * a / d, so it is 0 where a and d both are
            return xp.where(xp.isinf(quotient) & (a == 0), 0.0, quotient) * a
        case "@", [matrix, vector]:
            return _product_along_list(xp, matrix, vector, expr.value)
        case "take", [a]:  # the entries at fixed positions
            return xp.take(a, expr.value.array, axis=0)
        case "add_up", [a]:  # the sum of the entries in each of some fixed groups
            return expr.value.add_up(xp, a)
        case "entries", [matrix]:  # a matrix as a vector, row after row
            return matrix.reshape(-1, *matrix.shape[2:])
        case "matrix", [a]:  # a sparse matrix's entries as a whole matrix, with the zeros that they leave out
            size = math.isqrt(expr.value.count)
            return expr.value.add_up(xp, a).reshape(size, size, *a.shape[1:])
        case "sum", [a]:
            return a.sum(0)
        case "where", [test, a, b]:
            return xp.where(test != 0, a, b)
        case "not_negative", [a]:
            return xp.where(a < 0, np.nan, a)
        case "not", [a]:
            return xp.where(a == 0, 1.0, 0.0)
        case "and", [a, b]:
            return xp.where((a != 0) & (b != 0), 1.0, 0.0)
        case "or", [a, b]:
            return xp.where((a != 0) | (b != 0), 1.0, 0.0)
        case op, [a, b] if op in COMPARISONS:
            return xp.where(COMPARISONS[op](a, b), 1.0, 0.0)
    return getattr(xp, _ARRAY_FUNCTIONS[expr.op])(*args)


def _product_along_list(xp: ModuleType, matrix: Numeric, vector: Numeric, shape: tuple[int, int, int]) -> Numeric:
    """Return the product of a matrix over one list of strata and a flat vector over all of them.

    Seen in `shape`, the vector has the matrix's list as its middle axis.
    """
    if xp is np:
        product = np.einsum("ij...,bja...->bia...", matrix, vector.reshape(*shape, *vector.shape[1:]), optimize=True)
        return product.reshape(-1, *product.shape[3:])
    before, size, after = shape
    if len(vector) == size:
        return xp.matmul(matrix, vector)
    columns = vector.reshape(shape).swapaxes(0, 1).reshape(size, -1)
    return xp.matmul(matrix, columns).reshape(size, before, after).swapaxes(0, 1).ravel()
