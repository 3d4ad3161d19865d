"""The interface of an optimiser, and its answer.

An optimiser maximises the log-likelihood from several starts at once. A point has the unconstrained value of each
fitted parameter along its last axis.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from jaxepi.inference.driver import Driver, Method, State


class Optima(NamedTuple):
    """Where each start of a search ended."""

    points: np.ndarray  # over (start, parameter)
    values: np.ndarray  # of the log-likelihood or the log density that was maximised
    still_rising: np.ndarray  # whether the search had not settled
    spreads: np.ndarray | None = None  # the covariance of each start's swarm, for a method that has one
    errors: np.ndarray | float = 0.0  # the standard errors of the values

    @property
    def best(self) -> int:
        """The number of the start that ended highest."""
        return int(self.values.argmax())

    @property
    def best_point(self) -> np.ndarray:
        """The point at which that start ended."""
        return self.points[self.best]

    def with_best(self, better: Optima) -> Optima:
        """Return the optima with the best start moved on to the best of `better`."""
        points, values, still_rising = self.points.copy(), self.values.copy(), self.still_rising.copy()
        points[self.best], still_rising[self.best] = better.best_point, better.still_rising[better.best]
        values[self.best] = max(better.values[better.best], values[self.best])  # a noisy value may be lower by chance
        return self._replace(points=points, values=values, still_rising=still_rising)


class Optimiser(Method[State]):
    """A method whose units are the starts of a search. The driver calls its `step`."""

    default_starts: ClassVar[int]
    default_iterations: ClassVar[int]
    candidates: ClassVar[int]  # how many points from the priors are ranked to choose the starts
    leaves_zero_likelihood: ClassVar[bool]  # whether it can get away from a start at which the data are impossible

    @abstractmethod
    def init(self, starts: np.ndarray, fixed: np.ndarray) -> State:
        """Return the state at `starts`. The mask `fixed`, of the same shape, marks the entries that may not move."""

    @abstractmethod
    def optima(self, state: State) -> Optima:
        """Return where a state has got to."""

    def for_profiles(self) -> Optimiser[State]:
        """Return the optimiser for starts that are already near their maxima."""
        return self

    def maximise(self, stage: str, driver: Driver, starts: np.ndarray, fixed: np.ndarray | bool = False) -> Optima:
        """Run from `starts` to the end, as the stage of a fit with this name."""
        state = self.init(starts, np.broadcast_to(fixed, starts.shape))
        return self.optima(driver.run(stage, self, state))
