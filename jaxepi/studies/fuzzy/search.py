"""The extremes of many outputs over nested boxes: a sample of each box, then a climb from each of its best peaks.

Points within a box are given as shares of its sides. A lower bound is found as the upper bound of the negative.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxepi.errors import warn
from jaxepi.studies.fuzzy.quadratic import FINER, Stencil
from jaxepi.studies.response import Response, require_room
from jaxepi.studies.sampling import sobol_points

_SIGNS = np.array([-1.0, 1.0])
_MOST_CORNERS = 1024
_OVERHANG = 0.1  # samples beyond a box are moved onto it, since extremes often lie on its faces and edges
_PEAKS = 4  # climbed for each bound
_FINE, _COARSE, _NOISY = 1e-7, 1e-4, 1e-3  # tolerances, as shares of an output's range in the box
_MANY_OUTPUTS = 100  # each has climbs of its own, so beyond this those over time get the coarse tolerance
_OPTIMISM = 4  # a climb goes on while this many times its prospect would widen a bound
_FIRST_REACH = 1 / 16
_MOST_ROUNDS = 60


class Climbs(NamedTuple):
    """A row for each local search."""

    box: np.ndarray
    side: np.ndarray  # an index into _SIGNS
    output: np.ndarray
    at: np.ndarray
    height: np.ndarray
    reach: np.ndarray  # of its stencil; a power of two
    bend: np.ndarray  # along each axis, as its last stencil saw it

    def only(self, rows: np.ndarray) -> Climbs:
        return Climbs(*(column[rows] for column in self))

    def merged(self) -> Climbs:
        """Of those that have met on their way to one bound, the highest."""
        ranked = self.only(np.argsort(-self.height))
        places = np.column_stack([ranked.box, ranked.side, ranked.output, np.round(ranked.at / _FIRST_REACH * 4)])
        return ranked.only(np.unique(places, axis=0, return_index=True)[1])


class Survey:
    """Runs the model, and keeps the extremes seen in each box. A point counts in every box that holds it."""

    def __init__(self, response: Response, low: np.ndarray, high: np.ndarray) -> None:
        self.response, self.low, self.high = response, low, high
        self.best = np.full((len(low), len(_SIGNS), response.size), -np.inf)
        self.tolerance = np.full(response.size, _NOISY if response.noisy else _FINE)
        if response.size > _MANY_OUTPUTS and not response.noisy:
            self.tolerance[len(response.outcomes) :] = _COARSE

    def read(self, box: np.ndarray, at: np.ndarray, output: np.ndarray | None = None) -> np.ndarray:
        """For each row of `at`, in its `box`, the value of its `output` or else of every one."""
        low, high = self.low[box], self.high[box]
        points, which = np.unique(np.where(at < 1, low + at * (high - low), high), axis=0, return_inverse=True)
        found, first = np.empty((len(at), self.response.size) if output is None else len(at)), 0
        for values in self.response.in_parts(points):
            self._note(points[first : first + len(values)], values)
            rows = np.flatnonzero((which >= first) & (which < first + len(values)))
            found[rows] = values[which[rows] - first, slice(None) if output is None else output[rows]]
            first += len(values)
        return found

    def heights(self, climbs: Climbs, at: np.ndarray) -> np.ndarray:
        """At several points for each climb."""
        box, output = (np.repeat(column, at.shape[1]) for column in (climbs.box, climbs.output))
        return self.read(box, at.reshape(-1, at.shape[2]), output).reshape(at.shape[:2]) * _SIGNS[climbs.side, None]

    def negligible(self) -> np.ndarray:
        """For each box and output, a gain not worth the search. It is NaN where the output has been."""
        return np.maximum(self.tolerance * self.best.sum(1), self.response.rounding(self.best.swapaxes(0, 1)))

    def would_widen(self, climbs: Climbs, heights: np.ndarray) -> np.ndarray:
        record = self.best[climbs.box, climbs.side, climbs.output]
        return heights > record + self.negligible()[climbs.box, climbs.output]

    def _note(self, points: np.ndarray, values: np.ndarray) -> None:
        innermost = ((points[:, None] >= self.low) & (points[:, None] <= self.high)).all(2).sum(1) - 1
        for box in np.unique(innermost):
            inside = values[innermost == box]
            self.best[: box + 1] = np.maximum(self.best[: box + 1], [-inside.min(0), inside.max(0)])


def extremes(response: Response, low: np.ndarray, high: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds, over (box, output). `low` and `high` are over (box, parameter), outermost first."""
    require_room(len(low) * (samples + min(2 ** low.shape[1], _MOST_CORNERS)), response)
    survey = Survey(response, low, high)
    climbs = _peaks(survey, _sample(low.shape[1], samples, response.seed))
    for _ in range(_MOST_ROUNDS):
        if not len(climbs.box):
            break
        before, climbs = survey.best.copy(), _climb(survey, climbs)
    else:
        if len(rising := np.argwhere(survey.best - before > 10 * survey.negligible()[:, None])):
            warn(
                f"{response.model.place}: the bounds of {response.describe(rising[0, 2])} were still widening when "
                "the search stopped, so they are too narrow. Raise samples, and see that it is finite in every cut."
            )
    return -survey.best[:, 0], survey.best[:, 1]


def _sample(dimensions: int, count: int, seed: int) -> np.ndarray:
    """The centre, the corners or some of them, and `count` points spread over the unit cube and its surface."""
    spread = (sobol_points(count, dimensions, seed) * (1 + 2 * _OVERHANG) - _OVERHANG).clip(0, 1)
    if 2**dimensions <= _MOST_CORNERS:
        corners = np.array(list(product([0.0, 1.0], repeat=dimensions)))
    else:
        corners = sobol_points(_MOST_CORNERS, dimensions, seed).round()
    return np.unique(np.concatenate([np.full((1, dimensions), 0.5), corners, spread]), axis=0)


def _peaks(survey: Survey, sample: np.ndarray) -> Climbs:
    """For each bound, the best point of the sample and the next best of those that stand above their neighbours."""
    boxes, (count, dimensions) = len(survey.low), sample.shape
    values = survey.read(np.repeat(np.arange(boxes), count), np.tile(sample, (boxes, 1))).reshape(boxes, count, -1)
    neighbours = KDTree(sample).query(sample, min(4 * dimensions + 1, count))[1][:, 1:]
    negligible, found = survey.negligible(), []
    for box, side in product(range(boxes), range(len(_SIGNS))):
        outputs = np.flatnonzero(np.ptp(values[box], axis=0) > negligible[box])
        heights = _SIGNS[side] * values[box][:, outputs]
        is_peak = np.logical_and.reduce([heights > heights[rows] + negligible[box, outputs] for rows in neighbours.T])
        is_peak[heights.argmax(0), np.arange(len(outputs))] = True
        ranked = np.argsort(np.where(is_peak, -heights, np.inf), axis=0)[:_PEAKS]
        rank, column = np.nonzero(np.take_along_axis(is_peak, ranked, 0))
        rows = ranked[rank, column]
        found.append(np.broadcast_arrays(box, side, outputs[column], rows, heights[rows, column]))
    box_of, side_of, output, rows, height = map(np.concatenate, zip(*found))
    return Climbs(box_of, side_of, output, sample[rows], height, np.full(len(rows), _FIRST_REACH), 0 * sample[rows])


def _climb(survey: Survey, climbs: Climbs) -> Climbs:
    """Move each climb to the best of its stencil and its Newton steps, and return those that go on."""
    stencil = Stencil.around(climbs.at, climbs.reach)
    nearby = survey.heights(climbs, stencil.points)
    slope, curvature = stencil.fit(nearby - climbs.height[:, None])
    leaps, promise = stencil.leaps(slope, curvature)
    afar = np.full(leaps.shape[:2], -np.inf)
    hopeful = survey.would_widen(climbs, climbs.height + _OPTIMISM * promise)
    afar[hopeful] = survey.heights(climbs.only(hopeful), leaps[hopeful])

    points = np.concatenate([climbs.at[:, None], stencil.points, leaps], axis=1)
    heights = np.concatenate([climbs.height[:, None], nearby, afar], axis=1)
    best = np.arange(len(heights)), heights.argmax(1)
    gain, distance = heights[best] - climbs.height, abs(points[best] - climbs.at).max(1)
    # A stencil's own point may be one of many along a ridge; a Newton step leaves less of the way to go.
    shrink = np.where(best[1] > nearby.shape[1], 4 * climbs.reach / np.maximum(distance, climbs.reach / FINER), 1)
    shrink = np.where(gain > survey.negligible()[climbs.box, climbs.output], shrink.clip(1, FINER), FINER)
    reach = climbs.reach / 2 ** np.log2(shrink).round()

    # More may be gained where the quadratic was wrong, or where a kink makes the bend change with the reach.
    bend = np.diagonal(curvature, axis1=1, axis2=2)
    prospect = _OPTIMISM * abs(promise - gain) + abs(bend - climbs.bend).max(1) * climbs.reach**2 / 2
    going = survey.would_widen(climbs, heights[best] + prospect) & (reach > survey.tolerance[climbs.output] / FINER)
    return climbs._replace(at=points[best], height=heights[best], reach=reach, bend=bend).only(going).merged()
