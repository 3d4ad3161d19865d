"""The checks of a filter, an estimate and a set of chains. Each returns its findings, and none raises a warning."""

from __future__ import annotations

import numpy as np

from jaxepi.inference.findings import Finding
from jaxepi.inference.mixing import FEWEST_EFFECTIVE_DRAWS, HIGHEST_R_HAT
from jaxepi.inference.optimisers.base import Optima
from jaxepi.inference.posterior.curvature import UNINFORMED_SD
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.priors import Priors
from jaxepi.inference.posterior.problem import InferenceProblem

_SAME_MAXIMUM = 2.0  # starts that end within this much log-likelihood of the best have confirmed it
_AS_HIGH = 1.5  # a point within this much of the best belongs in the 95% intervals, with room for their error
_FEWEST_FOR_A_SWARM = 10  # particles
_HIGH_CORRELATION = 0.95
_WIDE_SD = 0.2  # on the unconstrained scale; a correlation matters only if the estimates are at least this uncertain


def check_filters(times: np.ndarray, ess: np.ndarray, particles: int) -> list[Finding]:
    """Find rows at which most filters were down to a particle or two. `ess` is over (filter, row)."""
    typical = np.median(ess, 0)
    collapsed = np.flatnonzero((typical > 0) & (typical < min(2, particles / 10)))
    if not len(collapsed):
        return []
    counts = {"particles": particles, "collapsed_rows": len(collapsed), "rows": len(times)}
    return [Finding("collapsed", (), {**counts, "time": float(times[collapsed[0]])})]


def check_swarm(problem: InferenceProblem, particles: int) -> list[Finding]:
    """Find iterated filtering with too few particles to select among."""
    if problem.noisy and particles < _FEWEST_FOR_A_SWARM:
        return [Finding("few_particles", (), {"particles": particles})]
    return []


def check_estimate(priors: Priors, optima: Optima, covariance: np.ndarray, ends: np.ndarray) -> list[Finding]:
    """Find estimates on their bounds, a search that may have missed the maximum, and what the data cannot fix.

    The `ends` of the intervals are over (side, parameter).
    """
    findings, interior = [], []
    for position, (name, prior) in enumerate(priors.items()):
        bound = prior.bound_reached(optima.best_point[position])
        if bound is None:
            interior.append(position)
        else:
            findings.append(Finding("on_bound", (name,), {"bound": bound}))

    ranked = np.sort(optima.values)
    if optima.still_rising[optima.best]:
        findings.append(Finding("still_rising"))
    elif len(ranked) > 2 and ranked[-2] < optima.values[optima.best] - _SAME_MAXIMUM:
        findings.append(Finding("one_start"))
    # With noise the values are too uncertain for this.
    is_as_high = (optima.values > optima.values[optima.best] - _AS_HIGH) & (optima.spreads is None)
    outside = np.argwhere(is_as_high[:, None] & ((optima.points < ends[0]) | (optima.points > ends[1])))
    if len(outside):
        start, position = outside[0]
        findings.append(other_mode("other_maximum", priors, position, optima.best_point, optima.points[start]))

    names = [priors.names[position] for position in interior]
    scales = priors.scales_at(optima.best_point)
    covariance = (covariance / np.outer(scales, scales))[np.ix_(interior, interior)]
    # An unbounded parameter has no natural scale, so only an open interval shows that nothing is known of it.
    is_unbounded = np.array([priors[name].is_unbounded for name in names], bool)
    is_open = np.isinf(ends[:, interior])
    is_wide = (np.sqrt(np.diag(covariance)) > UNINFORMED_SD / 2) & ~is_unbounded
    is_flat = is_wide | is_open.all(0) | (is_open.any(0) & is_unbounded)
    is_flat &= _confounded_pairs(covariance).sum(1) < 2  # which has a finding of its own
    findings += check_confounding(names, covariance)
    if is_flat.any():
        findings.append(Finding("flat", tuple(name for name, flat in zip(names, is_flat) if flat)))
    return findings


def other_mode(kind: str, priors: Priors, position: int, best: np.ndarray, other: np.ndarray) -> Finding:
    """Return a finding that gives the values of the parameter at one `position` at two points."""
    name = priors.names[position]
    return Finding(
        kind, (name,), {"best": float(priors.constrain(best)[name]), "other": float(priors.constrain(other)[name])}
    )


def check_confounding(names: list[str], covariance: np.ndarray) -> list[Finding]:
    """Find groups of parameters of which the data fix only a combination."""
    groups = {tuple(np.flatnonzero(row)) for row in _confounded_pairs(covariance) if row.sum() > 1}
    return [Finding("confounded", tuple(names[position] for position in group)) for group in sorted(groups)]


def check_ridges(names: list[str], draws: np.ndarray) -> list[Finding]:
    """Find confounding among draws over (draw, parameter), by their ranks, as a ridge may be curved."""
    ranks, sds = draws.argsort(0).argsort(0), draws.std(0) + 1e-100  # the draws may all be one
    return check_confounding(names, np.atleast_2d(np.corrcoef(ranks.T)) * np.outer(sds, sds))


def _confounded_pairs(covariance: np.ndarray) -> np.ndarray:
    """Return whether each two parameters are both uncertain and highly correlated."""
    sds = np.sqrt(np.diag(covariance))
    correlated = abs(covariance / np.outer(sds, sds)) > _HIGH_CORRELATION
    return correlated & (np.minimum.outer(sds, sds) > _WIDE_SD / 2) & (np.maximum.outer(sds, sds) > _WIDE_SD)


def check_chains(names: list[str], r_hat: np.ndarray, ess: np.ndarray, divergences: int) -> list[Finding]:
    """Find chains that have not mixed, from each parameter's R-hat and effective sample size, and divergences."""
    findings = []
    r_hat, ess = np.nan_to_num(r_hat, nan=np.inf), np.nan_to_num(ess, nan=0)  # NaN means that a chain never moved
    if r_hat.max() > HIGHEST_R_HAT or ess.min() < FEWEST_EFFECTIVE_DRAWS:
        r_hat_of, ess_of = names[r_hat.argmax()], names[ess.argmin()]
        figures = {"r_hat": float(r_hat.max()), "ess": float(ess.min())}
        parameters = tuple(dict.fromkeys([r_hat_of, ess_of]))
        findings.append(Finding("unmixed", parameters, {**figures, "r_hat_of": r_hat_of, "ess_of": ess_of}))
    if divergences:
        findings.append(Finding("divergent", (), {"draws": divergences}))
    return findings


def check_slopes(posterior: Posterior, point: np.ndarray, with_prior: bool) -> list[Finding]:
    """Find the parameters by which the gradient at a point is not finite."""
    _, (gradient,) = posterior.gradient(with_prior).at(point[None])
    not_finite = tuple(name for name, slope in zip(posterior.priors, gradient) if not np.isfinite(slope))
    return [Finding("gradient_not_finite", not_finite)] if not_finite else []


def check_gradients(problem: InferenceProblem) -> list[Finding]:
    """Find what the gradients of a model without noise leave out."""
    conditions = [event.condition for event in problem.runner.equations.events if event.condition]
    if not problem.noisy and any("state" in condition.reads for condition in conditions):
        return [Finding("conditional_event")]
    return []
