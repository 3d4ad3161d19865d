"""The draws that carry a maximum-likelihood estimate's uncertainty into forecasts.

Where the likelihood is close to normal they are those of its normal approximation. Otherwise they start as such, and
then take Metropolis steps on the likelihood itself, so that they spread as its profiles do. All is on the unconstrained
scale.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxepi.inference import streams
from jaxepi.inference.confidence import ROOT_AT_AN_END, Intervals
from jaxepi.inference.maximum import Maximum
from jaxepi.inference.posterior.curvature import UNINFORMED_SD
from jaxepi.inference.posterior.libraries import NUMPY
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.stepping import OUTSKIRTS, Stepping

_DRAWS = 1000
_WALKERS_WITH_NOISE = 100  # as each of their steps costs a filter
_STEPS, _STEPS_WITH_NOISE = 40, 20  # for each parameter, and in all with noise
_MOST_STEPS = 120
_WALKERS_TO_CHECK = 128  # the step in time at


def draws_around(stepping: Stepping, maximum: Maximum, intervals: Intervals) -> np.ndarray:
    """Return draws over (draw, parameter)."""
    posterior = stepping.accurate
    estimate, noisy = maximum.optima.best_point, posterior.problem.noisy
    generator = np.random.default_rng(posterior.problem.seed(streams.NORMAL_DRAWS))
    draws = generator.multivariate_normal(estimate, maximum.covariance, _DRAWS, method="cholesky")
    if not intervals.from_profile.any():
        return draws

    is_open = np.isinf(intervals.ends)
    sds = np.where(is_open, _broad_sds(posterior, estimate), abs(intervals.ends - estimate) / ROOT_AT_AN_END)
    stretch = sds / np.sqrt(np.diag(maximum.covariance))
    deviations = draws[: _WALKERS_WITH_NOISE if noisy else _DRAWS] - estimate
    walkers = estimate + deviations * np.where(deviations < 0, *stretch)
    if noisy:
        posterior = posterior.with_tuned_particles(estimate, posterior.particles)
    elif stepping.is_ours:
        posterior = stepping.at(np.vstack([estimate, walkers[:_WALKERS_TO_CHECK]]), OUTSKIRTS).cheapest

    def log_densities(points: np.ndarray, step: int) -> np.ndarray:
        logliks = posterior.filter(points, streams.walkers(step)).logliks
        return logliks + _log_weights(posterior, estimate, is_open, points)

    steps = _STEPS_WITH_NOISE if noisy else min(_STEPS * len(estimate), _MOST_STEPS)
    return _walk(log_densities, walkers, maximum.covariance, steps, generator)


def _broad_sds(posterior: Posterior, estimate: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each parameter on a side where the data set no limit."""
    return UNINFORMED_SD * posterior.priors.scales_at(estimate)


def _log_weights(posterior: Posterior, estimate: np.ndarray, is_open: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return what keeps each point from wandering off where an interval `is_open`, which is over (side, parameter).

    That is a broad normal distribution. But an interval that is open only towards a bound has a finite width, over
    which the draws spread evenly.
    """
    priors = posterior.priors
    beyond = np.where(np.where(points < estimate, *is_open), (points - estimate) / _broad_sds(posterior, estimate), 0)
    ends_at_a_bound = (is_open & np.isfinite(priors.bounds) & ~is_open[::-1]).any(0)
    log_slopes = [own.constrain(column, NUMPY)[1] + 0 * column for own, column in zip(priors.values(), points.T)]
    return np.where(ends_at_a_bound, np.transpose(log_slopes), -(beyond**2) / 2).sum(1)


def _walk(
    log_densities: Callable[[np.ndarray, int], np.ndarray],
    walkers: np.ndarray,
    covariance: np.ndarray,
    steps: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return the last places of walkers that take so many Metropolis steps on `log_densities(points, step)`."""
    values, visited = log_densities(walkers, 0), []
    is_stranded = values < values.max() - 10 - 2 * len(covariance)  # off a narrow ridge, from where it would not return
    substitutes = generator.choice(np.flatnonzero(~is_stranded), is_stranded.sum())
    walkers[is_stranded], values[is_stranded] = walkers[substitutes], values[substitutes]
    for step in range(steps):
        proposals = walkers + _moves(walkers, covariance, generator)
        proposed = log_densities(proposals, step + 1)
        accepted = proposed > values + np.log(generator.random(len(walkers)))
        walkers, values = np.where(accepted[:, None], proposals, walkers), np.where(accepted, proposed, values)
        visited.append(walkers)
    return np.concatenate(visited[-_DRAWS // len(walkers) :])


def _moves(walkers: np.ndarray, covariance: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return a move for each walker: a share of the difference between two others (ter Braak 2006), and some noise."""
    count, size = walkers.shape
    shares = 2.4 / np.sqrt(2 * size) * generator.choice([0.2, 0.5, 1], (count, 1))
    differences = walkers[generator.permutation(count)] - walkers[generator.permutation(count)]
    return shares * differences + 0.1 * generator.multivariate_normal(
        np.zeros(size), covariance, count, method="cholesky"
    )
