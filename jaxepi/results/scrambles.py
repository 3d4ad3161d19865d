"""Standard errors under Sobol sampling. Paths are independent only if they are of different scrambles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxepi.batches import batches
from jaxepi.results.moments import Moments

SCRAMBLES = 32  # path i is of scramble i % 32
_AT_ONCE = 1 << 15  # numbers, so that they stay in cache


class Scrambles(NamedTuple):
    """Sums over the living paths of each scramble, along a last axis."""

    centre: np.ndarray  # near the mean
    paths: np.ndarray
    first: np.ndarray  # of value - centre
    second: np.ndarray  # of its square

    @classmethod
    def of(cls, values: np.ndarray, moments: Moments, first_path: int) -> Scrambles:
        """From consecutive paths along a last axis, where NaN marks one that does not count."""
        mean, any_failed = moments.mean, (moments.paths < values.shape[-1]).any()
        before, after = first_path % SCRAMBLES, -(first_path + values.shape[-1]) % SCRAMBLES
        if before or after:
            values = np.pad(values, [*[(0, 0)] * mean.ndim, (before, after)], constant_values=np.nan)
        rows, centres = values.reshape(mean.size, -1, SCRAMBLES), mean.reshape(-1, 1, 1)
        paths, first, second = np.full((3, mean.size, SCRAMBLES), float(rows.shape[1]))
        with np.errstate(all="ignore"):
            for some in batches(max(_AT_ONCE // values.shape[-1], 1), mean.size):
                gaps = rows[some] - centres[some]
                if before or after or any_failed:
                    paths[some] -= (lost := np.isnan(gaps)).sum(1)
                    gaps[lost] = 0
                first[some], second[some] = np.einsum("cks->cs", gaps), np.einsum("cks,cks->cs", gaps, gaps)
        return cls(mean, *(sums.reshape(*mean.shape, SCRAMBLES) for sums in (paths, first, second)))

    def about(self, centre: np.ndarray) -> Scrambles:
        with np.errstate(all="ignore"):
            gap = (self.centre - centre)[..., None]
            first = self.first + self.paths * gap
            return Scrambles(centre, self.paths, first, self.second + gap * (self.first + first))

    def merge(self, other: Scrambles) -> Scrambles:
        return Scrambles(self.centre, *map(np.add, self[1:], other.about(self.centre)[1:]))

    def errors(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the mean and of the variance."""
        paths, used, centred = self.paths.sum(-1), np.count_nonzero(self.paths, axis=-1), self.about(mean)

        def error(sums: np.ndarray) -> np.ndarray:
            residuals = sums - self.paths * (sums.sum(-1) / paths)[..., None]
            return np.sqrt((residuals**2).sum(-1) * used / np.where(used > 1, used - 1, np.nan)) / paths

        with np.errstate(all="ignore"):
            return error(centred.first), error(centred.second)
