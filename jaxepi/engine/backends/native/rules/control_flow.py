"""Rules for JAX's loops and branches: `while`, `scan` and `cond`.

These primitives hold jaxprs of their own, so each rule is first given the function that translates a jaxpr. Then it
takes the `FunctionBuilder`, the operands, and the primitive's parameters as keywords.

The paths in the lanes of a vector may disagree. Then a loop runs until the last of them has finished, and every branch
that any of them takes is run.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxepi.aliases import JaxprNode
from jaxepi.engine.backends.native.arrays import (
    StoredArray,
    SymbolicArray,
    as_contiguous,
    copy_to_memory,
    fill_rows,
    in_memory,
    lanes_of,
    single_value,
    tabulate,
    unrolled,
)
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder, Value
from jaxepi.engine.backends.native.llvm.control import branch, while_loop
from jaxepi.engine.backends.native.llvm.dtypes import INT64
from jaxepi.engine.backends.native.records import store_tree
from jaxepi.engine.backends.native.rules import accepts
from jaxepi.engine.backends.native.rules.lane_counts import Lanes, branch_lanes, carried_lanes, scan_counts

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

# It writes the instructions of a jaxpr on the given arguments, and returns the results.
Translator: TypeAlias = Callable[[FunctionBuilder, "ClosedJaxpr", Sequence[SymbolicArray]], list[SymbolicArray]]


class _CarriedArrays:
    """The arrays that a loop carries from one iteration to the next.

    A small array is carried as a Value for each entry. A large one lies in a buffer that each iteration overwrites.
    `lanes()` returns how many lanes each array comes to have.

    Attributes:
        buffers: The memory of each large array, by its position among the carried arrays.
        initial_values: The entries of the small arrays before the loop, end to end.
    """

    def __init__(self, builder: FunctionBuilder, initial: Sequence[SymbolicArray], lanes: Callable[[], Lanes]) -> None:
        self.buffers: dict[int, StoredArray] = {}
        small_arrays = []
        for position, array in enumerate(initial):
            if math.prod(array.shape) > builder.unroll_limit:
                self.buffers[position] = copy_to_memory(array, lanes()[position])
            else:
                small_arrays.append(array)
        self._small_shapes = [array.shape for array in small_arrays]
        self.initial_values = _flatten(small_arrays)

    def read(self, values: Sequence[Value], may_change: bool = True) -> list[SymbolicArray]:
        """Return all the carried arrays, given the entries of the small ones."""
        arrays: list[SymbolicArray] = [*_unflatten(values, self._small_shapes)]
        for position, buffer in self.buffers.items():
            arrays.insert(position, replace(buffer.refreshed(), may_change=may_change))
        return arrays

    def update(self, current: Sequence[SymbolicArray], new: Sequence[SymbolicArray]) -> list[Value]:
        """Store the large arrays of `new` over those that `read` gave, and return the entries of the small ones."""
        values = _flatten([array for position, array in enumerate(new) if position not in self.buffers])
        store_tree([current[position] for position in self.buffers], [new[position] for position in self.buffers])
        return values


def while_rule(
    translate: Translator,
    builder: FunctionBuilder,
    *operands: SymbolicArray,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[SymbolicArray]:
    """Write a `lax.while_loop`. Its operands are the condition's constants, the body's, and the initial carry."""
    first_carried = cond_nconsts + body_nconsts
    condition_constants = operands[:cond_nconsts]
    body_constants = operands[cond_nconsts:first_carried]
    initial = operands[first_carried:]
    carry = _CarriedArrays(
        builder, initial, partial(carried_lanes, body_jaxpr, _lanes(body_constants), _lanes(initial))
    )

    def condition(*values: Value) -> Value:
        (result,) = translate(builder, cond_jaxpr, [*condition_constants, *carry.read(values)])
        active = single_value(result)
        if active.lanes > 1 and carry.buffers:
            raise Unsupported("it cannot carry a large array through a loop that paths leave one by one")
        return active

    def body(*values: Value) -> list[Value]:
        current = carry.read(values)
        return carry.update(current, translate(builder, body_jaxpr, [*body_constants, *current]))

    return carry.read(while_loop(builder, carry.initial_values, condition, body), may_change=False)


def scan_rule(
    translate: Translator, builder: FunctionBuilder, *operands: SymbolicArray, **params: JaxprNode
) -> list[SymbolicArray]:
    """Write a `lax.scan`, under either form of its parameters."""
    counts = scan_counts(params)
    if counts:
        params = {key: value for key, value in params.items() if key not in ("ft_in", "ft_out")}
        params |= {"num_consts": counts[0], "num_carry": counts[1]}
    if not accepts(_scan, 2, *params):  # the two positional arguments are `translate` and `builder`
        raise Unsupported(f'it does not know JAX\'s "scan" with the parameters {", ".join(params)}')
    return _scan(translate, builder, *operands, **params)


def _scan(
    translate: Translator,
    builder: FunctionBuilder,
    *operands: SymbolicArray,
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    num_consts: int,
    num_carry: int,
) -> list[SymbolicArray]:
    """Write a `lax.scan`. Its operands are the constants, the initial carry, and the arrays whose rows it reads."""
    first_input = num_consts + num_carry
    constants = operands[:num_consts]
    inputs = [in_memory(array) for array in operands[first_input:]]
    initial = operands[num_consts:first_input]
    lanes = partial(carried_lanes, jaxpr, _lanes(constants), _lanes(initial), _lanes(inputs))
    carry = _CarriedArrays(builder, initial, lanes)

    def body(iteration: Value, *values: Value) -> tuple[list[Value], list[SymbolicArray]]:
        row = builder.binary("sub", length - 1, iteration) if reverse else iteration
        current = carry.read(values)
        results = translate(builder, jaxpr, [*constants, *current, *(array[row] for array in inputs)])
        output_rows = results[num_carry:]
        if carry.buffers:  # an output may be a view of a buffer that is about to be overwritten
            output_rows = [copy_to_memory(array) for array in output_rows]
        return carry.update(current, results[:num_carry]), output_rows

    final_values, outputs = fill_rows(builder, length, body, carry.initial_values)
    final_carry = carry.read(final_values, may_change=False)
    if reverse:
        return [*final_carry, *(array.load()[::-1] for array in outputs)]
    return [*final_carry, *outputs]


def cond_rule(
    translate: Translator,
    builder: FunctionBuilder,
    index: SymbolicArray,
    *operands: SymbolicArray,
    branches: Sequence[ClosedJaxpr],
) -> list[SymbolicArray]:
    """Write a `lax.cond` or a `lax.switch`. A branch that no lane takes is skipped.

    A branch passes out the entries of each small result, and the address of each large one.
    """
    which = builder.convert(single_value(index), INT64)
    result_types = branches[0].out_avals
    is_large = [result.size > builder.unroll_limit for result in result_types]
    lanes = branch_lanes(branches, which.lanes, _lanes(operands)) if any(is_large) else (1,) * len(is_large)
    if any(is_large) and which.lanes > 1:
        raise Unsupported("it cannot choose a large array path by path")

    def write_branch(number: int) -> list[Value]:
        results = translate(builder, branches[number], operands)
        return _flatten(
            [as_contiguous(x, own).address if large else x for x, large, own in zip(results, is_large, lanes)]
        )

    def write_branches_from(number: int) -> list[Value]:
        if number == len(branches) - 1:
            return write_branch(number)
        this_branch = partial(write_branch, number)
        later_branches = partial(write_branches_from, number + 1)
        taken = which.equals(number)
        if taken.lanes == 1:
            return branch(taken, this_branch, later_branches)
        zeros = []  # stand in for the results of a side that is skipped
        for result in result_types:
            zeros += [builder.constant(0, result.dtype)] * result.size
        if_taken = branch(builder.any_lane(taken), this_branch, lambda: zeros)
        if_not_taken = branch(builder.any_lane(taken ^ -1), later_branches, lambda: zeros)  # "^ -1" is "not"
        return [builder.select(taken, a, b) for a, b in zip(if_taken, if_not_taken)]

    shapes = [() if large else result.shape for result, large in zip(result_types, is_large)]
    arrays: list[SymbolicArray] = []
    for passed, result, large, own in zip(_unflatten(write_branches_from(0), shapes), result_types, is_large, lanes):
        if large:
            stored = StoredArray.contiguous(single_value(passed), result.shape, result.dtype, own)
            arrays.append(replace(stored, may_change=True))
        else:
            arrays.append(passed)
    return arrays


def _lanes(arrays: Sequence[SymbolicArray]) -> Lanes:
    return tuple(map(lanes_of, arrays))


def _flatten(arrays: Sequence[SymbolicArray]) -> list[Value]:
    """Return the entries of all the arrays, end to end."""
    values: list[Value] = []
    for array in arrays:
        values.extend(unrolled(array).flat)
    return values


def _unflatten(values: Sequence[Value], shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Cut `values` into unrolled arrays of the given shapes."""
    remaining = iter(values)
    return [tabulate(shape, lambda _: next(remaining)) for shape in shapes]
