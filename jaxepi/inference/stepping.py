"""The scheme and the step in time of a fit: the cheapest that is accurate wherever the fit goes.

A fit without noise has two. The accurate one is that of `loglik`, and serves for all that the fit reports. The cheapest
is the quickest whose log-likelihood agrees with that at the points which matter, and serves for the many gradients. It
may be `rk4`, which is never trusted by itself: it can be unstable, or overdraw a compartment, at any step.

A point has the unconstrained value of each fitted parameter along its last axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxepi.errors import quietly
from jaxepi.inference import streams
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.time_step import CLOSE, Tolerance, step_for_loglik

ROUGH = Tolerance(0.5, share_of_deficit=0.1, share_of_value=0.01)  # for the starts of a search
OUTSKIRTS = CLOSE._replace(share_of_deficit=0.25)  # for points that may lie beyond the posterior

_STEPS_BETWEEN_ROWS = sorted({factor << power for factor in (1, 3) for power in range(21)})  # 1, 2, 3, 4, 6, 8, 12, ...
_FEWEST_STEPS = 16  # in the whole run
_COST_OF_RK4 = 0.45  # of one of its steps, as a share of one of the default scheme's
_DRAWS_TO_CHECK = 128
# The outermost draws are also moved out by these factors, to see that no unstable step fences them in. A step is chosen
# with a wider margin than it is checked with, as later draws reach further.
_BEYOND_TO_CHOOSE, _BEYOND_TO_CHECK = 2.0, 1.3
_LARGEST_ERROR = 0.1  # of the log-likelihood at the final draws


@dataclass(frozen=True, eq=False)
class Stepping:
    """A fit's posterior at each of its two steps.

    Attributes:
        accurate: The posterior with the run's scheme, and a step as short as `loglik` would make it.
        cheapest: The quickest that agrees with it.
        is_ours: Whether the step is the fit's to choose. Otherwise the two are the same.
        findings: The reasons to doubt even the accurate step.
        may_change_scheme: Whether the cheapest may be `rk4`, if the user has named no scheme.
    """

    accurate: Posterior
    cheapest: Posterior
    is_ours: bool
    findings: tuple[Finding, ...] = ()
    may_change_scheme: bool = True

    @classmethod
    def from_posterior(cls, posterior: Posterior) -> Stepping:
        """Return the step that a fit begins with, before it has been checked against the likelihood."""
        problem = posterior.problem
        if "dt" in problem.model.run or problem.settings.scheme.event_driven:
            return cls(posterior, posterior, is_ours=False)
        with quietly():  # it is checked again at the maximum, where it matters
            dt = problem.step_at({}) if problem.noisy else posterior.dt
        posterior = posterior.with_run(dt=dt, check_step=False)
        return cls(posterior, posterior, is_ours=True)

    @property
    def is_checked(self) -> bool:
        """Whether the step is the fit's to choose, or the user has asked for it to be checked."""
        return self.is_ours or bool(self.accurate.problem.model.run.get("check_step"))

    @cached_property
    def coarser(self) -> tuple[Posterior, ...]:
        """The cheapest, unless it is the accurate one; and then its scheme at the accurate step, if that is another."""
        if self.cheapest is self.accurate:
            return ()
        if self.cheapest.problem.model.run.get("scheme") == self.accurate.problem.model.run.get("scheme"):
            return (self.cheapest,)
        return self.cheapest, self.cheapest.with_run(dt=self.accurate.dt)

    def checked_as_by_simulate(self, point: np.ndarray) -> Stepping:
        """Return the steps once the accurate one is good for the observations' arguments at a point."""
        posterior = self.accurate
        dt = posterior.problem.step_at(posterior.priors.constrain(point), posterior.dt, keep=not self.is_ours)
        return replace(self, accurate=posterior.with_run(dt=dt)) if dt < posterior.dt else self

    def at(self, points: np.ndarray, tolerance: Tolerance = CLOSE) -> Stepping:
        """Return the steps for these points. The accurate one can only get shorter."""
        accurate = self.accurate
        values = accurate.priors.constrain(points)
        dt, truth, findings = step_for_loglik(accurate.problem, accurate.particles, values, self.is_ours, tolerance)
        if dt < accurate.dt:
            accurate = accurate.with_run(dt=dt)
        stepping = replace(self, accurate=accurate, cheapest=accurate, findings=tuple(findings))
        if self.is_ours and not accurate.problem.noisy and accurate.problem.settings.time.span:
            return replace(stepping, cheapest=stepping._cheapest_at(points, truth, tolerance))
        return stepping

    def across(self, draws: np.ndarray) -> Stepping:
        """Return the steps for the region that some draws cover, if the step is checked at all."""
        return self.at(*_spread_over(draws, _BEYOND_TO_CHOOSE)) if self.is_checked else self

    def error_across(self, draws: np.ndarray) -> float:
        """Return the largest error of the cheapest step where it matters to these draws, or 0 if it is small."""
        if not self.is_ours or self.findings:
            return 0.0
        points, tolerance = _spread_over(draws, _BEYOND_TO_CHECK)
        truth = _logliks(self.accurate.with_run(dt=self.accurate.dt / 2), points)
        errors = tolerance._replace(change=_LARGEST_ERROR).excesses(_logliks(self.cheapest, points), truth)
        return float(errors.max(initial=0))

    def _cheapest_at(self, points: np.ndarray, truth: np.ndarray, tolerance: Tolerance) -> Posterior:
        """Return the first posterior, in order of cost, whose log-likelihoods at the points are near the `truth`."""
        accurate, problem = self.accurate, self.accurate.problem
        gap, span = problem.usual_gap, problem.settings.time.span
        steps = [gap / count for count in _STEPS_BETWEEN_ROWS if span * count / gap >= _FEWEST_STEPS]
        choices: list[tuple[float, dict[str, object]]] = [(1 / dt, {"dt": dt}) for dt in steps]
        if self.may_change_scheme and "scheme" not in problem.model.run:
            choices += [(_COST_OF_RK4 / dt, {"dt": dt, "scheme": "rk4"}) for dt in steps]
        for cost, run in sorted(choices, key=lambda choice: choice[0]):
            if cost >= 1 / accurate.dt:
                break
            candidate = accurate.with_run(**run)
            if not len(tolerance.excesses(_logliks(candidate, points), truth)):
                return candidate
        return accurate


def _spread_over(draws: np.ndarray, reach: float) -> tuple[np.ndarray, Tolerance]:
    """Return the points at which to check a step for some draws, and the tolerance at each."""
    points = draws.reshape(-1, draws.shape[-1])
    typical = points[np.linspace(0, len(points) - 1, _DRAWS_TO_CHECK).astype(int)]
    centre, outermost = np.median(points, 0), points[np.append(points.argmin(0), points.argmax(0))]
    beyond = centre + reach * (outermost - centre)
    shares = np.repeat([CLOSE.share_of_deficit, OUTSKIRTS.share_of_deficit], [len(typical), len(beyond)])
    return np.vstack([typical, beyond]), CLOSE._replace(share_of_deficit=shares)


def _logliks(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    return posterior.filter(points, streams.STEP_CHECK).logliks
