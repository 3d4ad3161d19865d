"""Where chains start: far enough apart for R-hat to show it if they do not come to agree.

Each starts near one of the modes that the search has found, so that two which matter are both seen. A point has the
unconstrained value of each fitted parameter along its last axis.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from jaxepi.inference import streams
from jaxepi.inference.diagnostics import other_mode
from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.curvature import by_differences
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.priors import Priors

_LOWEST_MODE = 5.0  # below the highest, in log density; a lower one holds too little of the posterior to matter
_LEAST_MASS = 0.02  # of a mode, as a share of the highest one's
_SAME_MODE = 2.0  # the distance, in standard deviations, within which two ends of the search are one mode
_SPREAD = 2.0  # a start lies up to so many standard deviations from its mode, along each axis
_HALVINGS = 6  # of that distance, for a start at which the posterior is far too low
_FAR_TOO_LOW = 10  # below its mode, and 1 more for each parameter


def distinct_modes(ends: np.ndarray, log_densities: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the highest of a search's `ends`, and then the others that matter, each the furthest from those before."""
    candidates = ends[log_densities >= log_densities.max() - _LOWEST_MODE]
    root, modes = np.linalg.cholesky(covariance), [ends[log_densities.argmax()]]
    distances = np.full(len(candidates), np.inf)
    while True:
        distances = np.minimum(distances, np.linalg.norm(np.linalg.solve(root, (candidates - modes[-1]).T), axis=0))
        if distances.max() <= _SAME_MODE:
            return np.array(modes)
        modes.append(candidates[distances.argmax()])


def with_enough_mass(posterior: Posterior, modes: np.ndarray) -> np.ndarray:
    """Return the first of some modes, and the others whose normal approximations are not too narrow to matter."""
    if len(modes) == 1:
        return modes
    log_densities = partial(posterior.log_densities, stream=streams.CHECK_CHAIN_STARTS)
    with np.errstate(invalid="ignore"):
        covariances = np.array([by_differences(log_densities, mode).covariance for mode in modes])
    log_masses = log_densities(modes) + np.linalg.slogdet(covariances)[1] / 2
    return modes[log_masses >= log_masses[0] + np.log(_LEAST_MASS)]


def chain_starts(posterior: Posterior, modes: np.ndarray, covariance: np.ndarray, chains: int) -> np.ndarray:
    """Return a start for each chain. The chains take the modes in turn."""
    size = modes.shape[1]
    generator = np.random.default_rng(posterior.problem.seed(streams.CHAIN_STARTS))
    moves = generator.uniform(-_SPREAD, _SPREAD, (chains, size)) @ np.linalg.cholesky(covariance).T
    shares = np.append(0.5 ** np.arange(_HALVINGS + 1), 0)
    choices = modes[np.arange(chains) % len(modes), None] + moves[:, None] * shares[:, None]  # the last is the mode
    values = posterior.log_densities(choices.reshape(-1, size), streams.CHECK_CHAIN_STARTS).reshape(chains, -1)
    will_do = values >= values.max(1, keepdims=True) - _FAR_TOO_LOW - size
    return choices[np.arange(chains), will_do.argmax(1)]


def check_modes(priors: Priors, modes: np.ndarray, draws: np.ndarray) -> list[Finding]:
    """Find two modes of which some chain has reached only one. `draws` are over (chain, draw, parameter)."""
    lowest, highest = draws.min(1), draws.max(1)
    for other in modes[1:]:
        is_missed = (np.minimum(modes[0], other) < lowest) | (np.maximum(modes[0], other) > highest)
        # A chain that is merely short misses a mode by less than the distance between the two.
        is_apart = abs(other - modes[0]) > (highest - lowest) / 2
        positions = np.flatnonzero((is_missed & is_apart).any(0))
        if len(positions):
            return [other_mode("several_modes", priors, int(positions[0]), modes[0], other)]
    return []
