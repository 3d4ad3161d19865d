"""Standard errors under Sobol sampling. Paths are independent only if they are of different scrambles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

SCRAMBLES = 32  # path i is of scramble i % 32


class Scrambles(NamedTuple):
    """Sums over the living paths of each scramble, along a last axis."""

    centre: np.ndarray  # near the mean
    paths: np.ndarray
    first: np.ndarray  # of value - centre
    second: np.ndarray  # of its square

    @classmethod
    def of(cls, values: np.ndarray, mean: np.ndarray, first_path: int, any_failed: bool) -> Scrambles:
        """From consecutive paths along a last axis, where NaN marks one that does not count."""
        before, after = first_path % SCRAMBLES, -(first_path + values.shape[-1]) % SCRAMBLES
        if before or after:
            values = np.pad(values, [*[(0, 0)] * mean.ndim, (before, after)], constant_values=np.nan)
        with np.errstate(all="ignore"):
            gaps = (values - mean[..., None]).reshape(*mean.shape, -1, SCRAMBLES)
            paths = np.full((*mean.shape, SCRAMBLES), gaps.shape[-2])
            if before or after or any_failed:
                paths -= (lost := np.isnan(gaps)).sum(-2)
                gaps[lost] = 0
            return cls(mean, paths, np.einsum("...ks->...s", gaps), np.einsum("...ks,...ks->...s", gaps, gaps))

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
