"""Arrays while a jaxpr is translated: one Value, a NumPy array of Values, `Stored`, or `Deferred`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.engine.backends.native.code import ALIGNMENT, INT64, Code, Unsupported, Value

_COPIED_ONE_BY_ONE, _MOST_LOADED = 32, 4096
Index = tuple[Value, ...]


@dataclass(frozen=True)
class Stored:
    """An array that stays in memory until its entries are needed, so that a computed index costs one load."""

    address: Value  # with a lane for each path where they have indexed it differently
    shape: tuple[int, ...]
    dtype: np.dtype
    lanes: int  # of each entry
    strides: tuple[int, ...]  # in bytes
    changing: bool = False  # whether it may be overwritten while it is still in use

    @classmethod
    def packed(cls, address: Value, shape: tuple[int, ...], dtype: np.dtype, lanes: int = 1) -> Stored:
        strides = tuple(math.prod(shape[axis + 1 :]) * lanes * dtype.itemsize for axis in range(len(shape)))
        return cls(address, shape, dtype, lanes, strides)

    def window(self, starts: Sequence[Value], shape: tuple[int, ...]) -> Stored:
        address = self.address
        for start, stride in zip(starts, self.strides):
            address = (
                address if start.number == 0 or not stride else address + start.code.convert(start, INT64) * stride
            )
        return replace(self, address=address, shape=shape)

    def __getitem__(self, index: Value) -> Stored:
        return replace(self.window([index], self.shape[1:]), strides=self.strides[1:])

    def entry(self, index: Index) -> Value:
        return self._entry(self.window(index, ()).address)

    def transpose(self, axes: Sequence[int]) -> Stored:
        return replace(self, shape=tuple(self.shape[i] for i in axes), strides=tuple(self.strides[i] for i in axes))

    def load(self) -> np.ndarray:
        if math.prod(self.shape) > _MOST_LOADED:
            raise Unsupported("it has no loop for an operation on a large array")
        return build(self.shape, lambda index: self._entry(self._address(index)))

    def store(self, values: Any) -> None:
        code = self.address.code
        if _is_large(values):
            sweep(code, values, lambda index, value: self.window(index, ()).store(value))
            return
        for index, value in np.ndenumerate(entries(values)):
            assert value.dtype == self.dtype
            code.store(self._address(index), code.spread(value, self.lanes))

    def _address(self, index: tuple[int, ...]) -> Value:
        offset = sum(i * stride for i, stride in zip(index, self.strides))
        return self.address + offset if offset else self.address

    def _entry(self, address: Value) -> Value:
        code = address.code
        if address.lanes == 1:
            return code.load(address, self.dtype, self.lanes)
        gap = self.dtype.itemsize * (self.lanes > 1)
        return code.vector([code.load(code.shuffle(address, [i]) + i * gap, self.dtype) for i in range(address.lanes)])


@dataclass(eq=False)
class Deferred:
    """A large array whose entries are computed by the first loop that needs them. So a chain of them is one loop."""

    code: Code
    shape: tuple[int, ...]
    dtype: np.dtype
    lanes: int
    rule: Callable[..., Value]  # from the index, and each operand's entry there
    operands: Sequence[Any] = ()
    cheap: bool = False  # to compute again
    kept: Stored | None = None

    @property
    def is_kept(self) -> bool:
        return self.kept is not None and self.kept.address.scope.open


def sweep(code: Code, array: Any, use: Any = None, around: Callable[..., Any] | None = None) -> Any:
    """`use(index, entry)` for all of a large array. What it computes is stored too, in case a later loop needs it.

    `around(visit)` may write the loops itself. It must call `visit(index)` once for each index, which gives the entry.
    """
    stores: dict[Deferred, tuple[Stored, Value]] = {}

    def visit(index: Index) -> Value:
        values: dict[Deferred, Value] = {}

        def entry(operand: Any) -> Value:
            if isinstance(operand, Deferred):
                operand = operand.kept if operand.is_kept else values[operand]
            return operand.entry(index) if isinstance(operand, Stored) else operand

        waiting = [array] if isinstance(array, Deferred) and not array.is_kept else []
        while waiting:
            own = waiting[-1]
            if unknown := [x for x in own.operands if isinstance(x, Deferred) and not x.is_kept and x not in values]:
                waiting += reversed(unknown)
            elif waiting.pop() not in values:
                values[own] = own.rule(index, *map(entry, own.operands))
                if not own.cheap:
                    place = scratch(code, own.shape, own.dtype, own.lanes)
                    stores[own] = place, code.if_needed(partial(place.window(index, ()).store, values[own]))
        return entry(array)

    found = around(visit) if around else loops(code, array.shape, lambda index: use(index, visit(index)))
    for own, (place, written) in stores.items():
        own.kept = replace(place, address=code.fresh(place.address, written))
    return found


def loops(
    code: Code, shape: Sequence[int], body: Callable[..., Any], start: Sequence[Value] = (), index: Index = ()
) -> Any:
    """`body(index, *carried)` for each index."""
    if len(index) == len(shape):
        return body(index, *start)
    if shape[len(index)] == 1:
        return loops(code, shape, body, start, (*index, code.constant(0, INT64)))
    return code.repeat(0, shape[len(index)], lambda i, *carried: loops(code, shape, body, carried, (*index, i)), start)


def lanes_of(array: Any) -> int:
    if isinstance(array, np.ndarray):
        return max(value.lanes for value in array.flat)
    return max(array.lanes, array.address.lanes) if isinstance(array, Stored) else array.lanes


def copied(array: Any, lanes: int = 1) -> Stored:
    """In memory of its own."""
    code = (
        array.address if isinstance(array, Stored) else array.flat[0] if isinstance(array, np.ndarray) else array
    ).code
    place = scratch(code, *shape_and_type(array), max(lanes, lanes_of(array)))
    place.store(array)
    return replace(place, address=code.fresh(place.address))


class Slot(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    lanes: int


class Record:
    """The place in memory of each array in a tree."""

    def __init__(self, like: Any, lanes: Any) -> None:
        """`lanes` is a tree of numbers with which `like` begins."""
        self._tree: Any
        leaves, self._tree = jax.tree.flatten(like)
        self._slots, self.size = [], 0
        for leaf, width in zip(leaves, jax.tree.leaves(jax.tree.broadcast(lanes, like))):
            shape, dtype = shape_and_type(leaf)
            self._slots.append(Slot(self.size, shape, dtype, width))
            self.size += -(-math.prod(shape) * width * dtype.itemsize // ALIGNMENT) * ALIGNMENT

    def offsets(self, lanes: int) -> dict[int, list[int]]:
        """Of the first lane of each entry that has so many, in bytes, by the size of its type."""
        found: dict[int, list[int]] = {}
        for offset, shape, dtype, _ in (slot for slot in self._slots if slot.lanes == lanes):
            vector = lanes * dtype.itemsize
            found.setdefault(dtype.itemsize, []).extend(range(offset, offset + math.prod(shape) * vector, vector))
        return found

    def at(self, address: Value, rows: int | None = None) -> Any:
        """The tree as it is now. With `rows`, each array has a first axis over that many records in a row."""
        address = address.code.fresh(address)
        arrays = [replace(Stored.packed(address + slot.offset, *slot[1:]), changing=True) for slot in self._slots]
        if rows is not None:
            arrays = [replace(a, shape=(rows, *a.shape), strides=(self.size, *a.strides)) for a in arrays]
        return self._tree.unflatten(arrays)


class Packing(NamedTuple):
    """A tree of NumPy's arrays, end to end."""

    tree: Any
    slots: tuple[Slot, ...]
    size: int

    @classmethod
    def of(cls, arrays: Any) -> Packing:
        leaves, tree = jax.tree.flatten(arrays)
        *offsets, size = accumulate((leaf.nbytes for leaf in leaves), initial=0)
        return cls(tree, tuple(Slot(offset, leaf.shape, leaf.dtype, 1) for offset, leaf in zip(offsets, leaves)), size)

    @staticmethod
    def pack(arrays: Any) -> np.ndarray:
        return np.frombuffer(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(arrays)), np.uint8)

    def at(self, address: Value) -> Any:
        return self.tree.unflatten([Stored.packed(address + slot.offset, *slot[1:]) for slot in self.slots])


def store(places: Any, values: Any) -> None:
    """Write a tree of arrays. All are read first, as one may be another's place."""
    pairs = [(a, b) for a, b in zip(jax.tree.leaves(places), jax.tree.leaves(values), strict=True) if a is not b]
    ready = [(place, _safe(value) if _is_large(value) else entries(value)) for place, value in pairs]
    for place, value in ready:
        place.store(value)


def _safe(array: Any) -> Stored:
    return copied(stored) if (stored := in_memory(array)).changing else stored


def _is_large(array: Any) -> bool:
    """Whether it is better copied by a loop."""
    return isinstance(array, Deferred) or (isinstance(array, Stored) and math.prod(array.shape) > _COPIED_ONE_BY_ONE)


def in_memory(array: Any) -> Stored:
    if isinstance(array, Deferred) and not array.cheap:
        if not array.is_kept:
            sweep(array.code, array, lambda index, value: None)
        assert array.kept
        return array.kept
    return array if isinstance(array, Stored) else copied(array)


def row_by_row(
    code: Code, rows: int, body: Callable[..., Any], start: Sequence[Value] = ()
) -> tuple[Any, list[Stored]]:
    """A loop whose `body(index, *carried)` gives what to carry on, and a row for each array that it fills."""
    filled: list[Stored] = []

    def fill(index: Value, *carried: Value) -> Any:
        carried, outputs = body(index, *carried)
        filled.clear()
        for output in outputs:
            shape, dtype = shape_and_type(output)
            filled.append(scratch(code, (rows, *shape), dtype, lanes_of(output)))
            filled[-1][index].store(output)
        return carried

    carried = code.repeat(0, rows, fill, start)
    return carried, [replace(array, address=code.fresh(array.address)) for array in filled]


def scratch(code: Code, shape: tuple[int, ...], dtype: np.dtype, lanes: int) -> Stored:
    return Stored.packed(code.scratch(math.prod(shape) * lanes * dtype.itemsize), shape, dtype, lanes)


def entries(array: Any) -> np.ndarray:
    """A Value, a Stored array or an array of Values, as the last."""
    if isinstance(array, Value):
        return build((), lambda _: array)
    return in_memory(array).load() if isinstance(array, Stored | Deferred) else array


def only(array: Any) -> Value:
    return array if isinstance(array, Value) else entries(array).item()


def build(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Value]) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape) if shape else [()]:
        array[index] = entry(index)
    return array


def constants(code: Code, numbers: Any, dtype: np.dtype) -> np.ndarray | Stored:
    numbers = np.asarray(numbers)
    if numbers.size > code.written_out:
        return Stored.packed(code.table(numbers.astype(dtype).tobytes()), numbers.shape, dtype)
    return build(numbers.shape, lambda index: code.constant(numbers[index].item(), dtype))


def shape_and_type(array: Any) -> tuple[tuple[int, ...], np.dtype]:
    return array.shape, array.flat[0].dtype if array.dtype == object else array.dtype
