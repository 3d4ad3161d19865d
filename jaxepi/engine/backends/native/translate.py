"""Translating any JAX function into LLVM instructions.

JAX traces the function to a jaxpr: a list of equations, each of which applies one primitive, such as `add` or `while`,
to some variables. This module goes through the equations and hands each to its rule, which writes the instructions. It
knows no model and no scheme, and guesses at nothing: an unknown primitive, parameter or type raises `Unsupported`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.extend.core import Literal

from jaxepi.aliases import JaxprNode, PyTree
from jaxepi.dynamics import elementary
from jaxepi.engine.backends.native.arrays import (
    SymbolicArray,
    constant_array,
    evaluated,
    shape_and_type,
    single_value,
    tabulate,
    unrolled,
)
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder, Value
from jaxepi.engine.backends.native.llvm.control import branch
from jaxepi.engine.backends.native.llvm.dtypes import FLOAT64, LLVM_TYPES
from jaxepi.engine.backends.native.primitives import NATIVE_ONLY_RULES
from jaxepi.engine.backends.native.rules import ArrayRule, ValueRule, accepts
from jaxepi.engine.backends.native.rules.control_flow import cond_rule, scan_rule, while_rule
from jaxepi.engine.backends.native.rules.elementwise import ELEMENTWISE_RULES
from jaxepi.engine.backends.native.rules.large_arrays import LARGE_ARRAY_RULES, lazy_elementwise
from jaxepi.engine.backends.native.rules.small_arrays import SMALL_ARRAY_RULES, TAKES_STORED_ARRAYS
from jaxepi.engine.backends.native.rules.updates import UPDATE_RULES

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

# Parameters of primitives that change no value on one CPU.
_IGNORED_PARAMS = {
    "sharding",
    "out_sharding",
    "in_shardings",
    "out_shardings",
    "in_layouts",
    "out_layouts",
    "ctx_mesh",
    "name",
    "inline",
    "keep_unused",
    "donated_invars",
    "compiler_options_kvs",
    "weak_type",
    "precision",
    "unroll",
    "jvp_jaxpr_fun",
    "symbolic_zeros",
    "prevent_cse",
    "differentiated",
    "policy",
}
_IGNORED_IF_NONE = {"accuracy", "out_dtype"}


def translate_call(builder: FunctionBuilder, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Write the instructions of `function(*arguments)`, and return its results.

    Arguments and results are trees with a `SymbolicArray` in place of each array. A result with no axes is a `Value`.
    """
    leaves, tree = jax.tree.flatten(arguments)
    argument_shapes = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape_and_type(leaf)) for leaf in leaves])
    jaxpr, result_shapes = jax.make_jaxpr(function, return_shape=True)(*argument_shapes)
    results = [evaluated(x) if x.shape else single_value(x) for x in _translate_jaxpr(builder, jaxpr, leaves)]
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results)


def _translate_jaxpr(
    builder: FunctionBuilder, closed: ClosedJaxpr, arguments: Sequence[SymbolicArray]
) -> list[SymbolicArray]:
    """Write the instructions of a jaxpr, and return its results."""
    # A closed jaxpr comes with the values of its constants. Some primitives hold a bare one, which has none.
    jaxpr = getattr(closed, "jaxpr", closed)
    variables = dict(zip(jaxpr.invars, arguments, strict=True))
    for var, numbers in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        variables[var] = constant_array(builder, numbers, _supported_dtype(var))

    def read(var: JaxprNode) -> SymbolicArray:
        if not isinstance(var, Literal):
            return variables[var]
        numbers = np.asarray(var.val)
        if numbers.ndim:
            return constant_array(builder, numbers, _supported_dtype(var))
        return builder.constant(numbers.item(), _supported_dtype(var))

    for equation in jaxpr.eqns:
        dtypes = [_supported_dtype(var) for var in equation.outvars]
        results = _translate_equation(builder, equation, [read(var) for var in equation.invars])
        if not equation.primitive.multiple_results:
            results = [results]
        for var, dtype, result in zip(equation.outvars, dtypes, results, strict=True):
            if shape_and_type(result) != (var.aval.shape, dtype):
                raise Unsupported(f'JAX\'s "{equation.primitive.name}" is used in a way that it does not know')
            variables[var] = result
    return [read(var) for var in jaxpr.outvars]


def _supported_dtype(var: JaxprNode) -> np.dtype:
    """Return a variable's type. Raise Unsupported if there is no arithmetic for it, or if the array is empty."""
    if getattr(var.aval, "dtype", None) not in LLVM_TYPES or 0 in var.aval.shape:
        raise Unsupported(f"it has no arithmetic on {var.aval}")
    return var.aval.dtype


def _translate_equation(builder: FunctionBuilder, equation: JaxprNode, operands: list[SymbolicArray]) -> PyTree:
    """Apply a primitive's rule to the operands, in the form that it wants. Return an array, or a list of them."""
    name = equation.primitive.name
    if name == "call_hi_primitive" and hasattr(equation.primitive, "to_lojax"):
        # JAX can restate this high-level primitive in ordinary ones.
        return translate_call(builder, partial(equation.primitive.to_lojax, **equation.params), *operands)

    is_large = any(var.aval.size > builder.unroll_limit for var in (*equation.invars, *equation.outvars))
    if is_large and name in LARGE_ARRAY_RULES:
        rule = LARGE_ARRAY_RULES[name]
        return rule(builder, *operands, **_checked_params(equation, rule, 1 + len(operands)))
    if name in _VALUE_RULES:
        return _translate_elementwise(builder, equation, operands, is_large)
    if name not in _ARRAY_RULES:
        raise Unsupported(f'it has no rule for JAX\'s "{name}"')

    rule = _ARRAY_RULES[name]
    params = _checked_params(equation, rule, 1 + len(operands))
    if name in _CONTROL_FLOW_RULES:
        operands = [evaluated(operand) for operand in operands]
    elif name in SMALL_ARRAY_RULES and name not in TAKES_STORED_ARRAYS:
        operands = [unrolled(operand) for operand in operands]
    return rule(builder, *operands, **params)


def _translate_elementwise(
    builder: FunctionBuilder, equation: JaxprNode, operands: list[SymbolicArray], is_large: bool
) -> SymbolicArray:
    """Apply a rule on Values to each entry of the operands."""
    rule = _VALUE_RULES[equation.primitive.name]
    params = _checked_params(equation, rule, len(operands))
    result = equation.outvars[0].aval
    if not result.shape:
        return rule(*map(single_value, operands), **params)
    if is_large:
        return lazy_elementwise(builder, partial(rule, **params), operands, result.shape, result.dtype)
    arrays = np.broadcast_arrays(*map(unrolled, operands))
    return tabulate(result.shape, lambda index: rule(*(array[index] for array in arrays), **params))


def _checked_params(equation: JaxprNode, rule: ArrayRule, positional: int) -> dict[str, object]:
    """Return the equation's parameters that matter. Raise Unsupported unless `rule` takes exactly those."""
    params = {}
    for key, value in equation.params.items():
        if key in _IGNORED_PARAMS or (key in _IGNORED_IF_NONE and value is None):
            continue
        params[key] = value
    if not accepts(rule, positional, *params):
        listed = ", ".join(params) if params else "that it has"
        raise Unsupported(f'it does not know JAX\'s "{equation.primitive.name}" with the parameters {listed}')
    return params


@cache
def _trace_on_scalars(function: Callable[..., jax.Array], *dtypes: np.dtype) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((), dtype) for dtype in dtypes))


def _rule_from_formula(formula: Callable[..., jax.Array], in_double: bool = True) -> ValueRule:
    """Return a rule that translates `formula`, which is written in plain JAX arithmetic and so vectorises.

    If `in_double`, the formula works in float64 whatever the precision of its operands and its result.
    """

    def rule(x: Value, *others: Value) -> Value:
        builder = x.builder
        dtype = FLOAT64 if in_double else x.dtype
        operands = [builder.convert(value, dtype) for value in (x, *others)]
        jaxpr = _trace_on_scalars(formula, *(value.dtype for value in operands))
        (result,) = _translate_jaxpr(builder, jaxpr, operands)
        return builder.convert(single_value(result), x.dtype)

    return rule


def _sine_or_cosine(name: str, formula_rule: ValueRule, x: Value) -> Value:
    """Write "sin" or "cos" by its formula, but call the C library, lane by lane, for arguments far from zero.

    There, taking off the whole periods needs more digits of π than the formula has.
    """
    builder = x.builder
    by_formula = formula_rule(x)
    is_far = builder.intrinsic("fabs", x) > elementary.LARGEST_ANGLE

    def with_c_library() -> list[Value]:
        return [builder.select(is_far, builder.intrinsic(name, x), by_formula)]

    (result,) = branch(builder.any_lane(is_far), with_c_library, lambda: [by_formula])
    return result


# The rules that take one Value for each operand.
_VALUE_RULES: dict[str, ValueRule] = {
    **ELEMENTWISE_RULES,
    "exp": _rule_from_formula(elementary.exp, in_double=False),
    "log": _rule_from_formula(elementary.log, in_double=False),
    "expm1": _rule_from_formula(elementary.expm1),
    "log1p": _rule_from_formula(elementary.log1p),
    "tanh": _rule_from_formula(elementary.tanh),
    "logistic": _rule_from_formula(elementary.logistic),
    "pow": _rule_from_formula(elementary.power),
    "sin": partial(_sine_or_cosine, "sin", _rule_from_formula(elementary.sin)),
    "cos": partial(_sine_or_cosine, "cos", _rule_from_formula(elementary.cos)),
}

# These primitives only call another jaxpr, which is written in their place.
_CALL_RULES: dict[str, ArrayRule] = {
    "jit": lambda builder, *args, jaxpr: _translate_jaxpr(builder, jaxpr, args),
    "remat2": lambda builder, *args, jaxpr: _translate_jaxpr(builder, jaxpr, args),
    "closed_call": lambda builder, *args, call_jaxpr: _translate_jaxpr(builder, call_jaxpr, args),
    "eval_jaxpr": lambda builder, *args, call_jaxpr: _translate_jaxpr(builder, call_jaxpr, args),
    "custom_jvp_call": lambda builder, *args, call_jaxpr, num_consts: _translate_jaxpr(builder, call_jaxpr, args),
}

_CONTROL_FLOW_RULES: dict[str, ArrayRule] = {
    "while": partial(while_rule, _translate_jaxpr),
    "scan": partial(scan_rule, _translate_jaxpr),
    "cond": partial(cond_rule, _translate_jaxpr),
}

# The rules that take the builder and whole arrays.
_ARRAY_RULES = {**SMALL_ARRAY_RULES, **_CALL_RULES, **_CONTROL_FLOW_RULES, **NATIVE_ONLY_RULES, **UPDATE_RULES}
