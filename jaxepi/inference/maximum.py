"""The check that a search has ended at a maximum, and what is done if it has not.

It uses no gradients, as it must catch what they miss: a kink, a jump, or a gradient that is wrong or not finite.
A point has the unconstrained value of each fitted parameter along its last axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxepi.inference import streams
from jaxepi.inference.diagnostics import check_slopes
from jaxepi.inference.driver import Driver
from jaxepi.inference.findings import Finding
from jaxepi.inference.optimisers.base import Optima
from jaxepi.inference.optimisers.bfgs import Bfgs
from jaxepi.inference.posterior.curvature import Curvature
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.search import curvature_at
from jaxepi.inference.stepping import Stepping

_HIGHER = 0.01  # a point whose exact log-likelihood is this much higher shows that an estimate is no maximum
_HIGHER_WITH_NOISE, _TOO_LOW_WITH_NOISE = 0.2, 1.0  # likewise, for a move and for a warning
_ATTEMPTS = 4
_PROBE_DISTANCES = np.array([0.03, 0.2, 1, 3])  # in standard errors
_RANDOM_PROBES = 64  # in each round of the search without gradients, for each of those distances
_MOST_ROUNDS, _IDLE_ROUNDS = 150, 3
_FURTHEST_MOVE = 2.5  # with noise, in standard errors, as the quadratic was fitted no further out


class Maximum(NamedTuple):
    """A checked estimate.

    Attributes:
        optima: Where each start ended. The best of them is the estimate.
        covariance: The inverse of the curvature there.
        findings: The reasons to doubt that it is a maximum.
    """

    optima: Optima
    covariance: np.ndarray
    findings: list[Finding]


def checked_maximum(stepping: Stepping, driver: Driver, optima: Optima, stage: str) -> Maximum:
    """Return the optima with the best moved on until no point near it is higher.

    The checkpoint knows its searches by names that begin with `stage`.
    """
    posterior = stepping.accurate
    if posterior.problem.noisy:
        return _with_noise(posterior, optima)
    for attempt in range(_ATTEMPTS + 1):
        covariance = curvature_at(posterior, optima, with_prior=False).covariance
        point, gain = _search_without_gradients(posterior, optima.best_point, covariance)
        if gain <= _HIGHER or attempt == _ATTEMPTS:
            break
        optima = optima.with_best(Bfgs(posterior).maximise(f"{stage} {attempt + 1}", driver, point[None]))
    findings = [Finding("not_a_maximum", (), {"gain": gain})] if gain > _HIGHER else []
    return Maximum(optima, covariance, findings + check_slopes(stepping.cheapest, optima.best_point, with_prior=False))


def _search_without_gradients(
    posterior: Posterior, start: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the highest point that random probes lead to from `start`, and how much higher it is.

    Probes go along each axis and in random directions. Their spread grows along each move that succeeds, so that they
    learn to follow a ridge.
    """
    size, generator = len(start), np.random.default_rng(posterior.problem.seed(streams.PROBES))
    point, gain, idle = start, 0.0, 0
    for _ in range(_MOST_ROUNDS):
        along_axes = np.diag(np.sqrt(np.diag(covariance)))
        at_random = generator.multivariate_normal(np.zeros(size), covariance / size, _RANDOM_PROBES, method="eigh")
        moves = np.multiply.outer(_PROBE_DISTANCES, np.vstack([along_axes, -along_axes, at_random])).reshape(-1, size)
        moves = np.vstack([np.zeros(size), moves])
        values = posterior.filter(point + moves, streams.PROBES).logliks
        best = int(values.argmax())
        rise = float(values[best] - values[0]) if best else 0.0
        point, gain, idle = point + moves[best], gain + rise, 0 if rise > _HIGHER / 10 else idle + 1
        if idle == _IDLE_ROUNDS or gain <= _HIGHER / 10:
            break
        covariance = 0.7 * covariance + 0.5 * np.outer(moves[best], moves[best])
    return point, gain


def _with_noise(posterior: Posterior, optima: Optima) -> Maximum:
    """Move the estimate to the top of a quadratic that is fitted around it, as long as fresh filters agree."""
    gain = 0.0
    for attempt in range(_ATTEMPTS + 1):
        curvature = curvature_at(posterior, optima, with_prior=False, attempt=attempt)
        points = np.array([optima.best_point, optima.best_point + _move_to_the_top(curvature)])
        values, errors = posterior.logliks_and_errors(points, streams.comparison(attempt))
        gain = float(values[1] - values[0]) if values[1] > values[0] else 0.0
        if gain <= _HIGHER_WITH_NOISE or attempt == _ATTEMPTS:
            break
        optima = optima.with_best(Optima(points[1:], values[1:], np.zeros(1, bool)))
    is_too_low = gain > _TOO_LOW_WITH_NOISE + 2 * np.hypot(*errors)
    return Maximum(optima, curvature.covariance, [Finding("not_a_maximum", (), {"gain": gain})] if is_too_low else [])


def _move_to_the_top(curvature: Curvature) -> np.ndarray:
    move = curvature.covariance @ curvature.slope
    standard_errors = np.sqrt(max(move @ curvature.slope, 0))
    return move * _FURTHEST_MOVE / max(standard_errors, _FURTHEST_MOVE)
