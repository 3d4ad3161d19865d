"""Laying out a pytree of arrays in one block of memory, and reading and writing it from compiled code.

A `Record` is for state that the compiled code writes, with a lane for each path. A `Packing` is for inputs that NumPy
writes and the compiled code only reads. Both give the tree back with a `StoredArray` in place of each array.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxepi.aliases import PyTree
from jaxepi.engine.backends.native.arrays import (
    StoredArray,
    SymbolicArray,
    copy_to_memory,
    in_memory,
    is_copied_by_loop,
    shape_and_type,
    unrolled,
)
from jaxepi.engine.backends.native.llvm.builder import Value
from jaxepi.engine.backends.native.llvm.listing import CACHE_LINE
from jaxepi.engine.backends.native.llvm.memory import fresh_address


class ArraySlot(NamedTuple):
    """The place of one array within a block of memory."""

    offset: int  # in bytes, from the start of the block
    shape: tuple[int, ...]
    dtype: np.dtype
    lanes: int

    def at(self, block: Value) -> StoredArray:
        """Return the array in the block that starts at the address `block`."""
        return StoredArray.contiguous(block + self.offset, self.shape, self.dtype, self.lanes)


class Record:
    """The layout of a tree of arrays that the compiled code updates. Each array starts on a new line of the cache.

    Args:
        like: A tree of arrays with the right shapes and types.
        lanes: How many lanes the arrays have. It is a prefix of that tree: one number serves a whole subtree.

    Attributes:
        size: The bytes that one record takes.
    """

    def __init__(self, like: PyTree, lanes: PyTree) -> None:
        leaves, tree = jax.tree.flatten(like)
        self._tree: PyTreeDef = tree
        self._slots: list[ArraySlot] = []
        self.size = 0
        for leaf, width in zip(leaves, jax.tree.leaves(jax.tree.broadcast(lanes, like))):
            shape, dtype = shape_and_type(leaf)
            self._slots.append(ArraySlot(self.size, shape, dtype, width))
            self.size += math.ceil(math.prod(shape) * width * dtype.itemsize / CACHE_LINE) * CACHE_LINE

    def at(self, address: Value, rows: int | None = None) -> PyTree:
        """Return the tree at `address`, as it stands at this point in the code.

        With `rows`, each array gains a first axis that runs over that many consecutive records.
        """
        address = fresh_address(address)
        arrays = [replace(slot.at(address), may_change=True) for slot in self._slots]
        if rows is not None:
            arrays = [replace(a, shape=(rows, *a.shape), strides=(self.size, *a.strides)) for a in arrays]
        return self._tree.unflatten(arrays)


class Packing(NamedTuple):
    """The layout of a tree of NumPy arrays that lie end to end. It is hashable, so it can be the key of a cache."""

    tree: PyTreeDef
    slots: tuple[ArraySlot, ...]
    size: int  # in bytes

    @classmethod
    def from_arrays(cls, arrays: PyTree) -> Packing:
        """Return the layout that `pack` gives to any tree with these shapes and types."""
        leaves, tree = jax.tree.flatten(arrays)
        slots = []
        size = 0
        for leaf in leaves:
            slots.append(ArraySlot(size, leaf.shape, leaf.dtype, lanes=1))
            size += leaf.nbytes
        return cls(tree, tuple(slots), size)

    @staticmethod
    def pack(arrays: PyTree) -> np.ndarray:
        """Return the bytes of a tree's arrays, end to end."""
        return np.frombuffer(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(arrays)), np.uint8)

    def at(self, address: Value) -> PyTree:
        """Return the tree that is packed at `address`."""
        return self.tree.unflatten([slot.at(address) for slot in self.slots])


def store_tree(destinations: PyTree, sources: PyTree) -> None:
    """Write each array of `sources` into the matching StoredArray of `destinations`.

    Every source is read before anything is written, since one array's source may be another's destination.
    """
    writes = []
    for destination, source in zip(jax.tree.leaves(destinations), jax.tree.leaves(sources), strict=True):
        if destination is not source:
            writes.append((destination, _snapshot(source)))
    for destination, snapshot in writes:
        destination.store(snapshot)


def _snapshot(array: SymbolicArray) -> SymbolicArray:
    """Return an array in a form that later stores cannot change."""
    if not is_copied_by_loop(array):
        return unrolled(array)
    stored = in_memory(array)
    return copy_to_memory(stored) if stored.may_change else stored
