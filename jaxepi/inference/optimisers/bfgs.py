"""Maximum likelihood for a model without noise, by Optimistix's BFGS on exact gradients.

BFGS is a quasi-Newton method: it learns the curvature from the gradients along its way. Each round runs it afresh from
where the last ended, since what it has learnt far from the maximum can stall it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.batches import batches, padded_rows
from jaxepi.inference.diagnostics import check_slopes
from jaxepi.inference.driver import Driver
from jaxepi.inference.extra import require
from jaxepi.inference.findings import Finding
from jaxepi.inference.optimisers.base import Optima, Optimiser
from jaxepi.inference.posterior.gradients import DifferentiablePosterior
from jaxepi.inference.posterior.posterior import Posterior

_STARTS_AT_ONCE = 8  # under one `vmap`
_TOLERANCE = 1e-7
# These three are differences of log-likelihood.
_CONTENDER = 3  # a start further below the best does not hold up the search
_CONVERGED = 1e-4  # a round that gains less is the last
_STILL_RISING = 0.01  # a last round that gains more is reported
# A search for many parameters begins on a coarse grid of times, and is then polished on the run's own.
_MANY_PARAMETERS, _COARSE_TIME_STEPS, _POLISHING_ITERATIONS = 5, 64, 30


class BfgsState(NamedTuple):
    """The best that each start has reached."""

    points: np.ndarray  # over (start, parameter), on the unconstrained scale
    fixed: np.ndarray  # which entries of the points may not move
    log_densities: np.ndarray  # the log-likelihood at each point
    gains: np.ndarray  # how much it rose in the last round


@dataclass(frozen=True, eq=False)
class Bfgs(Optimiser[BfgsState]):
    """BFGS with up to `max_iterations` in each round."""

    posterior: Posterior
    max_iterations: int = 400

    default_starts = 16
    default_iterations = 1
    candidates = 1024
    leaves_zero_likelihood = False

    @property
    def rounds(self) -> int:
        return 4

    def init(self, starts: np.ndarray, fixed: np.ndarray) -> BfgsState:
        return BfgsState(starts, fixed, np.full(len(starts), -np.inf), np.zeros(len(starts)))

    def step(self, round_number: int, units: range, state: BfgsState) -> BfgsState:
        with jax.enable_x64(True):
            run = self._compiled
        groups = [padded_rows(rows, _STARTS_AT_ONCE) for rows in batches(_STARTS_AT_ONCE, len(units))]
        ends = self._target.map_on_threads(lambda rows: run(state.points[rows], state.fixed[rows]), groups)
        points, logliks, _ = (np.concatenate(parts)[: len(units)] for parts in zip(*ends))
        improved = (logliks >= state.log_densities) & np.isfinite(points).all(1)
        return state._replace(
            points=np.where(improved[:, None], points, state.points),
            log_densities=np.where(improved, logliks, state.log_densities),
            gains=np.where(improved, logliks - np.maximum(state.log_densities, -1e300), 0),
        )

    def has_finished(self, state: BfgsState) -> bool:
        return not (state.gains > _CONVERGED)[_contenders(state.log_densities)].any()

    def optima(self, state: BfgsState) -> Optima:
        return Optima(state.points, state.log_densities, state.gains > _STILL_RISING)

    def search(self, driver: Driver, starts: np.ndarray) -> Optima:
        """Run the searches. A model with many parameters is first optimised at a coarse step size, which is quicker."""
        settings = self.posterior.problem.settings
        coarse_dt = settings.time.span / _COARSE_TIME_STEPS
        is_worthwhile = len(self.posterior.priors) >= _MANY_PARAMETERS and coarse_dt >= 4 * settings.time.dt
        if not (is_worthwhile and settings.scheme.positive):  # other schemes may be unstable at a coarse step
            return super().search(driver, starts)

        coarse_optimiser = replace(self, posterior=self.posterior.with_run(dt=coarse_dt))
        coarse = coarse_optimiser.maximise("search with a longer step", driver, starts)
        nearby = np.where(np.isfinite(coarse.values)[:, None], coarse.points, starts)
        polished = replace(self, max_iterations=_POLISHING_ITERATIONS).maximise("end of the search", driver, nearby)
        if polished.still_rising[_contenders(polished.values)].any():
            return super().search(driver, polished.points)
        return polished

    def check_gradient(self, point: np.ndarray) -> list[Finding]:
        """Find the parameters by which the gradient at a point is not finite."""
        starts = np.tile(point, (_STARTS_AT_ONCE, 1))
        with jax.enable_x64(True):  # a round from a maximum stays there, and spares compiling the gradient again
            gradients = self._compiled(starts, np.zeros(starts.shape, bool))[2]
        return check_slopes(self.posterior.priors.names, np.asarray(gradients)[0])

    @cached_property
    def _target(self) -> DifferentiablePosterior:
        return DifferentiablePosterior(self.posterior)

    @cached_property
    def _compiled(self) -> jax.stages.Compiled:
        """One round for a batch of starts, which returns their last points, log-likelihoods and gradients."""
        optimistix = require("optimistix")

        def one_round(start: jax.Array, fixed: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            def loss(point: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
                loglik = self._target.loglik(jnp.where(fixed, start, point))
                # Far from the maximum the gradient is huge, and a first step along it would leap onto a bound.
                return -jnp.arcsinh(loglik), loglik

            solver = optimistix.BFGS(_TOLERANCE, _TOLERANCE)
            solution = optimistix.minimise(
                loss, solver, start, has_aux=True, max_steps=self.max_iterations, throw=False
            )
            return jnp.where(fixed, start, solution.value), solution.aux, solution.state.f_info.grad

        shape = _STARTS_AT_ONCE, len(self.posterior.priors)
        return jax.jit(jax.vmap(one_round)).lower(np.zeros(shape), np.zeros(shape, bool)).compile()

    def __reduce__(self) -> tuple[type[Bfgs], tuple[Posterior, int]]:
        """Leave the compiled code behind, as a cluster's worker compiles its own."""
        return Bfgs, (self.posterior, self.max_iterations)


def _contenders(logliks: np.ndarray) -> np.ndarray:
    """Return which starts are near enough to the best to matter."""
    return logliks > logliks.max() - _CONTENDER
