"""The search for the maximum, with which every fit begins: its optimiser, its starts, and the curvature at its end.

A point has the unconstrained value of each fitted parameter along its last axis.
"""

from __future__ import annotations

from itertools import count
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, quote
from jaxepi.inference import streams
from jaxepi.inference.driver import Driver
from jaxepi.inference.optimisers.base import Optima
from jaxepi.inference.optimisers.bfgs import Bfgs
from jaxepi.inference.optimisers.if2 import If2
from jaxepi.inference.options import FitOptions
from jaxepi.inference.posterior import curvature
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.stepping import ROUGH, Stepping

_BATCHES_PER_ATTEMPT = 4  # of the filters that measure the curvature
_SHARE_FOR_MODES = 0.25  # of the candidates, the likeliest, among which a search for modes starts
_COVARIANCE_PER_SWARM = 4  # a first guess at the ratio of an estimate's covariance to that of IF2's last swarm


def optimiser_for(posterior: Posterior, iterations: int) -> Bfgs | If2:
    """Return IF2 for a model with noise, and BFGS for one without."""
    return If2(posterior, iterations) if posterior.problem.noisy else Bfgs(posterior)


class Search(NamedTuple):
    """The end of a search: where each start ended, and the steps in time that are good around the best."""

    optima: Optima
    stepping: Stepping


def find_maximum(posterior: Posterior, options: FitOptions, driver: Driver) -> Search:
    """Search from many starts, and choose the step in time at the best of their ends.

    A posterior without noise is searched for its modes, and anything else for the maximum of its likelihood.
    """
    _require_every_prior_read(posterior)
    stepping, noisy = Stepping.from_posterior(posterior), posterior.problem.noisy
    with_prior = options.method == "posterior"
    starts = _choose_starts(stepping.accurate, options.starts, for_modes=with_prior and not noisy)
    if stepping.is_ours and not noisy:
        stepping = stepping.at(starts, ROUGH)
    first = stepping.cheapest
    optima = (If2(first, options.iterations) if noisy else Bfgs(first, with_prior)).maximise("search", driver, starts)
    if not np.isfinite(optima.values).any():
        raise first.zero_likelihood_error(first.filter(optima.points, streams.EXPLAIN_ZERO_LIKELIHOOD))

    if stepping.is_checked:
        stepping = stepping.checked_as_by_simulate(optima.best_point)
        stepping = stepping.at(_around(stepping.accurate, optima, with_prior))
    accurate, stage = stepping.accurate, "search with a shorter step"
    if accurate is first:
        return Search(optima, stepping)
    if noisy:
        return Search(If2(accurate, options.iterations).maximise(stage, driver, optima.points), stepping)
    optima = bfgs_on(stepping, with_prior, optima).maximise(stage, driver, optima.points)
    if not with_prior:  # an estimate is reported with more digits than the cheapest step has
        polish = Bfgs(accurate, coarse=stepping.coarser[1:])
        optima = optima.with_best(polish.maximise("end of the search", driver, optima.best_point[None]))
    return Search(optima, stepping)


def bfgs_on(stepping: Stepping, with_prior: bool, optima: Optima) -> Bfgs:
    """Return BFGS for the region of the best of some `optima`, where the cheapest step should do."""
    return Bfgs(stepping.accurate, with_prior, stepping.coarser, highest=float(optima.values.max()))


def curvature_at(posterior: Posterior, optima: Optima, with_prior: bool, attempt: int = 0) -> curvature.Curvature:
    """Return the curvature at the best point, of the likelihood or of the posterior. Each `attempt` has new noise."""
    batch_numbers = count(_BATCHES_PER_ATTEMPT * attempt)
    centre = optima.best_point
    scales = np.ones(len(centre)) if with_prior else posterior.priors.scales_at(centre)

    def log_densities(scaled: np.ndarray) -> np.ndarray:
        return posterior.log_densities(scaled * scales, streams.curvature_filters(next(batch_numbers)), with_prior)

    with np.errstate(invalid="ignore"):
        if optima.spreads is None:
            found = curvature.by_differences(log_densities, centre / scales)
        else:
            guess = _COVARIANCE_PER_SWARM * optima.spreads[optima.best] / np.outer(scales, scales)
            seed = posterior.problem.seed(streams.CURVATURE_POINTS)
            found = curvature.by_regression(log_densities, centre / scales, guess, seed)
    return curvature.Curvature(found.covariance * np.outer(scales, scales), found.slope / scales)


def _around(posterior: Posterior, optima: Optima, with_prior: bool) -> np.ndarray:
    """Return the best point, and without noise those a standard error from it along each principal axis.

    At the maximum itself the likelihood is flat, so it hides much of the error of a step.
    """
    if posterior.problem.noisy:
        return optima.best_point[None]
    variances, axes = np.linalg.eigh(curvature_at(posterior, optima, with_prior).covariance)
    moves = (axes * np.sqrt(variances.clip(0, 1))).T
    return optima.best_point + np.vstack([0 * moves[0], moves, -moves])


def _require_every_prior_read(posterior: Posterior) -> None:
    for name in posterior.priors:
        if not posterior.problem.runner.varies(name):
            raise ModelError(f"{posterior.problem.model.place}: {quote(name)} has a prior, but nothing reads it.")


def _choose_starts(posterior: Posterior, number: int, for_modes: bool) -> np.ndarray:
    """Return the likeliest points among the model's own values and many that are spread over the priors.

    A search `for_modes` also takes some that are less likely, as the likeliest may all lead to one mode.
    """
    settings, priors = posterior.problem.settings, posterior.priors
    optimiser = If2 if posterior.problem.noisy else Bfgs
    values = settings.model.values()
    own_values = {
        name: values[key][... if strata is None else strata].mean()
        for name, (key, strata) in settings.draw_targets.items()
    }
    spread = priors.spread_points(max(optimiser.candidates, 1 << number.bit_length()), settings.sampling.seed)
    candidates = np.vstack([priors.unconstrain(own_values), spread])
    candidates = candidates[np.isfinite(candidates).all(1)]  # the model's own values may lie outside the priors
    results = posterior.filter(candidates, streams.RANK_STARTS)
    logliks = results.logliks
    if np.isinf(logliks).all() and not optimiser.leaves_zero_likelihood:
        raise posterior.zero_likelihood_error(results)
    ranks = np.arange(number)
    if for_modes:
        last = max(_SHARE_FOR_MODES * np.isfinite(logliks).sum() - number, 0)
        ranks += (last * np.linspace(0, 1, number) ** 3).astype(int)
    return candidates[np.argsort(-logliks, kind="stable")[ranks]]
