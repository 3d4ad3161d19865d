"""The posterior of a model without noise, by BlackJAX's No-U-Turn Sampler.

NUTS (Hoffman and Gelman 2014, Journal of Machine Learning Research 15:1593) is Hamiltonian Monte Carlo that chooses the
length of each trajectory itself. Here it moves in units of a normal approximation of the posterior, which shortens its
warm-up: the position z stands for the point `mean + root @ z` on the priors' unconstrained scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.aliases import PyTree
from jaxepi.inference import streams
from jaxepi.inference.extra import require
from jaxepi.inference.posterior.gradients import DifferentiablePosterior
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.samplers.base import NormalApproximation, Sampler

_DRAWS_PER_ROUND = 250
_TARGET_ACCEPTANCE = 0.85


class NutsState(NamedTuple):
    """The position, the tuning and the draws of each chain."""

    positions: np.ndarray  # over (chain, parameter), in units of the approximation
    step_sizes: np.ndarray  # of the leapfrog integrator
    inverse_mass_matrices: np.ndarray
    draws: np.ndarray  # over (chain, draw, parameter), on the unconstrained scale
    divergent: np.ndarray  # over (chain, draw)


@dataclass(frozen=True, eq=False)
class Nuts(Sampler[NutsState]):
    """NUTS with a dense mass matrix. Its first round is the warm-up, and each later one adds draws."""

    posterior: Posterior
    approximation: NormalApproximation
    warmup: int
    draws: int
    most_lengths: int = 1

    name = "NUTS"
    default_draws = 1000
    default_warmup = 300
    default_lengths = 4

    @property
    def rounds(self) -> int:
        return 1 + math.ceil(self.most_lengths * self.draws / _DRAWS_PER_ROUND)

    def init(self, starts: np.ndarray) -> NutsState:
        chains, size = starts.shape
        no_draws, no_divergences = np.zeros((chains, 0, size)), np.zeros((chains, 0), bool)
        return NutsState(starts, np.ones(chains), np.tile(np.eye(size), (chains, 1, 1)), no_draws, no_divergences)

    def step(self, round_number: int, units: range, state: NutsState) -> NutsState:
        seeds = [self.posterior.problem.seed(streams.NUTS_DRAWS, chain, round_number) for chain in units]
        if round_number == 0:
            with jax.enable_x64(True):
                warm_up = self._warm_up
            positions, step_sizes, matrices = self._for_each_chain(warm_up, seeds, state.positions)
            return state._replace(positions=positions, step_sizes=step_sizes, inverse_mass_matrices=matrices)

        with jax.enable_x64(True):
            draw = self._draw
        visited, divergent = self._for_each_chain(
            draw, seeds, state.positions, state.step_sizes, state.inverse_mass_matrices
        )
        points = self.approximation.mean + np.einsum("ij,cdj->cdi", self.approximation.root, visited)
        return state._replace(
            positions=visited[:, -1],
            draws=np.concatenate([state.draws, points], 1),
            divergent=np.concatenate([state.divergent, divergent], 1),
        )

    def kept_draws(self, state: NutsState) -> np.ndarray:
        return state.draws

    def divergences(self, state: NutsState, draws: int) -> int:
        return int(state.divergent[:, :draws].sum())

    def _for_each_chain(self, function: jax.stages.Compiled, seeds: list[int], *arrays: np.ndarray) -> list[np.ndarray]:
        """Call `function(key, *rows)` for each chain, on threads, and stack each of its results over the chains."""

        def run(chain: int) -> tuple[jax.Array, ...]:
            key = jax.random.key(seeds[chain] >> 1)  # JAX takes a signed integer
            return function(key, *(array[chain] for array in arrays))

        return [np.array(results) for results in zip(*self._target.map_on_threads(run, range(len(seeds))))]

    @cached_property
    def _target(self) -> DifferentiablePosterior:
        return DifferentiablePosterior(self.posterior)

    def _log_density(self, position: jax.Array) -> jax.Array:
        return self._target.log_density(self.approximation.mean + self.approximation.root @ position)

    @cached_property
    def _warm_up(self) -> jax.stages.Compiled:
        """The warm-up of one chain, which returns its position, its step size and its inverse mass matrix."""
        blackjax = require("blackjax")

        def warm_up(key: jax.Array, position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            adaptation = blackjax.window_adaptation(
                blackjax.nuts,
                self._log_density,
                is_mass_matrix_diagonal=False,
                target_acceptance_rate=_TARGET_ACCEPTANCE,
            )
            (state, tuned), _ = adaptation.run(key, position, self.warmup)
            return state.position, tuned["step_size"], tuned["inverse_mass_matrix"]

        return jax.jit(warm_up).lower(jax.random.key(0), self.approximation.mean).compile()

    @cached_property
    def _draw(self) -> jax.stages.Compiled:
        """One round of one chain, which returns the positions that it drew and whether each diverged."""
        blackjax = require("blackjax")

        def draw(key: jax.Array, position: jax.Array, step_size: jax.Array, inverse_mass: jax.Array) -> PyTree:
            nuts = blackjax.nuts(self._log_density, step_size, inverse_mass)

            def transition(state: PyTree, key: jax.Array) -> tuple[PyTree, tuple[jax.Array, jax.Array]]:
                state, statistics = nuts.step(key, state)
                return state, (state.position, statistics.is_divergent)

            return jax.lax.scan(transition, nuts.init(position), jax.random.split(key, _DRAWS_PER_ROUND))[1]

        mean, covariance = self.approximation
        return jax.jit(draw).lower(jax.random.key(0), mean, np.zeros(()), covariance).compile()

    def __reduce__(self) -> tuple[type[Nuts], tuple[Posterior, NormalApproximation, int, int, int]]:
        """Leave the compiled code behind, as a cluster's worker compiles its own."""
        return Nuts, (self.posterior, self.approximation, self.warmup, self.draws, self.most_lengths)
