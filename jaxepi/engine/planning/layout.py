"""The shape of a tile. It never depends on the workers, so neither does any bit of a result."""

import math
from dataclasses import replace

from jaxepi.engine.backends.base import Layout

_CPU_LANES = 4096  # enough to hide the cost of a call, few enough to stay in cache
_CPU_WORKING_SET = 81_920  # numbers
_ACCELERATOR_FACTOR = 64
_BUFFER_BYTES = 128 << 20  # for delay buffers and saved values
_POINTS_SHARING_NOISE = 32
_PATHS_PER_POINT = 256
_FEW_PATHS = 128


def choose_layout(
    points: int, paths: int | None, *, width: int, buffered: int, accelerator: bool, pairs: bool, together: int = 1
) -> Layout:
    """For `paths` paths at each point, or None without noise.

    A path works on `width` numbers in a step and stores `buffered` more. On a CPU the number of paths matters only in
    a wide sweep with too few to fill the lanes. An accelerator's tiles are large, so they shrink to fit the run.
    Each set of so many points must lie `together` in one tile.
    """
    if together > 1:
        sets = choose_layout(
            points // together, paths, width=width, buffered=buffered * together, accelerator=accelerator, pairs=pairs
        )
        return replace(
            sets,
            points=sets.points * together,
            paths=max(sets.paths // _power_of_two_above(together), min(sets.paths, 8)),
        )
    scale = _ACCELERATOR_FACTOR if accelerator else 1
    fitting = min(_CPU_LANES, max(_CPU_WORKING_SET // width, 16)) * scale
    affordable = _power_of_two_below(_BUFFER_BYTES * min(scale, 8) // (8 * (buffered + width)))
    lanes = max(min(_power_of_two_below(fitting), affordable), 2)
    if paths is None:
        return Layout(min(lanes, _power_of_two_above(points)), 1, True)
    if points > _POINTS_SHARING_NOISE and paths < _FEW_PATHS:
        across = min(max(_power_of_two_below(min(paths, 8)), 1 + pairs), lanes)
        return Layout(min(lanes // across, _power_of_two_above(points)), across, True)
    enough = max(_power_of_two_above(paths), 2) if accelerator else lanes
    along = min(_PATHS_PER_POINT, lanes, enough)
    most = max(min(_POINTS_SHARING_NOISE * scale, min(2 * lanes, affordable) // along), 1)
    block = math.ceil(points / math.ceil(points / most))
    return Layout(block, min(max(along, _power_of_two_below(lanes // block)), enough))


def _power_of_two_below(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)


def _power_of_two_above(limit: int) -> int:
    return _power_of_two_below(2 * limit - 1)
