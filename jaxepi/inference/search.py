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
from jaxepi.inference.findings import Finding
from jaxepi.inference.optimisers.base import Optima
from jaxepi.inference.optimisers.bfgs import Bfgs
from jaxepi.inference.optimisers.evolution import evolve, population_size
from jaxepi.inference.optimisers.if2 import If2
from jaxepi.inference.options import FitOptions
from jaxepi.inference.posterior import curvature
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.time_step import step_for_loglik

_BATCHES_PER_ATTEMPT = 4  # of the filters that measure the curvature
_COVARIANCE_PER_SWARM = 4  # a first guess at the ratio of an estimate's covariance to that of IF2's last swarm


def optimiser_for(posterior: Posterior, iterations: int) -> Bfgs | If2:
    """Return IF2 for a model with noise, and BFGS for one without."""
    return If2(posterior, iterations) if posterior.problem.noisy else Bfgs(posterior)


class Search(NamedTuple):
    """The end of a search.

    Attributes:
        optimiser: What to go on with. Its posterior has the step in time that the checks have settled on.
        optima: Where each start ended.
        findings: The reasons to doubt that step.
    """

    optimiser: Bfgs | If2
    optima: Optima
    findings: list[Finding]


def find_maximum(posterior: Posterior, options: FitOptions, driver: Driver, step_is_ours: bool) -> Search:
    """Search from many starts, and check the step in time at the best of their ends.

    If `step_is_ours`, and not the user's, one that is too long there is shortened, and the search goes on with that.
    """
    _require_every_prior_read(posterior)
    optimiser = optimiser_for(posterior, options.iterations)
    only_to_start_nuts = options.method == "posterior" and not posterior.problem.noisy
    if only_to_start_nuts:
        optima = evolve(posterior, _choose_starts(optimiser, population_size(posterior)))
    else:
        optima = optimiser.search(driver, _choose_starts(optimiser, options.starts))
    if not np.isfinite(optima.values).any():
        raise posterior.zero_likelihood_error(posterior.filter(optima.points, streams.EXPLAIN_ZERO_LIKELIHOOD))
    if not (step_is_ours or posterior.problem.model.run.get("check_step")):
        return Search(optimiser, optima, [])

    def with_step(dt: float, stage: str, starts: np.ndarray) -> tuple[Bfgs | If2, Optima]:
        if dt >= optimiser.posterior.problem.settings.time.dt:
            return optimiser, optima
        finer = optimiser_for(posterior.with_run(dt=dt), options.iterations)
        return finer, optima if only_to_start_nuts else finer.maximise(stage, driver, starts)

    problem = posterior.problem
    dt = problem.step_at(posterior.priors.constrain(optima.best_point), problem.settings.time.dt, keep=not step_is_ours)
    optimiser, optima = with_step(dt, "search with a shorter step", optima.points)
    points = _around(optimiser.posterior, optima, with_prior=options.method == "posterior")
    values = posterior.priors.constrain(points)
    dt, findings = step_for_loglik(optimiser.posterior.problem, posterior.particles, values, may_shorten=step_is_ours)
    optimiser, optima = with_step(dt, "search with the likelihood's step", optima.points)
    return Search(optimiser, optima, findings)


def curvature_at(posterior: Posterior, optima: Optima, with_prior: bool, attempt: int = 0) -> curvature.Curvature:
    """Return the curvature at the best point, of the likelihood or of the posterior. Each `attempt` has new noise."""
    batch_numbers = count(_BATCHES_PER_ATTEMPT * attempt)
    centre = optima.best_point
    scales = np.ones(len(centre)) if with_prior else posterior.priors.scales_at(centre)

    def log_densities(scaled: np.ndarray) -> np.ndarray:
        logliks = posterior.filter(scaled * scales, streams.curvature_filters(next(batch_numbers))).logliks
        return logliks + posterior.priors.log_density(scaled * scales) if with_prior else logliks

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


def _choose_starts(optimiser: Bfgs | If2, number: int) -> np.ndarray:
    """Return the likeliest points among the model's own values and many that are spread over the priors."""
    posterior = optimiser.posterior
    settings, priors = posterior.problem.settings, posterior.priors
    values = settings.model.values()
    own_values = {
        name: values[key][... if strata is None else strata].mean()
        for name, (key, strata) in settings.draw_targets.items()
    }
    spread = priors.spread_points(max(optimiser.candidates, 1 << number.bit_length()), settings.sampling.seed)
    candidates = np.vstack([priors.unconstrain(own_values), spread])
    candidates = candidates[np.isfinite(candidates).all(1)]  # the model's own values may lie outside the priors
    results = posterior.filter(candidates, streams.RANK_STARTS)
    if np.isinf(results.logliks).all() and not optimiser.leaves_zero_likelihood:
        raise posterior.zero_likelihood_error(results)
    return candidates[np.argsort(-results.logliks, kind="stable")[:number]]
