"""The estimates, intervals and draws that a fit reports, from a maximum or from chains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.inference import diagnostics
from jaxepi.inference.confidence import Intervals
from jaxepi.inference.findings import Finding
from jaxepi.inference.maximum import Maximum
from jaxepi.inference.mixing import mixing_of
from jaxepi.inference.posterior.priors import Priors
from jaxepi.inference.samplers.base import Chains


class Estimates(NamedTuple):
    """What a fit has learnt about the parameters."""

    point: np.ndarray  # the estimate, on the unconstrained scale
    draws: np.ndarray  # the parameters' values, over (chain, draw, parameter)
    columns: dict[str, np.ndarray]  # of the summary, each with a value for every parameter
    findings: list[Finding]
    statistics: Mapping[str, np.ndarray] = {}  # of a sampler, each over (chain, draw)


def from_maximum(priors: Priors, maximum: Maximum, intervals: Intervals, draws: np.ndarray) -> Estimates:
    """Return the best point with its intervals. An interval that the data leave open reaches its prior's bound."""
    point = maximum.optima.best_point
    is_open = np.isinf(intervals.ends)
    lower, upper = np.where(is_open, priors.bounds, _values_at(priors, np.where(is_open, point, intervals.ends)))
    columns = {"estimate": _values_at(priors, point), "lower": lower, "upper": upper}
    findings = diagnostics.check_estimate(priors, maximum.optima, maximum.covariance, intervals.ends)
    is_noisy = maximum.optima.spreads is not None
    if is_noisy and intervals.from_profile.any() and not any(own.kind == "confounded" for own in findings):
        findings += diagnostics.check_ridges(priors.names, draws)  # which a noisy curvature may miss
    return Estimates(point, _values_at(priors, draws[None]), columns, maximum.findings + findings + intervals.findings)


def from_chains(priors: Priors, chains: Chains) -> Estimates:
    """Return each parameter's median, with its central 95% interval, its moments and the chains' diagnostics."""
    r_hat, ess, tail_ess = mixing_of(chains.draws)
    points = chains.draws.reshape(-1, len(priors))
    median = np.median(points, 0)
    values = np.array(list(priors.constrain(points).values()))  # over (parameter, draw)
    columns = {
        "estimate": _values_at(priors, median),
        "lower": np.quantile(values, 0.025, 1),
        "upper": np.quantile(values, 0.975, 1),
        "mean": values.mean(1),
        "sd": values.std(1),
        "r_hat": r_hat,
        "ess": ess,
        "ess_tail": tail_ess,
    }
    covariance = np.atleast_2d(np.cov(points.T)) + 1e-300 * np.eye(len(priors))  # a chain may never have moved
    findings = diagnostics.check_chains(priors.names, r_hat, np.minimum(ess, tail_ess), chains.divergences)
    findings += diagnostics.check_confounding(priors.names, covariance)
    return Estimates(median, _values_at(priors, chains.draws), columns, findings, chains.statistics)


def _values_at(priors: Priors, points: np.ndarray) -> np.ndarray:
    """Return the parameters' values at the points, along the last axis."""
    return np.stack(list(priors.constrain(points).values()), -1)
