"""The covariance of an estimate: the inverse of the curvature of the log-likelihood around its maximum.

All is on the priors' unconstrained scale. A direction in which the log-likelihood is flat, or curves upwards, gets the
standard deviation `UNINFORMED_SD`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LogDensities = Callable[[np.ndarray], np.ndarray]  # from points over (point, parameter) to a value for each

UNINFORMED_SD = 3.0

_FIRST_STEP, _LONGEST_STEP = 1e-2, 0.05  # of the finite differences
_DROP_PER_STEP = 0.01  # of the log-likelihood, that a step aims for
_HUGE_DROP = 1e6  # stands for a step onto impossible values

_SPREAD = 1.3  # of the points for a quadratic, in standard deviations of the last estimate
_WIDEST_SPREAD = 0.7  # a ridge curves, so a quadratic fits only a short piece of it
_DEEPEST_POINT = 30  # a point whose log-likelihood is further below the best is left out of the quadratic
_LEAST_CURVATURE = 0.05  # in units of the points' spread; less cannot be told from the noise


class Curvature(NamedTuple):
    """The quadratic that a log density follows near a point: the inverse of its curvature, and its slope there."""

    covariance: np.ndarray
    slope: np.ndarray  # taken to be 0 where the log density is exact, and has been maximised


class _PrincipalAxes(NamedTuple):
    """A covariance matrix, as its eigenvectors and the standard deviation along each."""

    sds: np.ndarray
    directions: np.ndarray  # in columns

    @classmethod
    def from_information(cls, information: np.ndarray) -> _PrincipalAxes:
        curvatures, directions = np.linalg.eigh(information)
        return cls(1 / np.sqrt(np.maximum(curvatures, UNINFORMED_SD**-2)), directions)

    @property
    def covariance(self) -> np.ndarray:
        return self.directions * self.sds**2 @ self.directions.T


def by_differences(log_densities: LogDensities, maximum: np.ndarray) -> Curvature:
    """Return the curvature for an exact likelihood, by central differences.

    The first pass steps along the parameters' axes. Two more step along the principal axes of the pass before, so
    that every step lowers the log-likelihood by about as much, however narrow a ridge may be.
    """
    size = len(maximum)
    steps = _FIRST_STEP * np.eye(size)  # in columns
    for _ in range(3):
        offsets = [(steps[:, i] + steps[:, j]) / 2 for i in range(size) for j in range(size)]
        values = log_densities(maximum + np.array([0 * maximum, *offsets, *np.negative(offsets)]))
        drops = 2 * values[0] - values[1:].reshape(2, size, size).sum(0)
        drops = np.nan_to_num(drops, posinf=_HUGE_DROP, nan=_HUGE_DROP)
        # With H the information in units of the steps, drops[i, j] is (H[i, i] + 2 H[i, j] + H[j, j]) / 4.
        in_steps = 2 * drops - np.add.outer(np.diag(drops), np.diag(drops)) / 2
        inverse = np.linalg.inv(steps)
        axes = _PrincipalAxes.from_information(inverse.T @ in_steps @ inverse)
        steps = axes.directions * np.minimum(axes.sds * np.sqrt(2 * _DROP_PER_STEP), _LONGEST_STEP)
    return Curvature(axes.covariance, np.zeros(size))


def by_regression(log_densities: LogDensities, maximum: np.ndarray, guess: np.ndarray, seed: int) -> Curvature:
    """Return the curvature for a noisy likelihood, from a quadratic fitted to its values at random points.

    There are four passes. The first draws its points with the covariance `guess`, and each later one with the last.
    """
    size, generator = len(maximum), np.random.default_rng(seed)
    rows, columns = np.triu_indices(size)
    axes = _PrincipalAxes.from_information(np.linalg.inv(guess + 1e-8 * np.eye(size)))
    sds, slope = axes.sds, np.zeros(size)
    for _ in range(4):
        root = axes.directions * np.minimum(_SPREAD * sds, _WIDEST_SPREAD)
        z = generator.standard_normal((max(6 * len(rows), 48), size))
        values = log_densities(maximum + z @ root.T)
        usable = values > values.max() - _DEEPEST_POINT
        if usable.sum() < 2 * (len(rows) + size):  # too few for the quadratic's coefficients, so draw them closer
            sds = sds / 3
            continue
        terms = np.c_[z[:, rows] * z[:, columns], z, np.ones(len(z))][usable]
        upper = np.zeros((size, size))
        coefficients = np.linalg.lstsq(terms, values[usable])[0]
        upper[rows, columns] = -coefficients[: len(rows)]
        slope = np.linalg.solve(root.T, coefficients[len(rows) : -1])
        curvatures, directions = np.linalg.eigh(upper + upper.T)
        inverse = directions.T @ np.linalg.inv(root)
        axes = _PrincipalAxes.from_information(inverse.T * np.maximum(curvatures, _LEAST_CURVATURE) @ inverse)
        sds = axes.sds
    return Curvature(axes.covariance, slope)
