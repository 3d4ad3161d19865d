"""The posterior of a model without noise, by the No-U-Turn Sampler: its chains, and how their warm-up tunes them.

A round is one draw. Each chain tunes its own step size throughout the warm-up, and at a few times its estimate of the
posterior's covariance, which begins as that of a normal approximation.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxepi.engine import RunLoop, key_from_seed
from jaxepi.inference import streams
from jaxepi.inference.driver import Method
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.samplers.base import Sampler
from jaxepi.inference.samplers.nuts_loop import DRAWS_PER_CALL, STATISTICS, Position, StepSize, draw

_FIRST_LOOK = 150  # the draws after which divergences are first looked for
_FIRST_STEP_SIZE = 0.3
_WINDOWS = (0.05, 0.15, 0.35, 0.8)  # as shares of the warm-up; the draws between two of them give a new covariance
_FEWEST_IN_A_WINDOW = 10
_DRAWS_OF_DOUBT = 5  # correlations are shrunk as if so many draws had shown none


class NutsState(NamedTuple):
    """The position, the tuning and the draws of each chain. The chains lie along the first axis."""

    points: np.ndarray  # on the unconstrained scale
    log_densities: np.ndarray
    forces: np.ndarray
    step_sizes: np.ndarray  # the fields of a `StepSize`
    roots: np.ndarray  # of the covariance
    draws: np.ndarray  # over (chain, draw, parameter)
    statistics: np.ndarray  # over (chain, draw, statistic); in the warm-up, each draw's force instead

    @classmethod
    def at(cls, posterior: Posterior, points: np.ndarray, roots: np.ndarray, log_steps: np.ndarray) -> NutsState:
        """Return chains with no draws, at these points and with this tuning."""
        log_densities, gradients = posterior.gradient(with_prior=True).at(points)
        forces = np.array([root.T @ gradient for root, gradient in zip(roots, gradients)])
        zeros = np.zeros(len(points))
        step_sizes = np.stack(StepSize(log_steps, log_steps, log_steps + np.log(2), zeros, zeros), 1)
        no_draws = np.zeros((len(points), 0, points.shape[1]))
        return cls(points, log_densities, forces, step_sizes, roots, no_draws, no_draws)

    @property
    def tuned_log_steps(self) -> np.ndarray:
        """The logarithm of the step size that each chain has settled on."""
        return StepSize(*self.step_sizes.T).average


@dataclass(frozen=True, eq=False)
class NutsWarmup(Method[NutsState]):
    """The warm-up: so many `draws`, which tune each chain to the acceptance rate `target_accept`.

    Each `attempt` of a fit has other random numbers.
    """

    posterior: Posterior
    draws: int
    target_accept: float
    attempt: int = 0

    @property
    def pauses(self) -> list[int]:
        return [self.draws]

    def init(self, starts: np.ndarray, roots: np.ndarray) -> NutsState:
        """Return the chains at their `starts`, each with a root of a first guess at the posterior's covariance."""
        return NutsState.at(self.posterior, starts, roots, np.full(len(starts), np.log(_FIRST_STEP_SIZE)))

    def step(self, units: range, state: NutsState, rounds: range) -> NutsState:
        edges = [round(share * self.draws) for share in _WINDOWS]
        windows = {stop: start for start, stop in pairwise(edges) if stop - start >= _FEWEST_IN_A_WINDOW}
        seeds = [self.posterior.problem.seed(streams.NUTS_WARMUP, chain, self.attempt) for chain in units]
        stops = [stop for stop in windows if rounds.start < stop < rounds.stop]
        for start, stop in pairwise([rounds.start, *stops, rounds.stop]):
            state = _with_draws(self.posterior, state, seeds, range(start, stop), self.target_accept)
            if stop in windows:
                recent = state.draws[:, windows[stop] :], state.statistics[:, windows[stop] :]
                roots = np.array([_learnt_root(*own) for own in zip(state.roots, *recent)])
                afresh = NutsState.at(self.posterior, state.points, roots, state.tuned_log_steps)
                state = afresh._replace(draws=state.draws, statistics=state.statistics)
        return state


@dataclass(frozen=True, eq=False)
class Nuts(Sampler[NutsState]):
    """Chains that have been tuned. With `stop_if_divergent` they give up at a divergence, to be tuned again."""

    posterior: Posterior
    draws: int
    most_lengths: int = 1
    attempt: int = 0
    stop_if_divergent: bool = False

    default_draws = 1000
    default_warmup = 300
    default_lengths = 4
    default_target_accept = 0.9

    @property
    def pauses(self) -> list[int]:
        return sorted({min(_FIRST_LOOK, self.draws), *super().pauses})

    def has_finished(self, state: NutsState) -> bool:
        return self.has_given_up(state) or (state.draws.shape[1] >= self.draws and super().has_finished(state))

    def has_given_up(self, state: NutsState) -> bool:
        """Return whether the draws are to be made again with shorter steps."""
        return self.stop_if_divergent and bool(self.statistics(state)["diverging"].any())

    def init(self, earlier: NutsState) -> NutsState:
        """Return chains with no draws, that go on from the positions and the tuning of `earlier` ones."""
        state = NutsState.at(self.posterior, earlier.points, earlier.roots, earlier.tuned_log_steps)
        return state._replace(statistics=np.zeros((len(state.points), 0, len(STATISTICS))))

    def step(self, units: range, state: NutsState, rounds: range) -> NutsState:
        seeds = [self.posterior.problem.seed(streams.NUTS_DRAWS, chain, self.attempt) for chain in units]
        return _with_draws(self.posterior, state, seeds, rounds, target_accept=0.0)

    def kept_draws(self, state: NutsState) -> np.ndarray:
        return state.draws

    def statistics(self, state: NutsState) -> dict[str, np.ndarray]:
        return dict(zip(STATISTICS, np.moveaxis(state.statistics, -1, 0)))


def _with_draws(
    posterior: Posterior, state: NutsState, seeds: list[int], numbers: range, target_accept: float
) -> NutsState:
    """Return the chains after the draws with these numbers. With a `target_accept` above 0 they are a warm-up."""

    def of_chain(run: RunLoop, chain: int) -> NutsState:
        own = NutsState(*(array[chain] for array in state))
        position, step_size = Position(own.points, own.log_densities, own.forces), StepSize(*own.step_sizes)
        draws, statistics, key = [own.draws], [own.statistics], key_from_seed(seeds[chain])
        for first in numbers[::DRAWS_PER_CALL]:
            count = min(DRAWS_PER_CALL, numbers.stop - first)
            arguments = own.roots, key, np.array([first, first + count]), np.float64(target_accept)
            (position, step_size), (visited, figures) = run(draw, position, step_size, *arguments)
            draws.append(visited.point[:count])
            statistics.append((visited.force if target_accept else figures)[:count])
        return NutsState(*position, np.array(step_size), own.roots, np.concatenate(draws), np.concatenate(statistics))

    return NutsState(*map(np.array, zip(*posterior.gradient(with_prior=True).map(of_chain, range(len(seeds))))))


def _learnt_root(root: np.ndarray, draws: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Return the root of the covariance that some draws and their forces imply.

    For a normal posterior it is both the covariance of the draws and the inverse of that of the gradients. Their
    geometric mean needs far fewer draws than either (Seyboldt, Carlson and Carpenter 2026, arXiv:2603.18845).
    """
    of_draws, of_forces = _shrunk_covariance(np.linalg.solve(root, draws.T)), _shrunk_covariance(forces.T)
    if not np.isfinite(of_forces).all():
        return root
    half = _power(of_forces, 0.5)
    return root @ np.linalg.solve(half, _power(half @ of_draws @ half, 0.25))


def _shrunk_covariance(columns: np.ndarray) -> np.ndarray:
    covariance = np.atleast_2d(np.cov(columns))
    doubt = _DRAWS_OF_DOUBT / (columns.shape[1] + _DRAWS_OF_DOUBT)
    return (1 - doubt) * covariance + np.diag(doubt * np.diag(covariance) + 1e-12)  # a chain may not have moved


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-15 * values.max()) ** exponent @ vectors.T
