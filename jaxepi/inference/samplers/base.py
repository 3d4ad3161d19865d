"""The interface of a sampler, and its answer. All is on the priors' unconstrained scale."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from jaxepi.inference.driver import Method, State
from jaxepi.inference.mixing import FEWEST_EFFECTIVE_DRAWS, HIGHEST_R_HAT, mixing_of


class Chains(NamedTuple):
    """The draws of a sampler, after its warm-up."""

    draws: np.ndarray  # over (chain, draw, parameter)
    statistics: dict[str, np.ndarray]  # of the sampler, each over (chain, draw) and under ArviZ's name for it
    divergences: int  # trajectories that the integrator could not follow, also among draws that were thinned out


class Sampler(Method[State]):
    """A method whose units are Markov chains, and whose rounds are their draws. The driver calls its `step`."""

    default_draws: ClassVar[int]
    default_warmup: ClassVar[int]
    default_lengths: ClassVar[int]  # the `most_lengths` where the user has not chosen the number of draws
    default_target_accept: ClassVar[float]

    draws: int  # that each chain reports
    most_lengths: int  # a chain that has not mixed goes on, to at most so many times that

    @property
    def pauses(self) -> list[int]:
        return [lengths * self.draws for lengths in range(1, self.most_lengths + 1)]

    @abstractmethod
    def kept_draws(self, state: State) -> np.ndarray:
        """Return all the draws since the warm-up, over (chain, draw, parameter)."""

    @abstractmethod
    def statistics(self, state: State) -> dict[str, np.ndarray]:
        """Return what the sampler has recorded of each of those."""

    def has_finished(self, state: State) -> bool:
        """Return whether the chains have mixed, or are so far from it that the longest run would not be enough."""
        r_hat, *sizes = mixing_of(self.chains(state).draws)
        ess, lengths = np.nan_to_num(sizes).min(), self.kept_draws(state).shape[1] // self.draws
        has_mixed = r_hat.max() <= HIGHEST_R_HAT and ess >= FEWEST_EFFECTIVE_DRAWS
        return has_mixed or ess * self.most_lengths / lengths < FEWEST_EFFECTIVE_DRAWS / 2

    def chains(self, state: State) -> Chains:
        """Return the chains of a state. Those that have run on are thinned."""
        kept, statistics = self.kept_draws(state), self.statistics(state)
        lengths = min(kept.shape[1] // self.draws, self.most_lengths)
        used, thinned = np.s_[:, : lengths * self.draws], np.s_[:, : lengths * self.draws : lengths]
        divergences = int(statistics["diverging"][used].sum()) if "diverging" in statistics else 0
        return Chains(kept[thinned], {name: own[thinned] for name, own in statistics.items()}, divergences)
