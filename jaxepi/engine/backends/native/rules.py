"""What each primitive means: a table with one short rule for each.

A rule takes the operands, and the parameters that it understands as keywords. Any other parameter refuses the kernel.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from operator import add, and_, mul, or_
from typing import Any

import numpy as np
from jax import lax

from jaxepi.engine.backends.native.code import BOOL, INT64, Code, Unsupported, Value
from jaxepi.engine.backends.native.memory import Stored, build, constants, entries, only, row_by_row, shape_and_type

Rule = Callable[..., Any]
_ROWS_WRITTEN_OUT, _SUMS_SIDE_BY_SIDE = 8, 4


def _bits(x: Value) -> Value:
    return x.code.cast("bitcast", x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _multiply(a: Value, b: Value) -> Value:
    return b if a.number == 1 else a if b.number == 1 else a * b


def _divide(a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        return _whole_division("div", a, b)
    if b.number and abs(math.frexp(b.number)[0]) == 0.5 and 1e-30 < abs(b.number) < 1e30:
        return _multiply(a, a.code.constant(1 / b.number, a.dtype))  # only by a power of two is that exact
    return a.code.binary("div", a, b)


def _whole_division(opcode: str, a: Value, b: Value) -> Value:
    """The processor would trap where XLA has an answer."""
    code, signed = a.code, a.dtype.kind == "i"
    trapped = b.equals(0) | (b.equals(-1) & a.equals(np.iinfo(a.dtype).min)) if signed else b.equals(0)
    answer = code.binary(("s" if signed else "u") + opcode, a, code.select(trapped, 1, b))
    return code.select(b.equals(0), code.constant(-1, a.dtype) if opcode == "div" else a, answer)


def _remainder(a: Value, b: Value) -> Value:
    return a.code.binary("rem", a, b) if a.dtype.kind == "f" else _whole_division("rem", a, b)


def _extreme(relation: str, a: Value, b: Value) -> Value:
    """NaN passes through, and -0 is below 0. A processor's own instruction only gives its second operand."""
    code = a.code
    a, b = (b, a) if b.number is not None else (a, b)
    first = code.select(code.compare(relation, a, b), a, b)
    if a.dtype.kind != "f" or (a.number and a.number == a.number):
        return first
    if a.number == 0 and math.copysign(1, a.number) > 0:
        return first + 0.0 if relation == "gt" else first
    one, other = _bits(first), _bits(code.select(code.compare(relation, b, a), b, a))
    either = one | other
    if relation == "gt":
        either = either ^ ((one ^ other) & np.iinfo(one.dtype).min)
    return code.cast("bitcast", either, a.dtype)


maximum, minimum = partial(_extreme, "gt"), partial(_extreme, "lt")


def _negate(x: Value) -> Value:
    return x.code.pure(f"fneg {x}", x.dtype, x.lanes, x) if x.dtype.kind == "f" else x.code.binary("sub", 0, x)


def _abs(x: Value) -> Value:
    return x.code.intrinsic("fabs", x) if x.dtype.kind == "f" else x.code.select(x < 0, _negate(x), x)


def _sign(x: Value) -> Value:
    return x.code.select(x > 0, 1, x.code.select(x < 0, -1, x))


def _round(x: Value, *, rounding_method: int) -> Value:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return x.code.intrinsic("rint", x)
    return x.code.intrinsic("round", x)


def _shift(opcode: str, x: Value, by: Value) -> Value:
    """LLVM leaves a shift by the whole width undefined."""
    code, width = x.code, 8 * x.dtype.itemsize
    if by.number is not None and 0 <= by.number < width:
        return code.binary(opcode, x, by)
    within = code.compare("ge", by, 0) & (by < width)
    shifted = code.binary(opcode, x, code.select(within, by, width - 1))
    return shifted if opcode == "ashr" else code.select(within, shifted, 0)


def _integer_power(x: Value, *, y: int) -> Value:
    if y < 0:
        return _divide(x.code.constant(1, x.dtype), _integer_power(x, y=-y))
    if y < 2:
        return x if y else x.code.constant(1, x.dtype)
    half = _integer_power(x, y=y // 2)
    return half * half * x if y % 2 else half * half


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.code.select(which, cases[-1], cases[0])
    return reduce(lambda found, k: which.code.select(which.equals(k), cases[k], found), range(1, len(cases)), cases[0])


def _bitcast(x: Value, *, new_dtype: np.dtype) -> Value:
    if new_dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("it cannot cast bits to another width")
    return x.code.cast("bitcast", x, new_dtype)


def _rounded(x: Value, *, exponent_bits: int, mantissa_bits: int) -> Value:
    """To its own precision, which keeps a product from being fused with a sum."""
    if (exponent_bits, mantissa_bits) != (np.finfo(x.dtype).nexp, np.finfo(x.dtype).nmant):
        raise Unsupported("it cannot round to fewer bits")
    return x.code.intrinsic("arithmetic.fence", x)


def _compare(relation: str, a: Value, b: Value) -> Value:
    return a.code.compare(relation, a, b)


def _intrinsic(name: str, x: Value) -> Value:
    return x.code.intrinsic(name, x)


# On one Value for each operand.
ELEMENTWISE: dict[str, Rule] = {
    **dict.fromkeys(["add", "add_any"], lambda a, b: a + b),
    "sub": lambda a, b: a - b,
    "mul": _multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": _negate,
    "abs": _abs,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "integer_pow": _integer_power,
    **{name: partial(_intrinsic, name) for name in ("sqrt", "floor", "ceil")},
    "rsqrt": lambda x: _divide(x.code.constant(1, x.dtype), _intrinsic("sqrt", x)),
    "round": _round,
    "is_finite": lambda x: _abs(x) < np.inf,
    **{name: partial(_compare, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "and": lambda a, b: a & b,
    "or": lambda a, b: a | b,
    "xor": lambda a, b: a ^ b,
    "not": lambda x: x ^ -1,
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "select_n": _select,
    "convert_element_type": lambda x, *, new_dtype: x.code.convert(x, new_dtype),
    "bitcast_convert_type": _bitcast,
    "reduce_precision": _rounded,
    **dict.fromkeys(["stop_gradient", "copy", "copy_p"], lambda x: x),
}


def _broadcast(_: Code, x: np.ndarray, *, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(_: Code, x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _reduction(combine: Callable[[Value, Value], Value]) -> Rule:
    def rule(_: Code, x: Any, *, axes: Any) -> np.ndarray:
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        return build(x.shape[: x.ndim - len(axes)], lambda index: reduce(combine, x[(*index, ...)].flat))

    return rule


def _cumulative_sum(_: Code, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    order = slice(None, None, -1 if reverse else 1)
    return np.apply_along_axis(lambda line: np.array([*accumulate(line[order])])[order], axis, x)


def _dot(code: Code, a: Any, b: Any, *, dimension_numbers: Any, preferred_element_type: Any) -> Any:
    (summed, batched), b = dimension_numbers, entries(b)
    if batched[0] or len({shape_and_type(a)[1], shape_and_type(b)[1], preferred_element_type} - {None}) > 1:
        raise Unsupported("it has no matrix product that is batched or of mixed types")
    if isinstance(a, Stored) and len(a.shape) == 2 and summed[0] == (1,) and a.shape[0] > _ROWS_WRITTEN_OUT:
        return row_by_row(code, a.shape[0], lambda row: ((), [_row_times(a[row].load(), b, summed[1])]))[1][0]
    return np.tensordot(entries(a), b, summed)


def _row_times(row: np.ndarray, b: np.ndarray, axes: Any) -> np.ndarray:
    """In several sums side by side, as one would wait on each of its additions."""
    b, count = np.moveaxis(b, axes, [0]), min(_SUMS_SIDE_BY_SIDE, len(row))
    return entries(reduce(np.add, (np.tensordot(row[k::count], b[k::count], 1) for k in range(count))))


def clamped(start: Any, last: int) -> Value:
    code = (start := only(start)).code
    start, zero = code.convert(start, INT64), code.constant(0, INT64)
    return minimum(maximum(start, zero), code.constant(last, INT64)) if last else zero


def _dynamic_slice(code: Code, x: np.ndarray | Stored, *starts: Any, slice_sizes: Any) -> np.ndarray:
    starts = tuple(map(clamped, starts, np.subtract(x.shape, slice_sizes)))
    if isinstance(x, Stored):
        return x.window(starts, slice_sizes).load()
    for axis, (start, size) in enumerate(zip(starts, slice_sizes)):
        windows = np.lib.stride_tricks.sliding_window_view(x, size, axis)
        windows = np.moveaxis(windows, (axis, -1), (-1, axis))
        x = build(windows.shape[:-1], lambda index: _select(start, *windows[index]))  # noqa: B023
    return x


def require_plain_gather(**params: Any) -> None:
    """Of single entries of a vector, as `arithmetic.take` asks for them."""
    plain = {
        "dimension_numbers": lax.GatherDimensionNumbers((), (0,), (0,)),
        "slice_sizes": (1,),
        "mode": lax.GatherScatterMode.PROMISE_IN_BOUNDS,
        "fill_value": None,
    }
    if {name: value for name, value in params.items() if name not in ("indices_are_sorted", "unique_indices")} != plain:
        raise Unsupported("it gathers only single entries of a vector")


def _gather(_: Code, x: np.ndarray, positions: np.ndarray, **params: Any) -> np.ndarray:
    require_plain_gather(**params)
    positions = positions[..., 0]
    if any(position.number is None for position in positions.flat):
        raise Unsupported("it gathers only from fixed positions")
    return build(positions.shape, lambda index: x[positions[index].number])


# On whole arrays, after the Code. Most are handed NumPy arrays of Values.
TAKE_STORED = {"dynamic_slice", "dot_general", "transpose"}
ON_ARRAYS: dict[str, Rule] = {
    "iota": lambda code, *, dtype, shape, dimension: constants(code, np.indices(shape)[dimension], dtype),
    "broadcast_in_dim": _broadcast,
    "reshape": lambda _, x, *, new_sizes, dimensions: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "squeeze": lambda _, x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda _, x, *, permutation: (x if isinstance(x, Stored) else entries(x)).transpose(permutation),
    "rev": lambda _, x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda _, x, *, reps: np.tile(x, reps),
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "concatenate": lambda _, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda _, *parts, axis: np.stack(parts, axis),
    "split": lambda _, x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda _, x, *, axis: list(np.moveaxis(x, axis, 0)),
    "reduce_sum": _reduction(add),
    "reduce_prod": _reduction(mul),
    "reduce_max": _reduction(maximum),
    "reduce_min": _reduction(minimum),
    "reduce_and": _reduction(and_),
    "reduce_or": _reduction(or_),
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "optimization_barrier": lambda _, *arrays: list(arrays),
    "unvmap_any": lambda code, x: code.any_lane(reduce(or_, x.flat)),
}
