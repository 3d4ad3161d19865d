"""The sums that `Moments.of` takes: added to inside the loop, and pooled over a tile's parts after it."""

from collections.abc import Callable, Sequence
from operator import add

import numpy as np

from jaxepi.engine.backends.native.code import FLOAT64, Value

SUMS = 6


def add_to_sums(places: Sequence[Value], value: Value, alive: Value, over_points: bool) -> None:
    """`places` are their addresses. If the lanes hold points, each has sums of its own."""
    code, lanes = value.code, alive.lanes if over_points else 1

    def over_paths(combine: Callable[[Value, Value], Value], values: Value, otherwise: float) -> Value:
        living = code.select(alive, values, otherwise)
        return living if over_points else code.across_lanes(combine, living)

    def lower(a: Value, b: Value) -> Value:
        return code.select(b < a, b, a)

    def higher(a: Value, b: Value) -> Value:
        return code.select(b > a, b, a)

    count, shift, first, second, low, high = (code.load(code.fresh(a), FLOAT64, lanes) for a in places)
    lowest, highest, begun = over_paths(lower, value, np.inf), over_paths(higher, value, -np.inf), count > 0
    shift = code.select(begun, shift, code.select(code.intrinsic("fabs", lowest) < np.inf, lowest, 0))
    gap = value - shift
    sums = [
        count + over_paths(add, code.constant(1, FLOAT64), 0),
        shift,
        first + over_paths(add, gap, 0),
        second + over_paths(add, gap * gap, 0),
        code.select(begun, lower(low, lowest), lowest),
        code.select(begun, higher(high, highest), highest),
    ]
    for place, total in zip(places, sums):
        code.store(place, total)


def pool_parts(parts: np.ndarray) -> np.ndarray:
    """The sums of all parts, about one shift."""
    if len(parts) == 1:
        return parts[0]
    count, shift, first, second, low, high = (parts[..., k, :] for k in range(SUMS))
    pooled = np.empty_like(parts[0])
    pooled[..., 4, :], pooled[..., 5, :] = (lowest := low.min(0)), high.max(0)
    with np.errstate(all="ignore"):  # paths on their way to failing overflow first
        pooled[..., 1, :] = common = np.where(count[0] > 0, shift[0], np.where(np.isfinite(lowest), lowest, 0))
        gap = shift - common
        moved = first + count * gap
        second = np.where(second == np.inf, second, second + gap * (first + moved))
        pooled[..., 0, :], pooled[..., 2, :], pooled[..., 3, :] = count.sum(0), moved.sum(0), second.sum(0)
    return pooled
