"""The profile likelihood of a parameter: the highest likelihood that the others allow, at each of its values."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxepi.errors import ModelError, require_known
from jaxepi.inference.driver import Driver
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.progress import Progress
from jaxepi.inference.search import optimiser_for
from jaxepi.model.checks import distinct_numbers

_POINTS = 15
_REACH = 1.6  # to each side of the estimate, in distances to that end of its interval
_FURTHEST = 12  # on the priors' unconstrained scale, where an estimate on its bound is infinite


def profile(
    posterior: Posterior, iterations: int, summary: pd.DataFrame, name: str, values: ArrayLike | None
) -> xr.DataArray:
    """Return the profile that `Fit.profile` describes. Each search starts from the estimates in a fit's `summary`."""
    priors = posterior.priors
    require_known("fitted parameter", [name], priors)
    prior = priors[name]
    if values is None:
        interval = summary.loc[name, ["lower", "estimate", "upper"]].to_numpy(float)
        lower, estimate, upper = _finite(prior.unconstrain(interval))
        reaches = np.linspace(-_REACH, _REACH, _POINTS)
        grid = estimate + reaches * np.where(reaches < 0, estimate - lower, upper - estimate)
    else:
        grid = prior.unconstrain(distinct_numbers(values))
        if not np.isfinite(grid).all():
            raise ModelError(f"values: they must lie inside the prior of {name}, from {prior.low:g} to {prior.high:g}.")

    is_profiled = np.array([other == name for other in priors])
    estimates = priors.unconstrain(summary["estimate"].to_dict())
    starts = np.where(is_profiled, grid[:, None], _finite(estimates))
    with Progress(None) as progress:
        optima = optimiser_for(posterior, iterations).maximise("profile", Driver(None, progress), starts, is_profiled)
    labels = priors.constrain(starts)[name] if values is None else distinct_numbers(values)
    return xr.DataArray(optima.values, {name: labels}, [name], "loglik")


def _finite(unconstrained: np.ndarray) -> np.ndarray:
    """Return unconstrained values with each that is on a bound moved to just inside it, and beyond the others."""
    furthest = max(_FURTHEST, 2 * abs(unconstrained[np.isfinite(unconstrained)]).max(initial=0))
    return unconstrained.clip(-furthest, furthest)
