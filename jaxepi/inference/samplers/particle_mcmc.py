"""The posterior of a model with noise, by particle marginal Metropolis–Hastings.

This is a random walk that accepts or rejects on a particle filter's estimate of the likelihood. The estimate is
unbiased, so the chain's limit is the exact posterior (Andrieu, Doucet and Holenstein 2010, Journal of the Royal
Statistical Society B 72:269). During the warm-up each chain learns the shape and the scale of its own proposal. The
walk is on the priors' unconstrained scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxepi.inference import streams
from jaxepi.inference.filters.bootstrap import run_filters
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.samplers.base import NormalApproximation, Sampler

_MOVES_PER_ROUND = 50
_TARGET_ACCEPTANCE = 0.15  # lower than for an exact likelihood
_ADAPTATION_DELAY = 25  # in moves; it damps the first changes of the scale
_LOG_SCALES = -2.5, 1  # a noisy likelihood is often rejected at any scale, which must not shrink the scale to nothing
_DRAWS_PER_PARAMETER = 50  # that count as much as the covariance so far


class ParticleMcmcState(NamedTuple):
    """The position, the proposal and the draws of each chain."""

    points: np.ndarray  # over (chain, parameter)
    log_densities: np.ndarray  # of the posterior, as estimated when each point was accepted
    log_scales: np.ndarray  # of the factor on each proposal's standard deviations
    covariances: np.ndarray  # of the proposals, before that factor
    draws: np.ndarray  # over (chain, move, parameter), including the warm-up


@dataclass(frozen=True, eq=False)
class ParticleMcmc(Sampler[ParticleMcmcState]):
    """Chains whose first proposals have the covariance of `approximation`."""

    posterior: Posterior
    approximation: NormalApproximation
    warmup: int
    draws: int
    most_lengths: int = 1

    name = "particle MCMC"
    default_draws = 2000
    default_warmup = 500
    default_lengths = 8

    @property
    def rounds(self) -> int:
        return math.ceil((self.warmup + self.most_lengths * self.draws) / _MOVES_PER_ROUND)

    def init(self, starts: np.ndarray) -> ParticleMcmcState:
        chains, size = starts.shape
        return ParticleMcmcState(
            points=self.approximation.points_at(starts),
            log_densities=np.full(chains, -np.inf),
            log_scales=np.full(chains, np.log(2.4 / np.sqrt(size))),  # the best for a normal posterior
            covariances=self.approximation.covariance[None].repeat(chains, 0),
            draws=np.zeros((chains, 0, size)),
        )

    def step(self, round_number: int, units: range, state: ParticleMcmcState) -> ParticleMcmcState:
        problem = self.posterior.problem
        points, log_densities, log_scales = state.points.copy(), state.log_densities.copy(), state.log_scales
        roots = np.linalg.cholesky(state.covariances)
        generators = [
            np.random.default_rng(problem.seed(streams.MCMC_PROPOSALS, chain, round_number)) for chain in units
        ]
        visited = []
        for move in range(round_number * _MOVES_PER_ROUND, (round_number + 1) * _MOVES_PER_ROUND):
            steps = np.array(
                [root @ generator.standard_normal(len(root)) for root, generator in zip(roots, generators)]
            )
            # The first move stays where it is, to estimate the density there.
            proposals = points + np.exp(log_scales)[:, None] * steps if move else points
            proposed = self._estimate_log_densities(proposals, units, move)
            log_ratios = np.subtract(
                proposed, log_densities, out=np.full(len(units), -np.inf), where=proposed > -np.inf
            )
            acceptance = np.exp(np.minimum(log_ratios, 0))
            accepted = np.array([generator.random() for generator in generators]) < acceptance
            points[accepted], log_densities[accepted] = proposals[accepted], proposed[accepted]
            if move < self.warmup:
                log_scales = log_scales + (acceptance - _TARGET_ACCEPTANCE) / np.sqrt(move + _ADAPTATION_DELAY)
            log_scales = log_scales.clip(*_LOG_SCALES)
            visited.append(points.copy())

        draws = np.concatenate([state.draws, np.stack(visited, 1)], 1)
        covariances = _adapted(state.covariances, draws) if draws.shape[1] <= self.warmup else state.covariances
        return ParticleMcmcState(points, log_densities, log_scales, covariances, draws)

    def kept_draws(self, state: ParticleMcmcState) -> np.ndarray:
        return state.draws[:, self.warmup :]

    def _estimate_log_densities(self, points: np.ndarray, chains: range, move: int) -> np.ndarray:
        """Return the posterior's log density at each chain's point, from one filter."""
        problem, priors = self.posterior.problem, self.posterior.priors
        seed = problem.seed(streams.MCMC_FILTERS, move)
        results = run_filters(problem, self.posterior.particles, seed, chains, priors.constrain(points))
        return results.logliks + priors.log_density(points)


def _adapted(covariances: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return each chain's covariance, moved towards that of the later half of its draws."""
    recent = draws[:, draws.shape[1] // 2 :]
    _, count, parameters = recent.shape
    weight = count / (count + _DRAWS_PER_PARAMETER * parameters)
    return (1 - weight) * covariances + weight * np.array([np.atleast_2d(np.cov(own.T)) for own in recent])
