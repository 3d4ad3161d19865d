"""The scheme and the step in time of a fit: the cheapest that is accurate wherever the fit goes.

A fit without noise has two steps. The accurate one is that of `loglik`, and serves for all that the fit reports. The
cheapest is the longest whose log-likelihood agrees with that at the points which matter, and serves for the many
gradients. A point has the unconstrained value of each fitted parameter along its last axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxepi.errors import quietly
from jaxepi.inference import streams
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.time_step import CLOSE, Tolerance, step_for_loglik
from jaxepi.model.expressions.factors import vanishes

_FEWEST_STEPS = 16
_MANY_STEPS = 512  # if `rk4` needs more, and more than a few for each row, the model may be stiff
_FEW_STEPS_PER_ROW = 4
_COST_OF_THE_DEFAULT = 2  # of one of its steps, in those of `rk4`
_DRAWS_TO_CHECK = 128
_BEYOND = 1.3  # the outermost draws are also moved out by this factor, to see that no unstable step has fenced them in

ROUGH = Tolerance(0.5, share_of_deficit=0.1, share_of_value=0.01)  # for the starts of a search
OUTSKIRTS = CLOSE._replace(share_of_deficit=0.25)  # for points that lie beyond the posterior
_LARGEST_ERROR = 0.1  # of the log-likelihood at the final draws


@dataclass(frozen=True, eq=False)
class Stepping:
    """A fit's posterior at each of its steps.

    Attributes:
        schemes: The posterior under each scheme that may be chosen, the likeliest first, at the step that the checks
            begin from. It is empty if the step is not the fit's to choose.
        accurate: The posterior whose step is as short as `loglik` would make it.
        cheapest: The one with the longest step that agrees with it.
        findings: The reasons to doubt even the accurate step.
    """

    schemes: tuple[Posterior, ...]
    accurate: Posterior
    cheapest: Posterior
    findings: tuple[Finding, ...] = ()

    @classmethod
    def from_posterior(cls, posterior: Posterior) -> Stepping:
        """Return the choices that the user has left open, before any has been checked against the likelihood."""
        problem = posterior.problem
        if "dt" in problem.model.run or problem.settings.scheme.event_driven:
            return cls((), posterior, posterior)
        if problem.noisy:
            with quietly():  # it is checked again at the maximum, where it matters
                schemes: tuple[Posterior, ...] = (replace(posterior, problem=problem.with_checked_step({})),)
        else:
            schemes = (posterior.with_run(dt=problem.settings.time.dt, check_step=False),)
            if "scheme" not in problem.model.run and _stays_positive_by_itself(posterior):
                schemes = (schemes[0].with_run(scheme="rk4"), *schemes)
        return cls(schemes, schemes[0], schemes[0])

    @property
    def is_checked(self) -> bool:
        """Whether the step is the fit's to choose, or the user has asked for it to be checked."""
        return bool(self.schemes or self.accurate.problem.model.run.get("check_step"))

    def logliks(self, points: np.ndarray, stream: streams.SeedStream) -> np.ndarray:
        """Return the log-likelihood at points that may lie anywhere, from the first scheme that does not fail there."""
        logliks = self.accurate.filter(points, stream).logliks
        if len(self.schemes) > 1 and np.isinf(logliks).any():
            return np.where(np.isinf(logliks), self.schemes[-1].filter(points, stream).logliks, logliks)
        return logliks

    def at(self, points: np.ndarray, tolerance: Tolerance = CLOSE) -> Stepping:
        """Return the steps for these points, of which the first is the most important."""
        if not self.schemes:
            return self._only_checked(points) if self.is_checked and tolerance is not ROUGH else self
        first, logliks = self._under(self.schemes[0], points, tolerance)
        is_cheap = _steps(first.cheapest) <= max(
            _MANY_STEPS, _FEW_STEPS_PER_ROW * len(first.accurate.problem.data.times)
        )
        if len(self.schemes) == 1 or (is_cheap and np.isfinite(logliks).all() and not first.findings):
            return first
        default, its_logliks = self._under(self.schemes[1], points, tolerance)
        has_failed = (np.isinf(logliks) & np.isfinite(its_logliks)).any() or len(first.findings) > len(default.findings)
        is_dearer = not default.findings and _steps(first.cheapest) > _COST_OF_THE_DEFAULT * _steps(default.cheapest)
        return default if has_failed or is_dearer else first

    def across(self, draws: np.ndarray) -> Stepping:
        """Return the steps for the region that some draws cover."""
        return self.at(*_spread_over(draws)) if self.is_checked else self

    def error_across(self, draws: np.ndarray) -> float:
        """Return the largest error of the cheapest step where it matters to these draws, or 0 if it is small."""
        if not self.schemes or self.findings:
            return 0.0
        points, tolerance = _spread_over(draws)
        tolerance = tolerance._replace(change=_LARGEST_ERROR)
        halved = self.accurate.with_run(dt=min(_dt(self.accurate), _dt(self.cheapest) / 2))
        truth = replace(self, accurate=halved).logliks(points, streams.STEP_CHECK)
        return float(tolerance.excesses(self.cheapest.filter(points, streams.STEP_CHECK).logliks, truth).max(initial=0))

    def _under(self, posterior: Posterior, points: np.ndarray, tolerance: Tolerance) -> tuple[Stepping, np.ndarray]:
        """Return the steps under one scheme, and the accurate log-likelihood at each point."""
        problem, values = posterior.problem, posterior.priors.constrain(points)
        if tolerance is not ROUGH and (problem.noisy or (problem.settings.scheme.order or 0) < 4):
            # The fitted model is also simulated, which a step that is good for a weak likelihood might not allow.
            problem = problem.with_run(
                dt=min(problem.step_at(posterior.priors.constrain(points[0]), _dt(posterior)), _dt(posterior))
            )
        checked = step_for_loglik(problem, posterior.particles, values, True, tolerance)
        accurate = posterior if checked.dt == _dt(posterior) else posterior.with_run(dt=checked.dt)
        cheapest = accurate
        if not (problem.noisy or checked.findings):
            cheapest = _with_longest_step(accurate, points, checked.logliks, tolerance)
        return Stepping(self.schemes, accurate, cheapest, tuple(checked.findings)), checked.logliks

    def _only_checked(self, points: np.ndarray) -> Stepping:
        """Return the user's step, with the findings of any check that the user has asked for."""
        problem, priors = self.accurate.problem, self.accurate.priors
        if not self.findings:
            problem.step_at(priors.constrain(points[0]), _dt(self.accurate), keep=True)  # which warns by itself
        checked = step_for_loglik(problem, self.accurate.particles, priors.constrain(points), may_shorten=False)
        return replace(self, findings=tuple(checked.findings) or self.findings)


def _stays_positive_by_itself(posterior: Posterior) -> bool:
    """Return whether every flow stops when its source is empty.

    Otherwise the default scheme stops it there and `rk4` does not, so that the two would fit different models.
    """
    equations = posterior.problem.runner.equations
    for flow, may_reverse in zip(equations.flows, equations.reversible):
        compartments = [
            (at, amount) for at, amount in flow.change if at < len(equations.names) and at not in equations.signed
        ]
        if may_reverse and flow.opposing_rates():
            continue
        if not all(vanishes(flow.rate, [at]) for at, amount in compartments if amount < 0):
            return False
    return True


def _with_longest_step(accurate: Posterior, points: np.ndarray, truth: np.ndarray, tolerance: Tolerance) -> Posterior:
    """Return the posterior with the fewest steps between two rows, of 1, 2, 3, 4, 6, 8, 12, ..., that will do."""
    time = accurate.problem.settings.time
    if not time.span:
        return accurate
    gap = accurate.problem.usual_gap
    for steps in sorted({factor << power for factor in (1, 3) for power in range(21)}):
        dt = gap / steps
        if dt <= 1.5 * time.dt:  # the gain would be small
            break
        if time.span / dt >= _FEWEST_STEPS:
            coarse = accurate.with_run(dt=dt)
            if not len(tolerance.excesses(coarse.filter(points, streams.STEP_CHECK).logliks, truth)):
                return coarse
    return accurate


def _spread_over(draws: np.ndarray) -> tuple[np.ndarray, Tolerance]:
    """Return the points at which to check a step for some draws, and the tolerance at each."""
    points = draws.reshape(-1, draws.shape[-1])
    typical = points[np.linspace(len(points) - 1, 0, _DRAWS_TO_CHECK).astype(int)]
    centre, outermost = np.median(points, 0), points[np.append(points.argmin(0), points.argmax(0))]
    beyond = centre + _BEYOND * (outermost - centre)
    shares = np.repeat([CLOSE.share_of_deficit, OUTSKIRTS.share_of_deficit], [len(typical), len(beyond)])
    return np.vstack([typical, beyond]), CLOSE._replace(share_of_deficit=shares)


def _dt(posterior: Posterior) -> float:
    return posterior.problem.settings.time.dt


def _steps(posterior: Posterior) -> float:
    return posterior.problem.settings.time.span / _dt(posterior)
