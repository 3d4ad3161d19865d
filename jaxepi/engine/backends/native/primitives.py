"""Three primitives that only the native back end can run, with their rules.

Two let a JAX function put an axis of its own along the vector lanes, as forward derivatives do with their tangents. The
third calls code that is already compiled, so that a sampler and a model's gradient are each compiled only once.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive

from jaxepi.engine.backends.native.arrays import (
    StoredArray,
    SymbolicArray,
    as_contiguous,
    copy_to_memory,
    shape_and_type,
    single_value,
    unrolled,
)
from jaxepi.engine.backends.native.llvm import memory
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder
from jaxepi.engine.backends.native.rules import ArrayRule

_to_lanes, _from_lanes, _call_compiled = map(Primitive, ("to_lanes", "from_lanes", "call_compiled"))
_to_lanes.def_abstract_eval(lambda x: ShapedArray(x.shape[:-1], x.dtype))
_from_lanes.def_abstract_eval(lambda x, *, lanes: ShapedArray((*x.shape, lanes), x.dtype))
_call_compiled.def_abstract_eval(lambda addresses, x, *, results: [ShapedArray(*result) for result in results])
_call_compiled.multiple_results = True


def to_lanes(array: jax.Array) -> jax.Array:
    """Return the array without its last axis, which now lies along the lanes."""
    return _to_lanes.bind(array)


def from_lanes(array: jax.Array, lanes: int) -> jax.Array:
    """Return the array with its lanes as a last axis."""
    return _from_lanes.bind(array, lanes=lanes)


def call_compiled(addresses: jax.Array, argument: jax.Array, results: Sequence[jax.Array]) -> list[jax.Array]:
    """Return the results of a `NativeCall` that has these `addresses`, with `argument` in place of its last.

    `results` are arrays of the shapes and types that it returns.
    """
    return _call_compiled.bind(addresses, argument, results=tuple((own.shape, own.dtype) for own in results))


def _to_lanes_rule(_: FunctionBuilder, x: SymbolicArray) -> StoredArray:
    stored = as_contiguous(x, lanes=1)
    return StoredArray.contiguous(stored.address, stored.shape[:-1], stored.dtype, lanes=stored.shape[-1])


def _from_lanes_rule(_: FunctionBuilder, x: SymbolicArray, *, lanes: int) -> StoredArray:
    stored = copy_to_memory(x, lanes)
    return StoredArray.contiguous(stored.address, (*stored.shape, lanes), stored.dtype)


def _call_compiled_rule(
    builder: FunctionBuilder,
    addresses: SymbolicArray,
    argument: SymbolicArray,
    *,
    results: Sequence[tuple[tuple[int, ...], np.dtype]],
) -> list[StoredArray]:
    code, arguments, last_argument, *result_addresses = map(single_value, unrolled(addresses))
    StoredArray.contiguous(last_argument, *shape_and_type(argument)).store(argument)
    builder.effect(f"call void {memory.as_pointer(code, 'void (i64, i64)').text}({arguments}, {builder.abandoned})")
    # The next call overwrites the results.
    stored = [StoredArray.contiguous(address, *result) for address, result in zip(result_addresses, results)]
    return [copy_to_memory(array.refreshed()) for array in stored]


NATIVE_ONLY_RULES: dict[str, ArrayRule] = {
    "to_lanes": _to_lanes_rule,
    "from_lanes": _from_lanes_rule,
    "call_compiled": _call_compiled_rule,
}
