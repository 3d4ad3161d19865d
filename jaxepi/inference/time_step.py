"""The check of the step in time, made on the log-likelihood itself.

A step that leaves the observations' means within a small share of their size may still be far too long. A count of a
million is known to a thousandth, so its log-likelihood moves by whole units when its mean moves by that much.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxepi.engine import PathParameters
from jaxepi.inference import streams
from jaxepi.inference.filters.bootstrap import log_mean_exp, spread_filters
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.problem import InferenceProblem

# Halving the step of a first-order scheme removes half its error, so this change means an error of under 0.1.
_LARGEST_CHANGE = 0.04
_SHARE_OF_A_DEFICIT = 1e-3  # a point far below the best of several need not be known as well
_SHARE_OF_THE_VALUE = 1e-7  # nor one that is hopeless by itself
_MOST_STEPS, _MOST_HALVINGS_WITH_NOISE = 1 << 21, 3


class CheckedStep(NamedTuple):
    """The step to use, and any reason to doubt it."""

    dt: float
    findings: list[Finding]


def step_for_loglik(
    problem: InferenceProblem, particles: int, parameters: PathParameters, may_shorten: bool
) -> CheckedStep:
    """Return the problem's step, halved until the log-likelihood at each of some `parameters` has settled.

    Unless it `may_shorten` the step, one that is too long is kept and reported. With noise, only a change that stands
    out from the filters' own error counts.
    """
    time = problem.settings.time
    if problem.settings.scheme.event_driven or not time.span:
        return CheckedStep(time.dt, [])
    gaps = np.diff(problem.data.times, prepend=time.t_start)
    dt, half = time.dt, min(time.dt, float(np.median(gaps[gaps > 0]))) / 2  # every row ends a step anyway
    logliks, errors = _logliks(problem, particles, parameters)
    halvings = 0
    while True:
        finer, finer_errors = _logliks(problem.with_run(dt=half), particles, parameters)
        is_finite = np.isfinite(finer) & np.isfinite(logliks)
        if not is_finite.any():
            return CheckedStep(dt, [])
        allowed = _LARGEST_CHANGE + _SHARE_OF_THE_VALUE * abs(finer) + 4 * np.hypot(errors, finer_errors)
        changes = abs(finer[is_finite] - logliks[is_finite])
        is_too_long = changes > (allowed + _SHARE_OF_A_DEFICIT * (finer.max() - finer))[is_finite]
        if not is_too_long.any():
            return CheckedStep(dt, [])
        at_the_limit = halvings == _MOST_HALVINGS_WITH_NOISE if problem.noisy else time.span / half > _MOST_STEPS
        if at_the_limit or not may_shorten:
            return CheckedStep(
                dt, [Finding("step_too_long", (), {"dt": dt, "change": float(changes[is_too_long].min())})]
            )
        dt, half, logliks, errors, halvings = half, half / 2, finer, finer_errors, halvings + 1


def _logliks(problem: InferenceProblem, particles: int, parameters: PathParameters) -> tuple[np.ndarray, np.ndarray]:
    points, repeats = max(map(len, parameters.values()), default=1), problem.repeats
    repeated = {name: np.repeat(column, repeats) for name, column in parameters.items()}
    results = spread_filters(problem, particles, problem.seed(streams.STEP_CHECK), points * repeats, repeated, None)
    logliks, errors = log_mean_exp(results.logliks.reshape(points, repeats))
    return logliks, np.nan_to_num(errors) if problem.noisy else np.zeros(points)
