"""Finding an equilibrium by diluting the model with a fixed state, and letting the dilution fade.

The root of drift(x) + rate (anchor - x) is the anchor itself at a high rate, and an equilibrium at rate zero.
On the way it is positive wherever the anchor is. So it cannot end where a missing strain could invade, nor at
the disease-free state if R0 > 1, and the matrix of Newton's method is regular even at a threshold.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxepi.analysis.derivatives import Linearisation, linearise_tile
from jaxepi.analysis.linear import part, solve
from jaxepi.analysis.problem import Problem

# Rates of dilution, as multiples of the model's fastest rate.
_FIRST_RATE, _NEGLIGIBLE_RATE, _LAST_RATE = 30.0, 1e-13, 1e-26
_MAX_TRIES, _MAX_ITERATIONS = 50, 2000
_LOOSE, _TIGHT = 0.1, 1e-7  # the relative size of a Newton step that ends the work at one rate
_UNBOUNDED = 1e12  # times the start
_EPS = np.finfo(float).eps


class Arrival(NamedTuple):
    x: np.ndarray
    exponent: np.ndarray  # x goes as rate ** exponent: 0 if it settles, above if it vanishes, below if unbounded
    arrived: np.ndarray


@dataclass
class _Search:
    """How far each point has come. The arrays hold the free variables, with the points along the last axis."""

    rows: np.ndarray
    laws: np.ndarray
    start: np.ndarray
    fastest: np.ndarray
    anchor: np.ndarray
    root: np.ndarray  # the last one found
    rate: np.ndarray  # at that root
    slope: np.ndarray  # of that root against the rate's logarithm
    leap: np.ndarray  # by what factor the rate is being lowered
    x: np.ndarray  # Newton's iterate at the lower rate
    tries: np.ndarray
    careful: np.ndarray  # whether every root is made exact, and not only the last
    done: np.ndarray

    def unfinished(self) -> _Search:
        return _Search(*(array.compress(~self.done, -1) for array in vars(self).values()))

    def advance(self, at: Linearisation, floor: np.ndarray) -> None:
        """Take Newton's step, and then go on to a lower rate or back to a higher one."""
        rate = np.maximum(self.rate / self.leap, _LAST_RATE)
        step, slope, sign = self._newton(at, rate * self.fastest)
        x, size, last = np.maximum(self.x + step, floor), abs(step), rate < 2 * _LAST_RATE
        # A negative determinant marks a saddle, unless what would grow there is absent.
        sound = (sign > 0) | ((self.anchor == 0) & (x == 0)).any(0)
        sound &= (self.x + step >= floor - 1e-13 * size.max(0)).all(0) & (self.tries < _MAX_TRIES)
        close = (size <= np.where(last | self.careful, _TIGHT, _LOOSE) * abs(x) + 1e-22 * abs(x).max(0)).all(0)
        found, failed = sound & close & ~self.done, ~sound & ~self.done
        self.leap = np.where(found, self.leap**2, np.where(failed, np.sqrt(self.rate / rate), self.leap))
        self.root, self.slope = np.where(found, x, self.root), np.where(found, slope, self.slope)
        self.x, self.rate = np.where(sound, x, self.root), np.where(found, rate, self.rate)
        self.tries = np.where(found | failed, 0, self.tries + 1)
        self.done = self.done | (found & last)
        if (stuck := failed & (self.leap < 1.2)).any():
            self._recover(stuck)

    def _newton(self, at: Linearisation, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's step, the root's slope, and the sign of the determinant."""
        size, dilution = len(self.x), rate * (self.anchor - self.x)
        matrix, residual = -at.jacobian, at.drift + dilution
        matrix[range(size), range(size)] += rate
        if self.laws.any():
            # A pull back to the right totals. Each variable bears it by its traffic, so that none is swamped.
            members = (abs(self.laws) * abs(self.x)).sum(1)
            pull = ((at.traffic + rate * abs(self.x)) / np.where(members > 0, members, np.inf))[:, None] * self.laws
            matrix, residual = matrix + pull, residual + (pull * (self.start - self.x)).sum(1)
        residual *= abs(residual) > 2 * _EPS * at.traffic
        solved, sign = solve(matrix, np.stack([residual, dilution], 1))
        return solved[:, 0], solved[:, 1], sign

    def _recover(self, stuck: np.ndarray) -> None:
        """No lower rate is in reach. A loose root may have cut a corner, so first begin again with care.

        After that it is a fold, and anchoring at the last root lets the search fall to the next branch.
        """
        runaway = stuck & (abs(self.root).max(0) > _UNBOUNDED * (1 + abs(self.start).max(0)))
        self.done |= runaway | (stuck & self.careful & (self.rate < _NEGLIGIBLE_RATE))
        again = stuck & ~self.done
        self.slope, self.rate = np.where(runaway, -self.root, self.slope), np.where(runaway, 0, self.rate)
        self.anchor = np.where(again & self.careful, self.root, self.anchor)
        self.root, self.x = np.where(again, self.anchor, [self.root, self.x])
        rate = _FIRST_RATE * np.where(self.careful, self.rate, np.maximum(self.rate, 1))
        self.rate, self.leap = np.where(again, rate, self.rate), np.where(again, 10, self.leap)
        self.careful |= again


def follow(
    problem: Problem,
    anchor: np.ndarray,
    start: np.ndarray,
    free: np.ndarray,
    laws: np.ndarray,
    fastest: np.ndarray,
    bold: bool,
) -> Arrival:
    """Only the `free` variables move, and the totals that `laws` projects on end as they are in `start`.

    A `bold` search first tries to go the whole way at once.
    """
    root, slope, rate = anchor.T.copy(), 0 * anchor.T, np.full(len(problem), _FIRST_RATE)
    floor = np.where(problem.mask(list(problem.equations.signed)), -np.inf, 0)[free, None]
    given = np.arange(len(problem)), np.moveaxis(part(laws, free), 0, -1), start.T[free], fastest, root[free]
    leap = rate / (_LAST_RATE if bold else 1)
    search = _Search(*given, root[free], rate.copy(), slope[free], leap, root[free], 0 * rate, rate < 0, rate < 0)
    budget = _MAX_ITERATIONS
    while budget and len(search.rows):
        linearise, x = problem[search.rows].bind(linearise_tile), root.take(search.rows, 1)
        while budget and search.done.mean() < 0.3:
            x[free] = search.x
            with np.errstate(all="ignore"):
                search.advance(_among(linearise(x.T), free), floor)
            budget -= 1
        here = np.ix_(free, search.rows)
        root[here], slope[here], rate[search.rows] = search.root, search.slope, search.rate
        search = search.unfinished()
    return Arrival(root.T, (slope / np.where(root != 0, root, np.inf)).T, rate < _NEGLIGIBLE_RATE)


def _among(at: Linearisation, free: np.ndarray) -> Linearisation:
    """For the free variables, with the points last."""
    return Linearisation(at.drift.T[free], at.traffic.T[free], np.moveaxis(part(at.jacobian, free), 0, -1))
