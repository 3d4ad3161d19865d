"""An interpreter of jaxprs that writes code. It knows no model and no scheme, and guesses at nothing."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxepi.dynamics import elementary
from jaxepi.engine.backends.native.code import FLOAT64, INT64, TYPES, Code, Unsupported, Value
from jaxepi.engine.backends.native.memory import (
    Deferred,
    Stored,
    build,
    constants,
    copied,
    entries,
    in_memory,
    lanes_of,
    only,
    row_by_row,
    shape_and_type,
    store,
)
from jaxepi.engine.backends.native.rolled import ROLLED, elementwise, packed
from jaxepi.engine.backends.native.rules import ELEMENTWISE, ON_ARRAYS, TAKE_STORED, Rule

# Parameters that change no value on one CPU, and those that would unless they are None.
_HARMLESS = {
    *("sharding", "out_sharding", "in_shardings", "out_shardings", "in_layouts", "out_layouts", "ctx_mesh"),
    *("name", "inline", "keep_unused", "donated_invars", "compiler_options_kvs", "weak_type", "precision", "unroll"),
    *("jvp_jaxpr_fun", "symbolic_zeros", "prevent_cse", "differentiated", "policy"),
}
_UNSET = {"accuracy", "out_dtype"}


def call(code: Code, function: Callable[..., Any], *arguments: Any) -> Any:
    """Trace `function`, and write it in. Its arguments and its results are trees of arrays."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape_and_type(leaf)) for leaf in leaves])
    traced, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    return jax.tree.unflatten(
        jax.tree.structure(results), [_settled(x) if x.shape else only(x) for x in _run(code, traced, leaves)]
    )


def _settled(array: Any) -> Any:
    """Computed here, and not in each turn of a loop that may read it."""
    return in_memory(array) if isinstance(array, Deferred) else array


def _run(code: Code, closed: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for var, numbers in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[var] = constants(code, numbers, _type(var))

    def read(var: Any) -> Any:
        if not isinstance(var, Literal):
            return known[var]
        numbers = np.asarray(var.val)
        return constants(code, numbers, _type(var)) if numbers.ndim else code.constant(numbers.item(), _type(var))

    for equation in jaxpr.eqns:
        types = [_type(var) for var in equation.outvars]
        results = _apply(code, equation, [read(var) for var in equation.invars])
        results = results if equation.primitive.multiple_results else [results]
        for var, dtype, result in zip(equation.outvars, types, results, strict=True):
            known[var] = result
            if shape_and_type(result) != (var.aval.shape, dtype):
                raise Unsupported(f'JAX\'s "{equation.primitive.name}" is used in a way that it does not know')
    return [read(var) for var in jaxpr.outvars]


def _type(var: Any) -> np.dtype:
    if getattr(var.aval, "dtype", None) not in TYPES or 0 in var.aval.shape:
        raise Unsupported(f"it has no arithmetic on {var.aval}")
    return var.aval.dtype


def _apply(code: Code, equation: Any, operands: list[Any]) -> Any:
    name = equation.primitive.name
    if name == "call_hi_primitive" and hasattr(equation.primitive, "to_lojax"):  # JAX itself says what it stands for
        return call(code, partial(equation.primitive.to_lojax, **equation.params), *operands)
    if (rule := _RULES.get(name)) is None:
        raise Unsupported(f'it has no rule for JAX\'s "{name}"')
    large = any(var.aval.size > code.written_out for var in (*equation.invars, *equation.outvars))
    rolled = large and name in ROLLED
    params, on_values, rule = equation.params, name in _ON_VALUES and not rolled, ROLLED[name] if rolled else rule
    if params:
        params = {k: v for k, v in params.items() if k not in _HARMLESS and not (k in _UNSET and v is None)}
    if not _understands(rule, len(operands) + (not on_values), *params):
        raise Unsupported(f'it does not know JAX\'s "{name}" with the parameters {", ".join(params) or "that it has"}')
    if rolled or name in _CONTROL or name in TAKE_STORED:
        return rule(code, *(map(_settled, operands) if name in ("while", "scan", "cond") else operands), **params)
    if not on_values:
        return rule(code, *map(entries, operands), **params)
    if not (shape := equation.outvars[0].aval.shape):
        return rule(*map(only, operands), **params)
    if large:
        return elementwise(code, partial(rule, **params), operands, shape, equation.outvars[0].aval.dtype)
    arrays = np.broadcast_arrays(*map(entries, operands))
    return build(shape, lambda index: rule(*(array[index] for array in arrays), **params))


@cache
def _understands(rule: Rule, operands: int, *params: str) -> bool:
    try:
        inspect.signature(rule).bind(*range(operands), **dict.fromkeys(params))
    except TypeError:
        return False
    return True


def _flat(arrays: Sequence[Any]) -> list[Value]:
    return [*chain.from_iterable(entries(array).flat for array in arrays)]


def _shaped(values: Sequence[Value], like: Sequence[Any]) -> list[np.ndarray]:
    remaining = iter(values)
    return [build(array.shape, lambda _: next(remaining)) for array in like]


class _Carry:
    """What a loop carries: small arrays as their Values, and large ones in places of their own."""

    def __init__(self, code: Code, start: Sequence[Any], operands: Sequence[Any]) -> None:
        self.code, large = code, [math.prod(array.shape) > code.written_out for array in start]
        self.places = {k: copied(x, max(map(lanes_of, operands))) for k, x in enumerate(start) if large[k]}
        self._small = [x for k, x in enumerate(start) if not large[k]]
        self.values = _flat(self._small)

    def arrays(self, values: Sequence[Value], changing: bool = True) -> list[Any]:
        found: list[Any] = _shaped(values, self._small)
        for k, place in self.places.items():
            found.insert(k, replace(place, address=self.code.fresh(place.address), changing=changing))
        return found

    def after(self, arrays: Sequence[Any], new: Sequence[Any]) -> list[Value]:
        values = _flat([x for k, x in enumerate(new) if k not in self.places])
        store([arrays[k] for k in self.places], [new[k] for k in self.places])
        return values


def _while(code: Code, *operands: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> Any:
    split = cond_nconsts + body_nconsts
    for_test, for_body, start = operands[:cond_nconsts], operands[cond_nconsts:split], operands[split:]

    carry = _Carry(code, start, operands)

    def test(*carried: Value) -> Value:
        going = _flat(_run(code, cond_jaxpr, [*for_test, *carry.arrays(carried)]))[0]
        if going.lanes > 1 and carry.places:
            raise Unsupported("it cannot carry a large array through a loop that paths leave one by one")
        return going

    def body(*carried: Value) -> list[Value]:
        arrays = carry.arrays(carried)
        return carry.after(arrays, _run(code, body_jaxpr, [*for_body, *arrays]))

    return carry.arrays(code.loop(carry.values, test, body), changing=False)


def _scan(code: Code, *operands: Any, jaxpr: Any, length: int, reverse: bool, num_consts: int, num_carry: int) -> Any:
    split = num_consts + num_carry
    fixed, inputs = operands[:num_consts], [*map(in_memory, operands[split:])]
    carry = _Carry(code, operands[num_consts:split], operands)

    def body(turn: Value, *carried: Value) -> Any:
        index = code.binary("sub", length - 1, turn) if reverse else turn
        results = _run(code, jaxpr, [*fixed, *(arrays := carry.arrays(carried)), *(array[index] for array in inputs)])
        outputs = [copied(output) for output in results[num_carry:]] if carry.places else results[num_carry:]
        return carry.after(arrays, results[:num_carry]), outputs

    carried, outputs = row_by_row(code, length, body, carry.values)
    return [*carry.arrays(carried, changing=False), *(array.load()[::-1] if reverse else array for array in outputs)]


def _any_scan(code: Code, *operands: Any, **params: Any) -> Any:
    """From JAX 0.12 the operands are told apart by trees, and not by counts."""
    if params.keys() >= {"ft_in", "ft_out"}:
        (fixed, carry, inputs), (_, outputs) = (params.pop(name).unpack() for name in ("ft_in", "ft_out"))
        plain = len(fixed) + len(carry) + len(inputs), len(carry) + len(outputs)
        if plain == (len(params["jaxpr"].in_avals), len(params["jaxpr"].out_avals)):
            params |= {"num_consts": len(fixed), "num_carry": len(carry)}
    if not _understands(_scan, 1, *params):
        raise Unsupported(f'it does not know JAX\'s "scan" with the parameters {", ".join(params)}')
    return _scan(code, *operands, **params)


def _cond(code: Code, index: Any, *operands: Any, branches: Sequence[Any]) -> Any:
    """A branch that no lane takes is skipped."""
    which, results = code.convert(only(index), INT64), branches[0].out_avals
    large, lanes = [aval.size > code.written_out for aval in results], max(map(lanes_of, operands), default=1)
    if any(large) and which.lanes > 1:
        raise Unsupported("it cannot choose a large array path by path")

    def from_branch(k: int) -> list[Value]:
        def own() -> list[Value]:
            found = _run(code, branches[k], operands)
            return _flat([packed(x, lanes).address if by_address else x for x, by_address in zip(found, large)])

        if k + 1 == len(branches):
            return own()
        taken = which.equals(k)
        if taken.lanes == 1:
            return code.branch(taken, own, partial(from_branch, k + 1))
        zeros = [code.constant(0, aval.dtype) for aval in branches[k].out_avals for _ in range(aval.size)]
        these = code.branch(code.any_lane(taken), own, lambda: zeros)
        others = code.branch(code.any_lane(taken ^ -1), partial(from_branch, k + 1), lambda: zeros)
        return [code.select(taken, a, b) for a, b in zip(these, others)]

    found = _shaped(from_branch(0), [which if by_address else aval for aval, by_address in zip(results, large)])
    return [
        replace(Stored.packed(only(x), aval.shape, aval.dtype, lanes), changing=True) if by_address else x
        for x, aval, by_address in zip(found, results, large)
    ]


@cache
def _traced(function: Callable[..., Any], *types: np.dtype) -> Any:
    return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((), dtype) for dtype in types))


def _written_in(function: Callable[..., Any], double: bool = True) -> Rule:
    """The rule of a function that is stated in JAX. If `double`, it works in float64 for either precision."""

    def rule(x: Value, *others: Value) -> Value:
        code, dtype = x.code, FLOAT64 if double else x.dtype
        operands = [code.convert(value, dtype) for value in (x, *others)]
        return code.convert(only(_run(code, _traced(function, *[dtype] * len(operands)), operands)[0]), x.dtype)

    return rule


def _periodic(name: str, x: Value) -> Value:
    """Far from zero, where taking off the periods needs many digits of π, the C library serves lane by lane."""
    code, quick = x.code, _written_in(getattr(elementary, name))(x)
    far = code.intrinsic("fabs", x) > elementary.REDUCIBLE
    return code.branch(code.any_lane(far), lambda: [code.select(far, code.intrinsic(name, x), quick)], lambda: [quick])[
        0
    ]


_ON_VALUES: dict[str, Rule] = {
    **ELEMENTWISE,
    **{name: _written_in(getattr(elementary, name), double=False) for name in ("exp", "log")},
    **{name: _written_in(getattr(elementary, name)) for name in ("expm1", "log1p", "tanh", "logistic")},
    **{name: partial(_periodic, name) for name in ("sin", "cos")},
    "pow": _written_in(elementary.power),
}
_CONTROL: dict[str, Rule] = {
    **dict.fromkeys(["jit", "remat2"], lambda code, *operands, jaxpr: _run(code, jaxpr, operands)),
    **dict.fromkeys(["closed_call", "eval_jaxpr"], lambda code, *given, call_jaxpr: _run(code, call_jaxpr, given)),
    "custom_jvp_call": lambda code, *operands, call_jaxpr, num_consts: _run(code, call_jaxpr, operands),
    "while": _while,
    "scan": _any_scan,
    "cond": _cond,
}
_RULES = {**_ON_VALUES, **ON_ARRAYS, **_CONTROL}
