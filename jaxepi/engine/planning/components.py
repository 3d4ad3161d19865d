"""Where a run spends its Sobol dimensions."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from jaxepi.engine.kernel.brownian import Group
from jaxepi.engine.kernel.sobol import INDEX_BITS, Components

_MOST_SPANS = 32
_DIMENSIONS_A_GROUP = 512  # a group with more processes than this still outlines the end of each
_MOST_DIMENSIONS = 4096  # any further ones are plainly random
_SIDE_BY_SIDE = 4
_GOLDEN = np.uint32(0x9E3779B9)


def spans_of(group: Group) -> int:
    affordable = max(_DIMENSIONS_A_GROUP // (group.processes * math.prod(group.shape)), 1)
    return min(1 << affordable.bit_length() - 1, _MOST_SPANS)


def components_of(groups: Sequence[Group], steps: int, drawn: int = 0) -> tuple[Components, ...]:
    """The early dimensions are the most even, so they go to every process's first component, then its second, ..."""
    shapes = tuple((group.processes * math.prod(group.shape), spans_of(group)) for group in groups)
    steps, outlined = max(steps, 1), _rows(((drawn, 1), *shapes))[1:]
    return tuple(
        Components(rows, _basis(spans, steps), np.array(steps, float)) for rows, (_, spans) in zip(outlined, shapes)
    )


def rows_for_draws(count: int) -> np.ndarray:
    """Drawn parameters take the first dimensions."""
    return _rows(((count, 1),))[0].reshape(count, 1, INDEX_BITS + 2)


@lru_cache(maxsize=16)
def _rows(shapes: tuple[tuple[int, int], ...]) -> list[np.ndarray]:
    """For groups of so many processes and spans. Environmental noise comes first, as it moves every stratum."""
    sizes = [math.prod(shape) for shape in shapes]
    known = min(sum(sizes), _MOST_DIMENSIONS)
    table = np.zeros((sum(sizes), INDEX_BITS + 2), np.uint32)
    table[:known, :INDEX_BITS] = _directions(known)
    table[:, -2], table[known:, -1] = np.arange(len(table), dtype=np.uint32) * _GOLDEN, 2**32 - 1
    return [
        rows.reshape(spans, processes, INDEX_BITS + 2)
        .swapaxes(0, 1)
        .reshape(processes, -(-spans // _SIDE_BY_SIDE), min(spans, _SIDE_BY_SIDE), INDEX_BITS + 2)
        for rows, (processes, spans) in zip(np.split(table, np.cumsum(sizes)[:-1]), shapes)
    ]


def _directions(dimensions: int) -> np.ndarray:
    """Over (dimension, bit of the index), reversed. In SciPy's Gray-code order, point 2^k - 1 is the k-th of them."""
    from scipy.stats import qmc  # it is slow to import

    sequence, found = qmc.Sobol(dimensions, scramble=False), []
    for k in range(INDEX_BITS):
        sequence.fast_forward(2 ** (k + 1) - 1 - sequence.num_generated)
        found.append((sequence.random(1)[0] * 2**INDEX_BITS).astype(np.uint32))
    numbers = np.array(found).T
    return np.sum([(numbers >> bit & 1) << INDEX_BITS - 1 - bit for bit in range(INDEX_BITS)], 0)


@lru_cache(maxsize=64)
def _basis(spans: int, steps: int) -> np.ndarray:
    """The principal components of a random walk at the ends of its spans, the largest first."""
    used, basis = min(spans, steps), np.zeros((spans, spans), np.float32)
    ends = -(-np.arange(1, used + 1) * steps // used)
    variances, axes = np.linalg.eigh(np.minimum.outer(ends, ends))
    basis[:used, :used] = (axes * np.sqrt(variances) * np.copysign(1, axes[0]))[:, ::-1]
    return basis
