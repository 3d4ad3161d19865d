"""The posterior of a model with noise, by particle marginal Metropolis–Hastings.

This is a random walk that accepts or rejects on a particle filter's estimate of the likelihood. The estimate is
unbiased, so the chain's limit is the exact posterior (Andrieu, Doucet and Holenstein 2010, Journal of the Royal
Statistical Society B 72:269). During the warm-up each chain learns the shape and the scale of its own proposal. The
walk is on the priors' unconstrained scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxepi.inference import streams
from jaxepi.inference.filters.bootstrap import run_filters
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.samplers.base import Sampler

_MOVES_PER_BLOCK = 50  # that draw their random numbers together; in the warm-up, each block ends with a new covariance
_ADAPTATION_DELAY = 25  # in moves; it damps the first changes of the scale
_LOG_SCALES = -2.5, 1  # a noisy likelihood is often rejected at any scale, which must not shrink the scale to nothing
_STATISTICS = ("lp", "acceptance_rate")  # ArviZ's names
_DRAWS_PER_PARAMETER = 50  # that count as much as the covariance so far


class ParticleMcmcState(NamedTuple):
    """The position, the proposal and the draws of each chain."""

    points: np.ndarray  # over (chain, parameter)
    log_densities: np.ndarray  # of the posterior, as estimated when each point was accepted
    log_scales: np.ndarray  # of the factor on each proposal's standard deviations
    covariances: np.ndarray  # of the proposals, before that factor
    draws: np.ndarray  # over (chain, move, parameter), including the warm-up
    statistics: np.ndarray  # over (chain, move, statistic)


@dataclass(frozen=True, eq=False)
class ParticleMcmc(Sampler[ParticleMcmcState]):
    """Chains whose first `warmup` moves tune their proposals to the acceptance rate `target_accept`."""

    posterior: Posterior
    warmup: int
    target_accept: float
    draws: int
    most_lengths: int = 1

    default_draws = 2000
    default_warmup = 500
    default_lengths = 8
    default_target_accept = 0.15  # lower than for an exact likelihood

    @property
    def pauses(self) -> list[int]:
        return [self.warmup + draws for draws in super().pauses]

    def init(self, starts: np.ndarray, covariance: np.ndarray) -> ParticleMcmcState:
        """Return the chains at their `starts`, with a first guess at the posterior's covariance."""
        chains, size = starts.shape
        return ParticleMcmcState(
            points=starts,
            log_densities=np.full(chains, -np.inf),
            log_scales=np.full(chains, np.log(2.4 / np.sqrt(size))),  # the best for a normal posterior
            covariances=covariance[None].repeat(chains, 0),
            draws=np.zeros((chains, 0, size)),
            statistics=np.zeros((chains, 0, len(_STATISTICS))),
        )

    def step(self, units: range, state: ParticleMcmcState, rounds: range) -> ParticleMcmcState:
        for block, moves in groupby(rounds, lambda move: move // _MOVES_PER_BLOCK):
            state = self._after_moves(units, state, block, list(moves))
            done = state.draws.shape[1]
            if done % _MOVES_PER_BLOCK == 0 and done <= self.warmup:
                state = state._replace(covariances=_adapted(state.covariances, state.draws))
        return state

    def kept_draws(self, state: ParticleMcmcState) -> np.ndarray:
        return state.draws[:, self.warmup :]

    def statistics(self, state: ParticleMcmcState) -> dict[str, np.ndarray]:
        return dict(zip(_STATISTICS, np.moveaxis(state.statistics[:, self.warmup :], -1, 0)))

    def _after_moves(self, chains: range, state: ParticleMcmcState, block: int, moves: list[int]) -> ParticleMcmcState:
        """Return the state after some moves of one block."""
        points, log_densities, log_scales = state.points, state.log_densities, state.log_scales
        steps, uniforms = [], []
        for chain, covariance in zip(chains, state.covariances):
            generator = np.random.default_rng(self.posterior.problem.seed(streams.MCMC_PROPOSALS, chain, block))
            steps.append(generator.multivariate_normal(0 * points[0], covariance, _MOVES_PER_BLOCK, method="cholesky"))
            uniforms.append(generator.random(_MOVES_PER_BLOCK))
        steps_by_move, uniforms_by_move = np.stack(steps, 1), np.stack(uniforms, 1)

        visited, statistics = [], []
        for move in moves:
            # The first move stays where it is, to estimate the density there.
            proposals = (
                points + np.exp(log_scales)[:, None] * steps_by_move[move % _MOVES_PER_BLOCK] if move else points
            )
            proposed = self._estimate_log_densities(proposals, chains, move)
            log_ratios = np.subtract(
                proposed, log_densities, out=np.full(len(chains), -np.inf), where=proposed > -np.inf
            )
            acceptance = np.exp(np.minimum(log_ratios, 0))
            accepted = uniforms_by_move[move % _MOVES_PER_BLOCK] < acceptance
            points = np.where(accepted[:, None], proposals, points)
            log_densities = np.where(accepted, proposed, log_densities)
            if move < self.warmup:
                log_scales = log_scales + (acceptance - self.target_accept) / np.sqrt(move + _ADAPTATION_DELAY)
            log_scales = log_scales.clip(*_LOG_SCALES)
            visited.append(points)
            statistics.append(np.stack([log_densities, acceptance], 1))
        draws = np.concatenate([state.draws, np.stack(visited, 1)], 1)
        figures = np.concatenate([state.statistics, np.stack(statistics, 1)], 1)
        return ParticleMcmcState(points, log_densities, log_scales, state.covariances, draws, figures)

    def _estimate_log_densities(self, points: np.ndarray, chains: range, move: int) -> np.ndarray:
        """Return the posterior's log density at each chain's point, from one filter."""
        problem, priors = self.posterior.problem, self.posterior.priors
        seed = problem.seed(streams.MCMC_FILTERS, move)
        logliks, _ = run_filters(problem, self.posterior.particles, seed, chains, priors.constrain(points))
        return logliks + priors.log_density(points)


def _adapted(covariances: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return each chain's covariance, moved towards that of the later half of its draws."""
    recent = draws[:, draws.shape[1] // 2 :]
    _, count, parameters = recent.shape
    weight = count / (count + _DRAWS_PER_PARAMETER * parameters)
    return (1 - weight) * covariances + weight * np.array([np.atleast_2d(np.cov(own.T)) for own in recent])
