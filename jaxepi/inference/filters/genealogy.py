"""The family tree of a filter's particles, from which their trajectories are read.

Resampling gives a particle the state of another, its ancestor. A real trajectory therefore follows a particle's
ancestors back, and not its position. Lines that have died out are dropped as the filter runs, which leaves little more
than one line and a crown (Jacob, Murray and Rubenthaler 2015, Statistics and Computing 25:487).
"""

from __future__ import annotations

import numpy as np


class Genealogy:
    """The values of the ancestors of so many particles, at each of the times so far."""

    def __init__(self, particles: int) -> None:
        self._values: list[np.ndarray] = []  # for each time, over (..., ancestor)
        self._parents: list[np.ndarray] = []  # for each time, each ancestor's position at the time before
        self._positions = np.arange(particles)  # of each particle's ancestor at the last time

    def add(self, values: np.ndarray, ancestors: np.ndarray) -> None:
        """Record one more time: the particles' values over (..., particle), and their `ancestors` in resampling."""
        survivors, positions = np.unique(ancestors, return_inverse=True)
        self._values.append(values[..., survivors])
        self._parents.append(self._positions[survivors])
        self._positions = positions
        for time in range(len(self._values) - 1, 0, -1):
            with_descendants, self._parents[time] = np.unique(self._parents[time], return_inverse=True)
            if len(with_descendants) == len(self._parents[time - 1]):
                break
            self._values[time - 1] = self._values[time - 1][..., with_descendants]
            self._parents[time - 1] = self._parents[time - 1][with_descendants]

    def trajectories(self, particles: np.ndarray) -> np.ndarray:
        """Return the trajectories that end in these particles, over (time, ..., particle)."""
        positions, rows = self._positions[particles], []
        for values, parents in zip(reversed(self._values), reversed(self._parents)):
            rows.append(values[..., positions])
            positions = parents[positions]
        return np.array(rows[::-1])
