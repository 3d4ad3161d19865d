"""The reasons not to trust a fit, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from jaxepi.inference.curvature import WIDEST
from jaxepi.inference.priors import Priors
from jaxepi.inference.search import Tops

_TIED, _WIDE = 0.95, 0.2  # a correlation, and the standard deviation on the free scale above which it matters
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100


def of_an_estimate(priors: Priors, tops: Tops, covariance: np.ndarray) -> Iterator[str]:
    best = int(tops.heights.argmax())
    bounds = [prior.bound_at(free) for prior, free in zip(priors.values(), tops.free[best])]
    for name, bound in zip(priors, bounds):
        if bound is not None:
            yield f"the estimate of {name} is on its bound, {bound:g}, so its interval means little. Widen its prior."
    if tops.rising[best]:
        yield "the likelihood was still rising when the search ended. Fit again from fit.model."
    elif len(tops.heights) > 2 and np.sort(tops.heights)[-2] < tops.heights[best] - 2:
        yield "only one start reached this likelihood, so a higher one may exist. Raise starts."
    inside = [k for k, bound in enumerate(bounds) if bound is None]
    yield from unidentified([list(priors)[k] for k in inside], covariance[np.ix_(inside, inside)])


def unidentified(names: list[str], covariance: np.ndarray) -> Iterator[str]:
    sds = np.sqrt(np.diag(covariance))
    wide = np.minimum.outer(sds, sds) > _WIDE / 2
    tied = (abs(covariance / np.outer(sds, sds)) > _TIED) & wide & (np.maximum.outer(sds, sds) > _WIDE)
    for group in sorted({tuple(np.flatnonzero(row)) for row in tied if row.sum() > 1}):
        yield (
            f"{' and '.join(names[k] for k in group)} are not separately identified: the data fix only a combination "
            "of them. Fix one, or give it a narrow prior and fit the posterior."
        )
    if flat := [name for name, sd, row in zip(names, sds, tied) if sd > WIDEST / 2 and row.sum() < 2]:
        yield f"{' and '.join(flat)} {'are' if flat[1:] else 'is'} not identified: the likelihood is nearly flat."


def of_chains(diagnostics: Mapping[str, np.ndarray], names: list[str], divergent: int) -> Iterator[str]:
    r_hat, ess = (np.nan_to_num(diagnostics[key], nan=bad) for key, bad in (("r_hat", np.inf), ("ess", 0)))
    if r_hat.max() > _MOST_R_HAT or ess.min() < _FEWEST_EFFECTIVE:
        yield (
            f"the chains have not mixed: {names[r_hat.argmax()]} has an R-hat of {r_hat.max():.3g}, and "
            f"{names[ess.argmin()]} has {ess.min():.0f} effective draws. Raise draws and warmup."
        )
    if divergent:
        yield f"{divergent:,} draws diverged, so the posterior may be biased. Try narrower priors, or a smaller dt."
