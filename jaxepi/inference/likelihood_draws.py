"""The draws that carry a maximum-likelihood estimate's uncertainty into forecasts.

Where the likelihood is close to normal they are those of its normal approximation. Otherwise they start as such, and
then take Metropolis steps on the likelihood itself, so that they spread as its profiles do. All is on the unconstrained
scale.
"""

from __future__ import annotations

import numpy as np

from jaxepi.inference import streams
from jaxepi.inference.confidence import ROOT_AT_AN_END, Intervals
from jaxepi.inference.maximum import Maximum
from jaxepi.inference.posterior.curvature import UNINFORMED_SD
from jaxepi.inference.posterior.libraries import NUMPY
from jaxepi.inference.posterior.posterior import Posterior

_DRAWS = 1000
_WALKERS_WITH_NOISE = 100  # as each of their steps costs a filter
_STEPS, _STEPS_WITH_NOISE = 40, 20  # for each parameter, and in all with noise
_MOST_STEPS = 120


def draws_around(posterior: Posterior, maximum: Maximum, intervals: Intervals) -> np.ndarray:
    """Return draws over (draw, parameter)."""
    estimate, noisy = maximum.optima.best_point, posterior.problem.noisy
    generator = np.random.default_rng(posterior.problem.seed(streams.NORMAL_DRAWS))
    draws = generator.multivariate_normal(estimate, maximum.covariance, _DRAWS, method="cholesky")
    if not intervals.from_profile.any():
        return draws

    if noisy:
        posterior = posterior.with_tuned_particles(estimate, posterior.particles)
    # Where the data set no limit, only a broad normal distribution keeps the draws from wandering off.
    sds = abs(intervals.ends - estimate) / ROOT_AT_AN_END
    broad = UNINFORMED_SD * posterior.priors.scales_at(estimate)
    is_open = np.isinf(sds)
    stretch = np.where(is_open, broad, sds) / np.sqrt(np.diag(maximum.covariance))
    deviations = draws[: _WALKERS_WITH_NOISE if noisy else _DRAWS] - estimate
    walkers = estimate + deviations * np.where(deviations < 0, *stretch)

    # An interval that is open only towards a bound has a finite width, over which the draws should spread evenly.
    bounds = np.array([[prior.low, prior.high] for prior in posterior.priors.values()]).T
    ends_at_a_bound = (is_open & np.isfinite(bounds) & ~is_open[::-1]).any(0)

    def log_densities(points: np.ndarray, step: int) -> np.ndarray:
        beyond = np.where(np.where(points < estimate, *is_open), (points - estimate) / broad, 0)
        log_slopes = [
            own.constrain(column, NUMPY)[1] + 0 * column for own, column in zip(posterior.priors.values(), points.T)
        ]
        log_weights = np.where(ends_at_a_bound, np.transpose(log_slopes), -(beyond**2) / 2)
        return posterior.filter(points, streams.walkers(step)).logliks + log_weights.sum(1)

    values, visited = log_densities(walkers, 0), []
    is_stranded = values < values.max() - 10 - 2 * len(estimate)  # off a narrow ridge, from where it would not return
    substitutes = generator.choice(np.flatnonzero(~is_stranded), is_stranded.sum())
    walkers[is_stranded], values[is_stranded] = walkers[substitutes], values[substitutes]
    for step in range(_STEPS_WITH_NOISE if noisy else min(_STEPS * len(estimate), _MOST_STEPS)):
        proposals = walkers + _moves(walkers, maximum.covariance, generator)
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
