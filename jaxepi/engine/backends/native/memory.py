"""Arrays while a jaxpr is translated: one Value, a NumPy array of Values, or `Stored`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.engine.backends.native.code import INT64, Code, Value

ALIGNMENT = 64  # bytes, so that no vector straddles two lines of the cache
_WRITTEN_OUT = 32


@dataclass(frozen=True)
class Stored:
    """An array that stays in memory until its entries are needed, so that a computed index costs one load."""

    address: Value  # with a lane for each path where they have indexed it differently
    shape: tuple[int, ...]
    dtype: np.dtype
    lanes: int  # of each entry
    strides: tuple[int, ...]  # in bytes

    @classmethod
    def packed(cls, address: Value, shape: tuple[int, ...], dtype: np.dtype, lanes: int = 1) -> Stored:
        strides = tuple(math.prod(shape[axis + 1 :]) * lanes * dtype.itemsize for axis in range(len(shape)))
        return cls(address, shape, dtype, lanes, strides)

    def window(self, starts: Sequence[Value], shape: tuple[int, ...]) -> Stored:
        address = self.address
        for start, stride in zip(starts, self.strides):
            address = address if start.number == 0 else address + start.code.convert(start, INT64) * stride
        return replace(self, address=address, shape=shape)

    def __getitem__(self, index: Value) -> Stored:
        return replace(self.window([index], self.shape[1:]), strides=self.strides[1:])

    def transpose(self, axes: Sequence[int]) -> Stored:
        return replace(self, shape=tuple(self.shape[i] for i in axes), strides=tuple(self.strides[i] for i in axes))

    def load(self) -> np.ndarray:
        return build(self.shape, lambda index: self._entry(self._address(index)))

    def store(self, values: Any) -> None:
        code = self.address.code
        if _is_large(values):
            code.repeat(0, self.shape[0], lambda index: self[index].store(values[index]))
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

    def at(self, address: Value, rows: int | None = None) -> Any:
        """The tree as it is now. With `rows`, each array has a first axis over that many records in a row."""
        address = address.code.fresh(address)
        arrays = [Stored.packed(address + slot.offset, *slot[1:]) for slot in self._slots]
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

    def at(self, address: Value) -> Any:
        return self.tree.unflatten([Stored.packed(address + slot.offset, *slot[1:]) for slot in self.slots])


def store(places: Any, values: Any) -> None:
    """Write a tree of arrays. All are read first, as one may be another's place."""
    loaded = [value if _is_large(value) else entries(value) for value in jax.tree.leaves(values)]
    for place, value in zip(jax.tree.leaves(places), loaded, strict=True):
        place.store(value)


def _is_large(array: Any) -> bool:
    """Whether it is better copied by a loop."""
    return isinstance(array, Stored) and len(array.shape) > 1 and math.prod(array.shape) > _WRITTEN_OUT


def in_memory(array: np.ndarray | Stored) -> Stored:
    if isinstance(array, Stored):
        return array
    first = array.flat[0]
    stored = _scratch(first.code, array.shape, first.dtype, max(value.lanes for value in array.flat))
    stored.store(array)
    return replace(stored, address=first.code.fresh(stored.address))


def row_by_row(
    code: Code, rows: int, body: Callable[..., Any], start: Sequence[Value] = ()
) -> tuple[Any, list[Stored]]:
    """A loop whose `body(index, *carried)` gives what to carry on, and a row for each array that it fills."""
    filled: list[Stored] = []

    def fill(index: Value, *carried: Value) -> Any:
        carried, outputs = body(index, *carried)
        filled.clear()
        for output in map(entries, outputs):
            lanes = max(value.lanes for value in output.flat)
            filled.append(_scratch(code, (rows, *output.shape), output.flat[0].dtype, lanes))
            filled[-1][index].store(output)
        return carried

    carried = code.repeat(0, rows, fill, start)
    return carried, [replace(array, address=code.fresh(array.address)) for array in filled]


def _scratch(code: Code, shape: tuple[int, ...], dtype: np.dtype, lanes: int) -> Stored:
    return Stored.packed(code.scratch(math.prod(shape) * lanes * dtype.itemsize), shape, dtype, lanes)


def entries(array: Any) -> np.ndarray:
    """A Value, a Stored array or an array of Values, as the last."""
    if isinstance(array, Value):
        return build((), lambda _: array)
    return array.load() if isinstance(array, Stored) else array


def only(array: Any) -> Value:
    return array if isinstance(array, Value) else entries(array).item()


def build(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Value]) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape) if shape else [()]:
        array[index] = entry(index)
    return array


def constants(code: Code, numbers: Any, dtype: np.dtype) -> np.ndarray:
    numbers = np.asarray(numbers)
    return build(numbers.shape, lambda index: code.constant(numbers[index].item(), dtype))


def shape_and_type(array: Any) -> tuple[tuple[int, ...], np.dtype]:
    return array.shape, array.flat[0].dtype if array.dtype == object else array.dtype
