"""Rules for large arrays. They write a loop where `rules` would write instructions for each entry."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from operator import add, and_, mul, or_
from typing import Any

import numpy as np

from jaxepi.engine.backends.native.code import INT64, Code, Unsupported, Value
from jaxepi.engine.backends.native.memory import (
    Deferred,
    Index,
    Stored,
    copied,
    in_memory,
    lanes_of,
    loops,
    only,
    row_by_row,
    scratch,
    shape_and_type,
    sweep,
)
from jaxepi.engine.backends.native.rules import Rule, clamped, maximum, minimum, require_plain_gather


def elementwise(code: Code, rule: Rule, operands: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype) -> Deferred:
    def whole(operand: Any) -> Any:
        if math.prod(operand.shape) == 1:
            return only(operand)
        if operand.shape == shape and isinstance(operand, Deferred):
            return operand
        return _broadcast(code, operand, shape=shape, broadcast_dimensions=range(len(shape)))

    operands = list(map(whole, operands))
    return Deferred(code, shape, dtype, max(map(lanes_of, operands)), lambda _, *values: rule(*values), operands)


def _broadcast(code: Code, x: Any, *, shape: Any, broadcast_dimensions: Any) -> Any:
    if math.prod(x.shape) == 1:
        value = only(x)
        return Deferred(code, tuple(shape), value.dtype, value.lanes, lambda _: value, cheap=True)
    x = in_memory(x)
    strides = {axis: stride for axis, size, stride in zip(broadcast_dimensions, x.shape, x.strides) if size > 1}
    return replace(x, shape=tuple(shape), strides=tuple(strides.get(axis, 0) for axis in range(len(shape))))


def packed(x: Any, lanes: int = 0) -> Stored:
    """In memory with no gaps, and in so many lanes if that is given."""
    x = in_memory(x)
    tight = Stored.packed(x.address, x.shape, x.dtype, x.lanes).strides
    gaps = any(size > 1 and a != b for size, a, b in zip(x.shape, x.strides, tight))
    return copied(x, lanes) if gaps or (lanes and (x.lanes != lanes or x.address.lanes > 1)) else x


def _reshape(_: Code, x: Any, *, new_sizes: Any, dimensions: Any) -> Stored:
    x = packed(in_memory(x).transpose(dimensions) if dimensions else x)
    return replace(Stored.packed(x.address, tuple(new_sizes), x.dtype, x.lanes), changing=x.changing)


def _squeeze(_: Code, x: Any, *, dimensions: Any) -> Stored:
    return in_memory(x).transpose([axis for axis in range(len(x.shape)) if axis not in dimensions])


def _slice(code: Code, x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Stored:
    steps, x = strides or [1] * len(x.shape), in_memory(x)
    shape = tuple(len(range(*ends)) for ends in zip(start_indices, limit_indices, steps))
    view = x.window([code.constant(start, INT64) for start in start_indices], shape)
    return replace(view, strides=tuple(map(mul, x.strides, steps)))


def _along(x: Stored, axis: int, start: int, size: int) -> Stored:
    starts = [x.address.code.constant(start * (k == axis), INT64) for k in range(len(x.shape))]
    return x.window(starts, (*x.shape[:axis], size, *x.shape[axis + 1 :]))


def _split(_: Code, x: Any, *, sizes: Any, axis: int) -> list[Stored]:
    sizes = list(map(int, sizes))
    return [_along(in_memory(x), axis, start, size) for start, size in zip(accumulate(sizes, initial=0), sizes)]


def _unstack(code: Code, x: Any, *, axis: int) -> list[Stored]:
    return [_squeeze(code, part, dimensions=[axis]) for part in _split(code, x, sizes=[1] * x.shape[axis], axis=axis)]


def concatenate(code: Code, *parts: Any, dimension: int) -> Stored:
    (shape, dtype), sizes = shape_and_type(parts[0]), [part.shape[dimension] for part in parts]
    whole = scratch(code, (*shape[:dimension], sum(sizes), *shape[dimension + 1 :]), dtype, max(map(lanes_of, parts)))
    for place, part in zip(_split(code, whole, sizes=sizes, axis=dimension), parts):
        place.store(part)
    return replace(whole, address=code.fresh(whole.address))


def _stack(code: Code, *parts: Any, axis: int) -> Stored:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return concatenate(code, *(_reshape(code, x, new_sizes=shape, dimensions=None) for x in parts), dimension=axis)


def _gather(code: Code, x: Any, positions: Any, **params: Any) -> Deferred:
    require_plain_gather(**params)
    x, positions, zero = in_memory(x), in_memory(positions), code.constant(0, INT64)
    lanes = max(lanes_of(x), lanes_of(positions))
    return Deferred(code, positions.shape[:-1], x.dtype, lanes, lambda i: x.entry((positions.entry((*i, zero)),)))


def _reduce(combine: Callable[..., Value], start: Callable[[np.dtype], Any], code: Code, x: Any, *, axes: Any) -> Any:
    x = x if isinstance(x, Deferred) else in_memory(x)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    order, identity = np.argsort([*kept, *axes]), code.constant(start(x.dtype), x.dtype)
    found = scratch(code, tuple(x.shape[axis] for axis in kept), x.dtype, lanes_of(x))

    def around(visit: Callable[[Index], Value]) -> None:
        def one(outer: Index) -> None:
            def step(inner: Index, so_far: Value) -> list[Value]:
                return [combine(so_far, visit(tuple((*outer, *inner)[k] for k in order)))]

            (total,) = loops(code, [x.shape[axis] for axis in axes], step, [code.spread(identity, found.lanes)])
            found.window(outer, ()).store(total)

        loops(code, found.shape, one)

    sweep(code, x, around=around)
    return replace(found, address=code.fresh(found.address))


def _limit(end: int, dtype: np.dtype) -> Any:
    return end * np.inf if dtype.kind == "f" else (np.iinfo(dtype).max if end > 0 else np.iinfo(dtype).min)


_sum, _any = partial(_reduce, add, lambda _: 0), partial(_reduce, or_, lambda _: 0)


def _dot(code: Code, a: Any, b: Any, *, dimension_numbers: Any, preferred_element_type: Any) -> Any:
    a, b = in_memory(a), in_memory(b)
    if dimension_numbers != (((1,), (0,)), ((), ())) or len({a.dtype, b.dtype, preferred_element_type} - {None}) > 1:
        raise Unsupported("of the products of large arrays it has only a matrix's")
    shape, lanes = (*a.shape, *b.shape[1:]), max(lanes_of(a), lanes_of(b))
    return _sum(
        code, Deferred(code, shape, a.dtype, lanes, lambda i: a.entry(i[:2]) * b.entry(i[1:]), cheap=True), axes=[1]
    )


def _cumulative_sum(code: Code, x: Any, *, axis: int, reverse: bool) -> Stored:
    if reverse or len((x := in_memory(x)).shape) > 1:
        raise Unsupported("of the running sums of large arrays it has only a vector's")

    def step(i: Value, so_far: Value) -> Any:
        return [total := so_far + x.entry((i,))], [total]

    return row_by_row(code, x.shape[0], step, [code.spread(code.constant(0, x.dtype), lanes_of(x))])[1][0]


def _dynamic_slice(code: Code, x: Any, *starts: Any, slice_sizes: Any) -> Stored:
    return in_memory(x).window(list(map(clamped, starts, np.subtract(x.shape, slice_sizes))), slice_sizes)


def _iota(code: Code, *, dtype: np.dtype, shape: Any, dimension: int) -> Deferred:
    return Deferred(code, tuple(shape), dtype, 1, lambda index: code.convert(index[dimension], dtype), cheap=True)


ROLLED: dict[str, Rule] = {
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": lambda _, x, *, permutation: in_memory(x).transpose(permutation),
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "concatenate": concatenate,
    "stack": _stack,
    "split": _split,
    "unstack": _unstack,
    "reduce_sum": _sum,
    "reduce_max": partial(_reduce, maximum, partial(_limit, -1)),
    "reduce_min": partial(_reduce, minimum, partial(_limit, 1)),
    "reduce_and": partial(_reduce, and_, lambda _: -1),
    "reduce_or": _any,
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "unvmap_any": lambda code, x: code.any_lane(only(_any(code, x, axes=range(len(x.shape))))),
    **dict.fromkeys(["stop_gradient", "copy", "copy_p"], lambda _, x: x),
}
