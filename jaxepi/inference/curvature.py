"""The covariance of an estimate, from how the log-likelihood falls away around it on the free scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Heights = Callable[[np.ndarray], np.ndarray]  # at each of some points
WIDEST = 3.0  # a standard deviation that stands for no information
_FIRST_STEP, _SMALL_DROP = 1e-2, 0.01
_REACH = 0.7  # how far a noisy likelihood is sampled along a ridge, which curves


def from_differences(heights: Heights, centre: np.ndarray) -> np.ndarray:
    """By steps that each lower an exact likelihood a little: first along the axes, then along its own."""
    size = len(centre)
    axes = _FIRST_STEP * np.eye(size)
    for _ in range(3):
        pairs = [(axes[:, i] + axes[:, j]) / 2 for i in range(size) for j in range(size)]
        found = heights(centre + np.array([0 * centre, *pairs, *np.negative(pairs)]))
        drops = np.nan_to_num(2 * found[0] - found[1:].reshape(2, size, size).sum(0), posinf=1e6, nan=1e6)
        own, inverse = np.diag(drops), np.linalg.inv(axes)
        covariance, (sds, directions) = _inverted(inverse.T @ (2 * drops - np.add.outer(own, own) / 2) @ inverse)
        axes = directions * np.minimum(sds * np.sqrt(2 * _SMALL_DROP), 0.05)
    return covariance


def from_a_quadratic(heights: Heights, centre: np.ndarray, guess: np.ndarray, seed: int) -> np.ndarray:
    """Of a noisy likelihood, fitted to points that are drawn from the last round's answer, at first from `guess`."""
    size, random = len(centre), np.random.default_rng(seed)
    rows, columns = np.triu_indices(size)
    covariance, (sds, directions) = _inverted(np.linalg.inv(guess + 1e-8 * np.eye(size)))
    for _ in range(4):
        root = directions * np.minimum(1.3 * sds, _REACH)
        z = random.standard_normal((max(6 * len(rows), 48), size))
        found = heights(centre + z @ root.T)
        if (usable := found > found.max() - 30).sum() < 2 * (len(rows) + size):
            sds = sds / 3
            continue
        terms = np.c_[z[:, rows] * z[:, columns], z, np.ones(len(z))][usable]
        upper = np.zeros((size, size))
        upper[rows, columns] = -np.linalg.lstsq(terms, found[usable])[0][: len(rows)]
        # What the points are too close together to measure is only known to be wider.
        sizes, axes = np.linalg.eigh(upper + upper.T)
        inverse = axes.T @ np.linalg.inv(root)
        covariance, (sds, directions) = _inverted(inverse.T * np.maximum(sizes, 0.05) @ inverse)
    return covariance


def _inverted(information: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The covariance; and its standard deviations along its own axes, and those."""
    sizes, directions = np.linalg.eigh(information)
    sds = 1 / np.sqrt(np.maximum(sizes, WIDEST**-2))
    return directions * sds**2 @ directions.T, (sds, directions)
