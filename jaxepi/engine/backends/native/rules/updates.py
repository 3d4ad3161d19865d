"""Rules for the primitives that change some entries of an array, at positions that are computed at run time.

Each changes a copy in memory, whatever the array's size. All lanes must agree on the positions.
"""

from jax import lax

from jaxepi.engine.backends.native.arrays import StoredArray, SymbolicArray, copy_to_memory, in_memory, lanes_of
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder, Value
from jaxepi.engine.backends.native.llvm.control import for_loop
from jaxepi.engine.backends.native.llvm.dtypes import INT64
from jaxepi.engine.backends.native.rules import ArrayRule
from jaxepi.engine.backends.native.rules.small_arrays import clamp_starts


def _dynamic_update_slice(
    _: FunctionBuilder, x: SymbolicArray, update: SymbolicArray, *starts: SymbolicArray
) -> StoredArray:
    _require_one_lane(*starts)
    changed = copy_to_memory(x, lanes_of(update))
    changed.window(clamp_starts(starts, x.shape, update.shape), update.shape).store(update)
    return changed.refreshed()


def _scatter_add(
    builder: FunctionBuilder,
    x: SymbolicArray,
    positions: SymbolicArray,
    amounts: SymbolicArray,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    indices_are_sorted: bool,
    unique_indices: bool,
    update_jaxpr: object,
    update_consts: object,
) -> StoredArray:
    """Add a vector of amounts to the entries of a vector at `positions`, which come with a last axis of length 1."""
    is_plain = dimension_numbers == lax.ScatterDimensionNumbers((), (0,), (0,)) and len(amounts.shape) == 1
    if not is_plain or mode != lax.GatherScatterMode.CLIP:
        raise Unsupported("it scatters only to single entries of a vector")
    _require_one_lane(positions)
    changed, table, added = copy_to_memory(x, lanes_of(amounts)), in_memory(positions), in_memory(amounts)

    def add_one(k: Value) -> None:
        position = clamp_starts([table.entry((k, builder.constant(0, INT64)))], x.shape, (1,))
        entry = changed.window(position, ()).refreshed()
        entry.store(entry.entry(()) + added.entry((k,)))

    for_loop(builder, 0, added.shape[0], add_one)
    return changed.refreshed()


def _require_one_lane(*positions: SymbolicArray) -> None:
    if max(map(lanes_of, positions), default=1) > 1:
        raise Unsupported("it cannot change other entries of an array in each path")


UPDATE_RULES: dict[str, ArrayRule] = {"dynamic_update_slice": _dynamic_update_slice, "scatter-add": _scatter_add}
