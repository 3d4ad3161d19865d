"""The maximum of the likelihood or of the posterior of a model without noise, by BFGS on exact gradients.

Each round runs it afresh from where the last ended, since what it has learnt far from the maximum can stall it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine import RunLoop
from jaxepi.inference import streams
from jaxepi.inference.optimisers.base import Optima, Optimiser
from jaxepi.inference.optimisers.bfgs_loop import TRIES_PER_CALL, Ascent, ascend
from jaxepi.inference.posterior.posterior import Posterior

_MOST_TRIES = 1000  # in one round
_STEPS_FROM_A_WALL = 5  # a search that met values which are not finite so shortly before its end was stopped by them
# These are differences of log-likelihood.
_TOLERANCE, _TOLERANCE_FOR_PROFILES = 1e-9, 1e-6  # a step that gains less is idle
_CONTENDER = 3  # a start further below the best does not hold up the search
_CONVERGED = 1e-4  # a round that gains less is the last
_STILL_RISING = 0.01  # a last round that gains more is reported
_COARSE_ERROR, _COARSE_SHARE = 0.1, 0.05  # the error that a coarse step may have, and as a share of a start's deficit


class BfgsState(NamedTuple):
    """The best that each start has reached."""

    points: np.ndarray  # over (start, parameter), on the unconstrained scale
    fixed: np.ndarray  # which entries of the points may not move
    log_densities: np.ndarray  # at each point
    gains: np.ndarray  # how much it rose in the last round


@dataclass(frozen=True, eq=False)
class Bfgs(Optimiser[BfgsState]):
    """BFGS from several starts.

    Attributes:
        posterior: What is maximised: its likelihood, or `with_prior` its density.
        coarse: The same with cheaper schemes or steps, the cheapest first. A start goes on with the next, and at last
            with `posterior` itself, only if one turns out to be inaccurate where it ends.
        highest: The log density of the maximum, if it is known. A start that ends far below it needs less accuracy.
    """

    posterior: Posterior
    with_prior: bool = False
    coarse: tuple[Posterior, ...] = ()
    highest: float = -np.inf
    tolerance: float = _TOLERANCE

    default_starts = 16
    default_iterations = 1
    candidates = 1024
    leaves_zero_likelihood = False

    @property
    def pauses(self) -> list[int]:
        return [1, 2, 3, 4]

    def init(self, starts: np.ndarray, fixed: np.ndarray) -> BfgsState:
        return BfgsState(starts, fixed, np.full(len(starts), -np.inf), np.zeros(len(starts)))

    def step(self, units: range, state: BfgsState, rounds: range) -> BfgsState:
        points, values, gains = state.points.copy(), state.log_densities.copy(), np.zeros(len(units))
        moving = np.flatnonzero(state.gains > _CONVERGED if rounds.start else np.ones(len(units)))
        if len(moving):
            ends, end_values = self._round(points[moving], state.fixed[moving])
            is_higher = end_values >= values[moving]
            improved = moving[is_higher]
            gains[improved] = end_values[is_higher] - np.maximum(values[improved], -1e300)
            points[improved], values[improved] = ends[is_higher], end_values[is_higher]
        return BfgsState(points, state.fixed, values, gains)

    def has_finished(self, state: BfgsState) -> bool:
        is_contender = (state.log_densities > state.log_densities.max() - _CONTENDER) | state.fixed.any(1)
        return not (state.gains > _CONVERGED)[is_contender].any()

    def optima(self, state: BfgsState) -> Optima:
        return Optima(state.points, state.log_densities, state.gains > _STILL_RISING)

    def for_profiles(self) -> Bfgs:
        return replace(self, tolerance=_TOLERANCE_FOR_PROFILES)

    def _round(self, starts: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where each start ends, and the log density there."""
        points, values, left = starts.copy(), np.full(len(starts), -np.inf), np.arange(len(starts))
        for coarse in self.coarse:
            ends, coarse_values, met_a_wall = self._ascend(coarse, points[left], fixed[left])
            both = self.posterior.log_densities(np.vstack([points[left], ends]), streams.STEP_CHECK, self.with_prior)
            before, after = both.reshape(2, -1)
            with np.errstate(invalid="ignore"):
                allowed = _COARSE_ERROR + _COARSE_SHARE * np.maximum(self.highest - after, 0)
                is_accurate = np.isfinite(after) & (abs(after - coarse_values) <= allowed) & ~met_a_wall
            has_moved = is_accurate | (after > before)  # an inaccurate step may have led a start astray
            points[left[has_moved]], values[left[has_moved]] = ends[has_moved], after[has_moved]
            left = left[~is_accurate]
            if not len(left):
                return points, values
        points[left], values[left], _ = self._ascend(self.posterior, points[left], fixed[left])
        return points, values

    def _ascend(
        self, posterior: Posterior, starts: np.ndarray, fixed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return where each start ends, the log density there, and whether values that are not finite stopped it."""

        def from_start(run: RunLoop, number: int) -> tuple[np.ndarray, float, bool]:
            ascent = Ascent.from_start(starts[number])
            for _ in range(_MOST_TRIES // TRIES_PER_CALL):
                ascent = run(ascend, ascent, fixed[number], np.float64(self.tolerance))
                if ascent.has_ended:
                    break
            return ascent.point, ascent.value, ascent.steps_since_not_finite < _STEPS_FROM_A_WALL

        points, values, met_a_wall = zip(*posterior.gradient(self.with_prior).map(from_start, range(len(starts))))
        return np.array(points), np.array(values), np.array(met_a_wall)
