"""The 95% intervals of a maximum-likelihood estimate, each checked against the likelihood at its ends.

At the end of a 95% interval, the profile log-likelihood lies 1.92 below its maximum. The square root of twice that
drop, called the root here, is then 1.96. Where the likelihood is close to normal, the root grows in proportion to the
distance from the estimate, and the curvature alone gives the ends. Where the check finds otherwise, the ends are sought
on the profile itself (Venzon and Moolgavkar 1988, Applied Statistics 37:87). All is on the unconstrained scale.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxepi.inference import streams
from jaxepi.inference.driver import Driver
from jaxepi.inference.findings import Finding
from jaxepi.inference.maximum import Maximum
from jaxepi.inference.optimisers.base import Optima
from jaxepi.inference.optimisers.bfgs import Bfgs
from jaxepi.inference.optimisers.if2 import If2
from jaxepi.inference.posterior.posterior import Posterior

ROOT_AT_AN_END = 1.959964
_CURVATURE_WILL_DO = 0.15  # if the roots at its ends are this near; each tail then holds between 1.7% and 3.5%
_FOUND = 0.02  # an end on the profile is found once its root is this near
_MOST_TRIES, _MOST_TRIES_WITH_NOISE = 20, 5  # for each end
_LARGEST_GROWTH = 4  # of the distance, from one try to the next
_FURTHEST = 15.0  # on a logarithmic or logit scale; an interval that is still open there reaches the bound
_FURTHEST_IF_UNBOUNDED = 1000.0  # in large changes of the parameter
_WELL_INSIDE = 2.0  # on the unconstrained scale
_CLEARLY_HIGHER = 0.05  # than the estimate's exact log-likelihood
_NOISY_LOGLIK = 1.0  # a standard error of the drop that leaves an end unchecked


class Intervals(NamedTuple):
    """The intervals of all the parameters.

    Attributes:
        ends: The lower and the upper ends, over (side, parameter). One is infinite if the data set no limit there.
        from_profile: Whether each parameter's ends were sought on its profile.
        findings: The reasons to doubt them.
        higher: A point above the estimate, if the profile met one.
    """

    ends: np.ndarray
    from_profile: np.ndarray
    findings: list[Finding]
    higher: Optima | None = None


@dataclass
class _End:
    """The search for one end of one interval.

    Attributes:
        parameter: The position of the parameter.
        direction: How all the parameters move as it moves by 1 towards this end, if the likelihood is normal.
        distance: How far from the estimate to try next, or the answer once the search is over.
        furthest: The distance at which the interval counts as open.
        inside: The furthest try that lies within the interval: its distance, its root and its point.
        outside: The nearest try that lies beyond it: its distance and its root.
    """

    parameter: int
    direction: np.ndarray
    distance: float
    furthest: float
    inside: tuple[float, float, np.ndarray]
    outside: tuple[float, float] = (np.inf, np.inf)
    is_over: bool = field(default=False, init=False)

    def starts(self, estimate: np.ndarray) -> np.ndarray:
        """Return guesses at the highest point at the next distance: on two straight lines, and beside the last."""
        distance, _, point = self.inside
        onwards = (point - estimate) / distance if distance else self.direction
        beside = point.copy()
        beside[self.parameter] += self.direction[self.parameter] * (self.distance - distance)
        return np.array([estimate + self.distance * self.direction, estimate + self.distance * onwards, beside])

    def record(self, root: float, point: np.ndarray, tolerance: float) -> None:
        """Take in the root at the present distance, and choose the next."""
        if abs(root - ROOT_AT_AN_END) <= tolerance:
            near, near_root, _ = self.inside
            if root - near_root > tolerance:  # else the line between the two is too uncertain to follow
                self.distance = near + (self.distance - near) * (ROOT_AT_AN_END - near_root) / (root - near_root)
            self.is_over = True
            return
        if root < ROOT_AT_AN_END:
            self.inside = self.distance, root, point
        else:
            self.outside = self.distance, root
        (near, near_root, _), (far, far_root) = self.inside, self.outside
        if far < np.inf:
            share = (ROOT_AT_AN_END - near_root) / (far_root - near_root)
            self.distance = near + (far - near) * float(np.clip(share, 0.15, 0.85))
            self.is_over = far - near < 1e-3 * far  # the profile jumps here
        elif near >= self.furthest:
            self.distance, self.is_over = np.inf, True
        else:
            growth = min(1.1 * ROOT_AT_AN_END / max(near_root, 1e-9), _LARGEST_GROWTH)
            self.distance = min(near * growth, self.furthest)


def checked_intervals(
    optimiser: Bfgs | If2, driver: Driver, maximum: Maximum, stage: str, stop_if_higher: bool
) -> Intervals:
    """Return the intervals around a maximum, or with `stop_if_higher` give up on meeting a point above it.

    The checkpoint knows their searches by names that begin with `stage`.
    """
    posterior, estimate = optimiser.posterior, maximum.optima.best_point
    names, noisy = posterior.priors.names, posterior.problem.noisy
    ends = _first_guesses(posterior, estimate, maximum.covariance)
    by_curvature = np.array([end.distance for end in ends]).reshape(2, -1)
    profile = _Profile(optimiser, driver, estimate)

    roots, points, tolerances = profile.roots(ends, f"{stage} 1", by_searching=not noisy)
    from_profile = (abs(roots - ROOT_AT_AN_END) > _CURVATURE_WILL_DO + tolerances).reshape(2, -1).any(0)
    sought = [end for end in ends if from_profile[end.parameter]]
    if not noisy:  # with noise those roots were of straight lines, and are only bounds on the profile's
        for end, root, point in zip(ends, roots, points):
            end.record(root, point, _FOUND)
    for attempt in range(_MOST_TRIES_WITH_NOISE if noisy else _MOST_TRIES):
        sought = [end for end in sought if not end.is_over]
        if not sought or (profile.higher and stop_if_higher):
            break
        for end, root, point, tolerance in zip(sought, *profile.roots(sought, f"{stage} {attempt + 2}")):
            end.record(root, point, _FOUND + min(tolerance, 0.5))

    distances = np.where(from_profile, np.array([end.distance for end in ends]).reshape(2, -1), by_curvature)
    unsettled = {end.parameter for end in sought if not end.is_over and end.outside[0] == np.inf}
    findings = [Finding("unchecked_interval", tuple(names[k] for k in sorted(unsettled)))] if unsettled else []
    if profile.error > _NOISY_LOGLIK:
        findings.append(Finding("noisy_likelihood", (), {"sem": profile.error}))
    return Intervals(estimate + [[-1], [1]] * distances, from_profile, findings, profile.higher)


def _first_guesses(posterior: Posterior, estimate: np.ndarray, covariance: np.ndarray) -> list[_End]:
    """Return the lower ends and then the upper ends that the curvature gives."""
    scales, ends = posterior.priors.scales_at(estimate), []
    for side in (-1, 1):
        for k, prior in enumerate(posterior.priors.values()):
            distance = ROOT_AT_AN_END * float(np.sqrt(covariance[k, k]))
            furthest = _FURTHEST_IF_UNBOUNDED * scales[k] if prior.is_unbounded else _FURTHEST - side * estimate[k]
            direction = side * covariance[k] / covariance[k, k]
            ends.append(_End(k, direction, distance, max(furthest, distance), (0.0, 0.0, estimate)))
    return ends


class _Profile:
    """The profile likelihood around an estimate.

    Attributes:
        higher: The highest point that it has met, if that is clearly above the estimate.
        error: The standard error of a typical drop, in its first tries. It is 0 without noise.
    """

    def __init__(self, optimiser: Bfgs | If2, driver: Driver, estimate: np.ndarray) -> None:
        self._optimiser, self._driver, self._estimate = optimiser, driver, estimate
        self._batches = 0
        self._top, self._top_error = (own.item() for own in self._logliks(estimate[None], effort=4))
        self.higher: Optima | None = None
        self.error = 0.0

    def roots(
        self, ends: list[_End], stage: str, by_searching: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the root at each end's next distance, the point that has it, and two standard errors of the root.

        Unless `by_searching`, the other parameters are not optimised, and only follow a straight line.
        """
        guesses = np.array([end.starts(self._estimate) for end in ends])
        points = guesses[:, 0]
        if by_searching and len(self._estimate) > 1:
            points, values, errors = self._searched(ends, self._likeliest(guesses), stage)
        else:
            values, errors = self._logliks(points)

        errors = np.hypot(np.nan_to_num(errors), self._top_error)
        self.error = self.error or float(np.median(errors))
        best = int(values.argmax())
        if values[best] > self._top + _CLEARLY_HIGHER + (0.5 + 3 * errors[best] if errors[best] else 0):
            self.higher = Optima(points[best : best + 1], values[best : best + 1], np.zeros(1, bool))
        return np.sqrt(2 * np.maximum(self._top - values, 0)), points, 2 * errors / ROOT_AT_AN_END

    def _searched(self, ends: list[_End], starts: np.ndarray, stage: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the highest point that each end's parameter allows, with its log-likelihood and standard error."""
        fixed = np.eye(len(self._estimate), dtype=bool)[[end.parameter for end in ends]]
        copies = 1
        if not self._optimiser.posterior.problem.noisy:
            # Close to a bound the gradient vanishes, so a parameter that has gone there needs a start further in.
            further_in = np.where(fixed, starts, starts.clip(-_WELL_INSIDE, _WELL_INSIDE))
            starts, fixed, copies = np.vstack([starts, further_in]), np.vstack([fixed, fixed]), 2
        found = self._optimiser.for_profiles().maximise(stage, self._driver, starts, fixed)
        best = found.values.reshape(copies, -1).argmax(0) * len(ends) + np.arange(len(ends))
        return found.points[best], found.values[best], np.broadcast_to(found.errors, len(starts))[best]

    def _likeliest(self, guesses: np.ndarray) -> np.ndarray:
        """Return the best of each end's guesses, which are over (end, guess, parameter). One filter judges each."""
        self._batches += 1
        results = self._optimiser.posterior.filter(
            guesses.reshape(-1, guesses.shape[2]), streams.profile(self._batches)
        )
        return guesses[np.arange(len(guesses)), results.logliks.reshape(guesses.shape[:2]).argmax(1)]

    def _logliks(self, points: np.ndarray, effort: int = 1) -> tuple[np.ndarray, np.ndarray]:
        self._batches += 1
        return self._optimiser.posterior.logliks_and_errors(points, streams.profile(self._batches), effort)
