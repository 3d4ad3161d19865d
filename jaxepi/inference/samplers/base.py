"""The interface of a sampler, and its answer. All is on the priors' unconstrained scale."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from jaxepi.inference.diagnostics import FEWEST_EFFECTIVE_DRAWS, HIGHEST_R_HAT, mixing_of
from jaxepi.inference.driver import Driver, Method, State


class NormalApproximation(NamedTuple):
    """A first guess at the posterior, from its mode and the curvature there."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def root(self) -> np.ndarray:
        """The Cholesky factor of the covariance."""
        return np.linalg.cholesky(self.covariance)

    def points_at(self, standardised: np.ndarray) -> np.ndarray:
        """Return the points that lie so many standard deviations from the mean, over (point, parameter)."""
        return self.mean + standardised @ self.root.T


class Chains(NamedTuple):
    """The draws of a sampler, after its warm-up."""

    draws: np.ndarray  # over (chain, draw, parameter)
    divergences: int = 0  # how many of them ended a trajectory that the integrator could not follow


class Sampler(Method[State]):
    """A method whose units are Markov chains. The driver calls its `step`."""

    name: ClassVar[str]  # of its stage, in the progress bar and the checkpoint
    default_draws: ClassVar[int]
    default_warmup: ClassVar[int]
    default_lengths: ClassVar[int]  # the `most_lengths` where the user has not chosen the number of draws

    draws: int  # that each chain reports
    most_lengths: int  # a chain that has not mixed goes on, to at most so many times that

    @abstractmethod
    def init(self, starts: np.ndarray) -> State:
        """Return the state at `starts`, which are over (chain, parameter) in units of the normal approximation."""

    @abstractmethod
    def kept_draws(self, state: State) -> np.ndarray:
        """Return all the draws since the warm-up, over (chain, draw, parameter)."""

    def divergences(self, state: State, draws: int) -> int:
        """Return how many of each chain's first so many draws ended a trajectory that could not be followed."""
        return 0

    def has_finished(self, state: State) -> bool:
        """Return whether the chains have mixed, or are so far from it that the longest run would not be enough."""
        kept = self.kept_draws(state)
        lengths = kept.shape[1] // self.draws
        if not lengths or self.most_lengths == 1:
            return False
        r_hat, *sizes = mixing_of(kept[:, : lengths * self.draws : lengths])
        ess = np.nan_to_num(sizes).min()
        has_mixed = r_hat.max() <= HIGHEST_R_HAT and ess >= FEWEST_EFFECTIVE_DRAWS
        return has_mixed or ess * self.most_lengths / lengths < FEWEST_EFFECTIVE_DRAWS / 2

    def sample(self, driver: Driver, starts: np.ndarray) -> Chains:
        """Run the chains from `starts`, which are in units of the normal approximation. A longer run is thinned."""
        state = driver.run(self.name, self, self.init(starts))
        kept = self.kept_draws(state)
        lengths = min(kept.shape[1] // self.draws, self.most_lengths)
        return Chains(kept[:, : lengths * self.draws : lengths], self.divergences(state, lengths * self.draws))
