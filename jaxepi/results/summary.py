"""What is kept of a tile of paths, and how tiles merge."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.results import quantiles
from jaxepi.results.moments import Moments
from jaxepi.results.scrambles import Scrambles


class Sample(NamedTuple):
    """Statistics over paths of some quantities. Arrays are over (time, variable, stratum, point, ...)."""

    moments: Moments
    pairs: Moments | None = None  # of the means of antithetic pairs
    sketch: quantiles.Sketch = ()
    paths: np.ndarray | None = None  # the first paths themselves
    contrasts: Moments | None = None  # of half the differences within antithetic pairs
    scrambles: Scrambles | None = None

    @classmethod
    def of_values(cls, values: np.ndarray, antithetic: bool) -> Sample:
        sample = cls(Moments.of_values(values, higher=True))
        if not antithetic:
            return sample
        first, second = values[..., ::2] / 2, values[..., 1::2] / 2
        pairs, contrasts = (Moments.of_values(both, higher=True) for both in (first + second, first - second))
        return sample._replace(pairs=pairs, contrasts=contrasts)

    @staticmethod
    def over_time(pieces: Sequence[Sample]) -> Sample:
        """One tile's samples at successive times, as one."""
        if len(pieces) == 1:
            return pieces[0]
        return jax.tree.map(lambda *parts: np.concatenate(parts) if np.ndim(parts[0]) else parts[0], *pieces)

    def merge(self, later: Sample) -> Sample:
        kept = [paths for paths in (self.paths, later.paths) if paths is not None]
        return Sample(
            self.moments.merge(later.moments),
            self.pairs and later.pairs and self.pairs.merge(later.pairs),
            quantiles.merge(self.sketch, later.sketch),
            np.concatenate(kept, -1) if len(kept) == 2 else self.paths,
            self.contrasts and later.contrasts and self.contrasts.merge(later.contrasts),
            self.scrambles and later.scrambles and self.scrambles.merge(later.scrambles),
        )

    def standard_error(self) -> np.ndarray:
        if self.scrambles:
            return self.scrambles.errors(self.moments.mean)[0]
        return (self.pairs or self.moments).estimate().sem

    def variance_error(self) -> np.ndarray:
        """From the spread of the squared deviations, over whatever is independent: paths, pairs or scrambles."""
        moments = self.moments
        if self.scrambles:
            return self.scrambles.errors(moments.mean)[1]
        if moments.fourths is None:
            return np.full_like(moments.mean, np.nan)
        with np.errstate(all="ignore"):
            n, fourth = moments.paths, moments.fourths / moments.paths
            if not (self.pairs and self.contrasts):
                return np.sqrt(np.maximum(fourth - (n - 3) / (n - 1) * moments.variance() ** 2, 0) / n)
            # A pair u ± d has the mean square u² + d², whose own square follows from the three fourth powers.
            n, u, d = self.pairs.paths, self.pairs.powers_about(moments.mean), self.contrasts.powers_about(0)
            spread = (fourth + 2 * (u[3] + d[3]) / n) / 3 - ((u[1] + d[1]) / n) ** 2
            return np.sqrt(np.maximum(spread, 0) / np.where(n > 1, n - 1, np.nan))

    def statistics(self, levels: Sequence[float], noisy: bool) -> dict[str, np.ndarray]:
        """Each statistic under its name in a result."""
        moments = self.moments
        absent = np.where(moments.paths > 0, 0.0, np.nan)
        found = {
            "mean": moments.mean + absent,
            "var": moments.variance() if noisy else moments.squares + absent,
            "sem": self.standard_error() if noisy else moments.squares + absent,
            "var_sem": self.variance_error() if noisy else moments.squares + absent,
            "min": moments.low + absent,
            "max": moments.high + absent,
        }
        if moments.products is not None:
            spare = np.where(moments.paths > 1, moments.paths - 1, np.nan) if noisy else 1 + absent
            found["cov"] = moments.products / spare[:, None]
        if self.sketch:
            inner = quantiles.quantiles(self.sketch, levels)
            at = np.asarray(levels)
            found["quantiles"] = np.select([at == 0, at == 1], [found[k][..., None] for k in ("min", "max")], inner)
        if self.paths is not None:
            found["paths"] = self.paths
        return found


class Summary(NamedTuple):
    """Consecutive paths at one block of sweep points. Merging in the order of the paths fixes every bit."""

    paths: int
    saves: Sample
    outcomes: Sample | None
    negative: np.ndarray  # by point
    failed: np.ndarray
    difference: Summary | None = None  # from the baseline scenario

    def merge(self, later: Summary) -> Summary:
        return Summary(
            self.paths + later.paths,
            self.saves.merge(later.saves),
            self.outcomes and later.outcomes and self.outcomes.merge(later.outcomes),
            self.negative + later.negative,
            self.failed + later.failed,
            self.difference and later.difference and self.difference.merge(later.difference),
        )
