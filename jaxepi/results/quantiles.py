"""Quantiles from a summary that merges, in memory that grows only with the logarithm of the paths.

The summary holds order statistics, not bins, so it is indifferent to scale, location and atoms.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WIDTH = 512  # order statistics in a run; each is within 0.1% in rank of those that it stands for
_SORTED_AT_ONCE = 1 << 16  # numbers, so that the sorted copy stays in cache


class Run(NamedTuple):
    """For each cell, sorted values that stand equally for `paths` paths. Any NaNs after them are padding."""

    values: np.ndarray  # (*cells, width)
    paths: np.ndarray  # cells
    tiles: int

    @classmethod
    def of(cls, values: np.ndarray, tile: int, thin: bool = True) -> Run:
        """From values over (*cells, path), in which NaN marks a path that does not count."""
        *cells, width = values.shape
        rows, at_once = values.reshape(-1, width), max(_SORTED_AT_ONCE // width, 1)
        kept = np.empty((len(rows), min(width, WIDTH) if thin else width), values.dtype)
        paths = np.empty(len(rows), int)
        for first in range(0, len(rows), at_once):
            some = slice(first, first + at_once)
            ordered = np.sort(rows[some])
            kept[some], paths[some] = _thinned(ordered, tile) if thin else ordered, _filled(ordered)
        return cls(kept.reshape(*cells, -1), paths.reshape(cells), 1)

    def weights(self) -> np.ndarray:
        each = self.paths / np.maximum(_filled(self.values), 1)
        return np.where(np.isnan(self.values), 0, each[..., None])


Sketch = tuple[Run, ...]  # like the digits of a binary counter of tiles, the largest first


def merge(sketch: Sketch, other: Sketch) -> Sketch:
    runs = list(sketch)
    for run in other:
        while runs and runs[-1].tiles == run.tiles:
            earlier = runs.pop()
            run = _joined(earlier, run, turn=sum(r.tiles for r in runs) // (2 * run.tiles) + run.tiles.bit_length())
        runs.append(run)
    return tuple(runs)


def quantiles(sketch: Sketch, levels: Sequence[float]) -> np.ndarray:
    """Over (*cells, level), interpolated as by `numpy.quantile`."""
    values, weights = _pooled(sketch)
    ends = weights.cumsum(-1)
    ranks = np.where(weights > 0, ends - (weights + 1) / 2, np.inf)
    last = np.maximum(_filled(values) - 1, 0)[..., None]
    wanted = np.asarray(levels) * (ends[..., -1:] - 1)
    below = np.clip(_count_up_to(ranks, wanted) - 1, 0, last)
    above = np.minimum(below + 1, last)
    low, high, start, stop = (np.take_along_axis(a, i, -1) for a in (values, ranks) for i in (below, above))
    with np.errstate(all="ignore"):
        share = np.clip((wanted - start) / (stop - start), 0, 1)
        return np.where((share > 0) & (high != low), low + share * (high - low), low)


def _filled(ordered: np.ndarray) -> np.ndarray:
    if np.isnan(ordered[..., -1]).any():
        return (~np.isnan(ordered)).sum(-1)
    return np.full(ordered.shape[:-1], ordered.shape[-1])


def _offset(turn: int) -> float:
    """Where in its stretch of ranks a kept value lies. Taking turns either side of the middle cancels the bias."""
    return 0.5 + (1e-6 if turn % 2 else -1e-6)


def _thinned(ordered: np.ndarray, turn: int) -> np.ndarray:
    width = ordered.shape[-1]
    if width <= WIDTH:
        return ordered
    filled = _filled(ordered)[..., None]
    if width % WIDTH == 0 and (filled == width).all():
        stride = width // WIDTH
        return ordered[..., int(_offset(turn) * stride) :: stride].copy()
    steps = np.arange(WIDTH)
    picks = np.where(filled <= WIDTH, steps, (steps + _offset(turn)) * filled / WIDTH).astype(int)
    return np.take_along_axis(ordered, picks, -1)


def _joined(a: Run, b: Run, turn: int) -> Run:
    paths, tiles = a.paths + b.paths, a.tiles + b.tiles
    if (a.paths * _filled(b.values) == b.paths * _filled(a.values)).all():  # every value weighs the same
        both = np.concatenate([a.values, b.values], -1)
        both.sort(axis=-1)
        return Run(_thinned(both, turn), paths, tiles)
    values, weights = _pooled((a, b))
    wanted = (np.arange(WIDTH) + _offset(turn)) / WIDTH * paths[..., None]
    picks = np.minimum(_count_up_to(weights.cumsum(-1), wanted), values.shape[-1] - 1)
    return Run(np.take_along_axis(values, picks, -1), paths, tiles)


def _pooled(runs: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    values = np.concatenate([run.values for run in runs], -1)
    weights = np.concatenate([run.weights() for run in runs], -1)
    if len(runs) == 1:
        return values, weights
    order = values.argsort(axis=-1, kind="stable")
    return np.take_along_axis(values, order, -1), np.take_along_axis(weights, order, -1)


def _count_up_to(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`searchsorted(side="right")` in every cell at once."""
    count, width = np.zeros(wanted.shape, int), ordered.shape[-1]
    for bit in reversed(range(width.bit_length())):
        trial = np.minimum(count + (1 << bit), width)
        count = np.where(np.take_along_axis(ordered, trial - 1, -1) <= wanted, trial, count)
    return count
