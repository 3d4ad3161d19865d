"""A JAX function of one point as a loop over many, with a point in each lane."""

import ctypes
import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import jax
import numpy as np

from jaxepi.engine.backends.native.code import FLOAT64, INT64, Code, Value
from jaxepi.engine.backends.native.machine import Function, module_text, this_processor
from jaxepi.engine.backends.native.memory import Packing, Stored, build, entries
from jaxepi.engine.backends.native.rules import minimum
from jaxepi.engine.backends.native.translate import call

_MOST_INSTRUCTIONS = 60_000
_NEVER_ABANDONED = ctypes.c_int32(0)


class PointLoop:
    """`function(shared, *arrays)`, in double precision. Raises Unsupported."""

    def __init__(self, function: Callable[..., Any], shared: Packing, shapes: Sequence[tuple[int, ...]]) -> None:
        self._tree: Any
        processor = this_processor()
        code, lanes = Code(_MOST_INSTRUCTIONS, None if processor.has_mask_registers else FLOAT64), processor.doubles
        count, of_shared, output, *inputs = Stored.packed(code.arguments, (3 + len(shapes),), INT64).load()

        def vector(number: Value) -> None:
            first = minimum(number * lanes, count - lanes)  # the last vector overlaps the one before it

            def address(array: Value, entry: Any) -> Value:
                return array + count * (8 * int(entry)) + first * 8

            def loaded(array: Value, shape: tuple[int, ...]) -> np.ndarray:
                positions = np.arange(math.prod(shape)).reshape(shape)
                return build(shape, lambda index: code.load(address(array, positions[index]), FLOAT64, lanes))

            results = call(code, function, shared.at(of_shared), *map(loaded, inputs, shapes))
            leaves, self._tree = jax.tree.flatten(jax.tree.map(entries, results))
            self._shapes = [leaf.shape for leaf in leaves]
            for entry, value in enumerate(value for leaf in leaves for value in leaf.flat):
                code.store(address(output, entry), code.spread(code.convert(value, FLOAT64), lanes))

        with jax.enable_x64(True):
            code.repeat(0, code.binary("udiv", count + (lanes - 1), lanes), vector)
        self._function, self._lanes = Function(module_text(code, processor), processor), lanes

    def __call__(self, shared: Any, *arrays: np.ndarray) -> Any:
        """The arrays and the results have the points along their last axis."""
        count = arrays[0].shape[-1]
        width = max(count, self._lanes)
        given = [np.ascontiguousarray(a if width == count else a[..., np.arange(width) % count], float) for a in arrays]
        ends = [0, *accumulate(map(math.prod, self._shapes))]
        output = np.empty((ends[-1], width))
        packed = Packing.pack(shared)
        addresses = [array.ctypes.data for array in (packed, output, *given)]
        self._function.call((ctypes.c_int64 * (1 + len(addresses)))(width, *addresses), ctypes.byref(_NEVER_ABANDONED))
        return self._tree.unflatten(
            output[start:end, :count].reshape(*shape, count) for start, end, shape in zip(ends, ends[1:], self._shapes)
        )
