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

_MOST_STEPS, _MOST_HALVINGS_WITH_NOISE = 1 << 21, 3


class Tolerance(NamedTuple):
    """How much the log-likelihoods at some points may change with the step."""

    change: float
    share_of_deficit: float | np.ndarray  # a point far below the best of them need not be known as well
    share_of_value: float  # nor one that is hopeless by itself

    def excesses(self, logliks: np.ndarray, truth: np.ndarray, noise: float | np.ndarray = 0) -> np.ndarray:
        """Return those errors of `logliks` that are too large, even with a `noise` of their own allowed for."""
        with np.errstate(invalid="ignore"):
            allowed = self.change + self.share_of_deficit * (truth.max() - truth) + self.share_of_value * abs(truth)
            errors = abs(logliks - truth)
            return errors[np.isfinite(truth) & (errors > allowed + noise)]


# Halving the step of a first-order scheme removes half its error, so this change means an error of under 0.1.
CLOSE = Tolerance(0.04, share_of_deficit=1e-3, share_of_value=1e-7)


class CheckedStep(NamedTuple):
    """The step to use, the best log-likelihoods that were found on the way, and any reason to doubt the step."""

    dt: float
    logliks: np.ndarray
    findings: list[Finding]


def step_for_loglik(
    problem: InferenceProblem,
    particles: int,
    parameters: PathParameters,
    may_shorten: bool,
    tolerance: Tolerance = CLOSE,
) -> CheckedStep:
    """Return the problem's step, halved until the log-likelihood at each of some `parameters` has settled.

    Unless it `may_shorten` the step, one that is too long is kept and reported. With noise, only a change that stands
    out from the filters' own error counts.
    """
    time = problem.settings.time
    if problem.settings.scheme.event_driven or not time.span:
        return CheckedStep(time.dt, np.zeros(1), [])
    dt, half = time.dt, min(time.dt, problem.usual_gap) / 2  # every row ends a step anyway
    logliks, errors = _logliks(problem, particles, parameters)
    halvings = 0
    while True:
        finer, finer_errors = _logliks(problem.with_run(dt=half), particles, parameters)
        changes = tolerance.excesses(logliks, finer, 4 * np.hypot(errors, finer_errors))
        if problem.noisy:  # its filters may all fail by chance
            changes = changes[np.isfinite(changes)]
        if not len(changes):
            return CheckedStep(dt, finer, [])
        at_the_limit = halvings == _MOST_HALVINGS_WITH_NOISE if problem.noisy else time.span / half > _MOST_STEPS
        if at_the_limit or not may_shorten:
            return CheckedStep(dt, finer, [Finding("step_too_long", (), {"dt": dt, "change": float(changes.min())})])
        dt, half, logliks, errors, halvings = half, half / 2, finer, finer_errors, halvings + 1


def _logliks(problem: InferenceProblem, particles: int, parameters: PathParameters) -> tuple[np.ndarray, np.ndarray]:
    results = spread_filters(problem, particles, problem.seed(streams.STEP_CHECK), parameters, problem.repeats)
    logliks, errors = log_mean_exp(results.logliks.reshape(-1, problem.repeats))
    return logliks, np.nan_to_num(errors) if problem.noisy else np.zeros(len(logliks))
