"""Maximum likelihood for a model with noise, by iterated filtering.

This is IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015, PNAS 112:719). Each particle of a filter carries its own
parameters, which take a random walk and are resampled with it. Over repeated passes through the data the walk cools,
and this swarm of parameters gathers at the maximum. The walk is on the priors' unconstrained scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxepi.engine import Swarm, Walk
from jaxepi.inference import streams
from jaxepi.inference.filters.bootstrap import side_by_side
from jaxepi.inference.optimisers.base import Optima, Optimiser
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.model.expressions.graph import find

_FIRST_WALK_SD = 0.5  # over the whole of the first pass through the data
_COOLING = 0.08  # the last pass's standard deviation, as a share of the first's


class If2State(NamedTuple):
    """The swarm of each start."""

    swarms: np.ndarray  # over (start, particle, parameter)
    fixed: np.ndarray  # which parameters may not move, over (start, parameter)


@dataclass(frozen=True, eq=False)
class If2(Optimiser[If2State]):
    """IF2 with `iterations` passes through the data."""

    posterior: Posterior
    iterations: int

    default_starts = 6
    default_iterations = 60
    candidates = 64
    leaves_zero_likelihood = True

    @property
    def pauses(self) -> list[int]:
        return [self.iterations]

    def init(self, starts: np.ndarray, fixed: np.ndarray) -> If2State:
        return If2State(starts[:, None].repeat(self.posterior.particles, 1), fixed)

    def step(self, units: range, state: If2State, rounds: range) -> If2State:
        swarms = state.swarms.copy()
        for iteration in rounds:
            for group in side_by_side(self.posterior.problem, len(units), self.posterior.particles):
                swarms[group] = self._pass_through_data(iteration, units[group], swarms[group], state.fixed[group])
        return state._replace(swarms=swarms)

    def optima(self, state: If2State) -> Optima:
        centres = np.where(state.fixed, state.swarms[:, 0], state.swarms.mean(1))
        logliks, errors = self.posterior.logliks_and_errors(centres, streams.COMPARE_IF2_ENDS)
        spreads = np.array([np.atleast_2d(np.cov(swarm.T, ddof=0)) for swarm in state.swarms])
        return Optima(centres, logliks, np.zeros(len(centres), bool), spreads, errors)

    def for_profiles(self) -> If2:
        return replace(self, iterations=math.ceil(self.iterations / 3))

    def _pass_through_data(self, iteration: int, starts: range, swarms: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Return the swarms of these starts after one filter each."""
        problem, priors = self.posterior.problem, self.posterior.priors
        _, particles, parameters = swarms.shape
        seed = problem.seed(streams.IF2_PASSES, iteration)
        walk_sds = _FIRST_WALK_SD * _COOLING ** (iteration / max(self.iterations - 1, 1)) * ~fixed.repeat(particles, 0)

        # A parameter that only sets the initial state takes its whole walk at once. The others spread it over the rows.
        share_per_row = self._acts_throughout / np.sqrt(len(problem.data.times))
        generators = [np.random.default_rng([seed, start, 1]) for start in starts]
        noise = np.concatenate([own.standard_normal((particles, parameters), np.float32) for own in generators])
        points = swarms.reshape(-1, parameters) + walk_sds * np.where(self._acts_throughout, share_per_row, 1) * noise
        walk = Walk(self.posterior.parametrisation, Swarm(points, walk_sds * share_per_row))
        with problem.runner.start(starts, particles, seed, priors.constrain(points), walk=walk) as ensemble:
            for _ in ensemble.through_data():
                pass
            return ensemble.points().reshape(swarms.shape)

    @cached_property
    def _acts_throughout(self) -> np.ndarray:
        """Whether each parameter is read after the start of the run."""
        problem = self.posterior.problem
        equations, targets = problem.runner.equations, problem.settings.draw_targets
        read = {leaf.value for leaf in find("parameter", [*equations.dynamics, *equations.observed])}
        return np.array([targets[name].key in read for name in self.posterior.priors])
