"""Compiling any JAX function of arrays to machine code.

It suits long loops over a few numbers, such as a likelihood's gradient or a sampler's trajectory, on which XLA spends
most of its time between operations.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxepi.aliases import PyTree
from jaxepi.engine.backends.native.arrays import StoredArray, lanes_of, shape_and_type
from jaxepi.engine.backends.native.buffers import aligned_array
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.llvm import memory
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder, Value
from jaxepi.engine.backends.native.llvm.dtypes import FLOAT64, INT64
from jaxepi.engine.backends.native.machine import Function, Processor, module_text, this_processor
from jaxepi.engine.backends.native.translate import translate_call

_MAX_INSTRUCTIONS = 200_000  # a longer function is refused, as it would take too long to compile
_UNROLL_LIMIT = 24
_NEVER_ABANDONED = ctypes.c_int32(0)
_lock = threading.RLock()  # so that threads which want the same function compile it once

_ArrayTypes = tuple[tuple[tuple[int, ...], np.dtype], ...]  # a shape and a type for each array


class NativeFunction:
    """The machine code of a JAX function, for arguments of given shapes. `compile_native` makes one.

    The code takes a block of addresses: that of its heap, that of each array of its arguments, and that of each result.

    Attributes:
        code: The compiled function.
        heap_size: The bytes that each call needs for temporary arrays.
        result_tree: How its results are nested.
        result_types: Their shapes and types.
    """

    def __init__(
        self, function: Callable[..., PyTree], tree: PyTreeDef, types: _ArrayTypes, processor: Processor
    ) -> None:
        builder = FunctionBuilder(_MAX_INSTRUCTIONS, None if processor.has_mask_registers else FLOAT64, _UNROLL_LIMIT)

        def address(position: int) -> Value:
            return memory.load(builder.arguments + position * INT64.itemsize, INT64)

        builder.heap = address(0)
        arguments = [StoredArray.contiguous(address(position), *own) for position, own in enumerate(types, 1)]
        with jax.enable_x64(True):
            results, self.result_tree = jax.tree.flatten(translate_call(builder, function, *tree.unflatten(arguments)))
        self.result_types = [shape_and_type(result) for result in results]
        for position, result in enumerate(results, 1 + len(types)):
            assert lanes_of(result) == 1
            StoredArray.contiguous(address(position), *shape_and_type(result)).store(result)
        self.code = Function(module_text(builder, processor), processor)
        self.heap_size = builder.listing.heap_size


def compile_native(function: Callable[..., PyTree], *arguments: PyTree) -> NativeFunction:
    """Return the code of a hashable function for arguments like these. Raise Unsupported if it cannot be translated."""
    leaves, tree = jax.tree.flatten(arguments)
    types = tuple((array.shape, array.dtype) for array in map(np.asarray, leaves))
    with _lock:
        function_or_reason = _compiled(function, tree, types, this_processor())
    if isinstance(function_or_reason, str):
        raise Unsupported(function_or_reason)
    return function_or_reason


@lru_cache(maxsize=64)
def _compiled(
    function: Callable[..., PyTree], tree: PyTreeDef, types: _ArrayTypes, processor: Processor
) -> NativeFunction | str:
    """Return the compiled function, or the reason why there is none, so that a refusal is cached too."""
    try:
        return NativeFunction(function, tree, types, processor)
    except Unsupported as error:
        return str(error)


class NativeCall:
    """A function with its arguments, and the memory for its results. Only one thread may use it at a time."""

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        self._function = compile_native(function, *arguments)
        self._arguments = [np.require(leaf, requirements=["C", "A"]) for leaf in jax.tree.leaves(arguments)]
        self._results = [np.empty(*own) for own in self._function.result_types]
        self._heap = aligned_array((self._function.heap_size,), np.uint8)
        self._block = np.array([array.ctypes.data for array in (self._heap, *self._arguments, *self._results)])

    @property
    def addresses(self) -> np.ndarray:
        """What `call_compiled` needs. It writes over the last argument, and is valid while this object lives."""
        last_argument_and_results = self._block[len(self._arguments) :]
        return np.array([self._function.code.address, self._block.ctypes.data, *last_argument_and_results])

    def run(self, abandoned: ctypes.c_int32 = _NEVER_ABANDONED) -> PyTree:
        """Return the results. They mean nothing if another thread has set the flag `abandoned` meanwhile."""
        self._function.code.call(self._block.ctypes.data, ctypes.addressof(abandoned))
        return jax.tree.unflatten(self._function.result_tree, self._results)
