"""Finding an equilibrium by diluting the model with a fixed state, and letting the dilution fade.

The root of drift(x) + rate (anchor - x) is the anchor itself at a high rate, and an equilibrium at rate zero.
On the way it is positive wherever the anchor is. So it cannot end where a missing strain could invade, nor at
the disease-free state if R0 > 1, and the matrix of Newton's method is regular even at a threshold.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.analysis.derivatives import Linearisation, linearise_at
from jaxepi.analysis.linear import solve
from jaxepi.analysis.point import Point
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


class _Task(NamedTuple):
    free: Any  # which variables move
    floor: Any
    laws: Any
    start: Any
    fastest: Any


class _Search(NamedTuple):
    """How far one point has come."""

    anchor: Any
    root: Any  # the last one found
    rate: Any  # at that root
    slope: Any  # of that root against the rate's logarithm
    leap: Any  # by what factor the rate is being lowered
    x: Any  # Newton's iterate at the lower rate
    tries: Any = 0.0
    iterations: Any = 0.0
    careful: Any = False  # whether every root is made exact, and not only the last
    done: Any = False

    def advance(self, task: _Task, at: Linearisation) -> _Search:
        """Take Newton's step, and then go on to a lower rate or back to a higher one."""
        rate = jnp.maximum(self.rate / self.leap, _LAST_RATE)
        step, slope, sign = self._newton(task, at, rate * task.fastest)
        x, size, last = jnp.maximum(self.x + step, task.floor), abs(step), rate < 2 * _LAST_RATE
        # A negative determinant marks a saddle, unless what would grow there is absent.
        sound = (sign > 0) | (task.free & (self.anchor == 0) & (x == 0)).any()
        sound &= (self.x + step >= task.floor - 1e-13 * size.max()).all() & (self.tries < _MAX_TRIES)
        tolerance = jnp.where(last | self.careful, _TIGHT, _LOOSE) * abs(x) + 1e-22 * _largest(x, task)
        found = sound & (size <= tolerance).all()
        leap = jnp.where(found, self.leap**2, jnp.where(sound, self.leap, jnp.sqrt(self.rate / rate)))
        advanced = self._replace(
            root=jnp.where(found, x, self.root),
            rate=jnp.where(found, rate, self.rate),
            slope=jnp.where(found, slope, self.slope),
            leap=leap,
            x=jnp.where(sound, x, self.root),
            tries=jnp.where(found | ~sound, 0, self.tries + 1),
            iterations=self.iterations + 1,
            done=found & last,
        )
        return advanced._recover(task, stuck=~sound & (leap < 1.2))

    def _newton(self, task: _Task, at: Linearisation, rate: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Newton's step, the root's slope, and the sign of the determinant."""
        identity, dilution = np.eye(len(self.x)), rate * (self.anchor - self.x)
        # A pull back to the right totals. Each variable bears it by its traffic, so that none is swamped.
        members = (abs(task.laws) * abs(self.x)).sum(1)
        pull = jnp.where(members > 0, (at.traffic + rate * abs(self.x)) / members, 0)[:, None] * task.laws
        residual = at.drift + dilution + (pull * (task.start - self.x)).sum(1)
        residual *= abs(residual) > 2 * _EPS * at.traffic
        matrix = jnp.where(task.free & task.free[:, None], rate * identity - at.jacobian + pull, identity)
        solved, pivots = solve(matrix, jnp.where(task.free[:, None], jnp.stack([residual, dilution], 1), 0))
        return solved[:, 0], solved[:, 1], jnp.sign(pivots).prod()

    def _recover(self, task: _Task, stuck: jax.Array) -> _Search:
        """If no lower rate is in reach. A loose root may have cut a corner, so first begin again with care.

        After that it is a fold, and anchoring at the last root lets the search fall to the next branch.
        """
        runaway = stuck & (_largest(self.root, task) > _UNBOUNDED * (1 + _largest(task.start, task)))
        done = self.done | runaway | (stuck & self.careful & (self.rate < _NEGLIGIBLE_RATE))
        again = stuck & ~done
        anchor = jnp.where(again & self.careful, self.root, self.anchor)
        rate = _FIRST_RATE * jnp.where(self.careful, self.rate, jnp.maximum(self.rate, 1))
        return self._replace(
            anchor=anchor,
            root=jnp.where(again, anchor, self.root),
            rate=jnp.where(again, rate, jnp.where(runaway, 0, self.rate)),
            slope=jnp.where(runaway, -self.root, self.slope),
            leap=jnp.where(again, 10, self.leap),
            x=jnp.where(again, anchor, self.x),
            careful=self.careful | again,
            done=done,
        )


def _largest(x: jax.Array, task: _Task) -> jax.Array:
    return jnp.where(task.free, abs(x), 0).max()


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
    floor = np.where(free & ~problem.mask(list(problem.equations.signed)), 0, -np.inf)
    leap = np.full(len(problem), _FIRST_RATE / (_LAST_RATE if bold else 1))
    given = (np.broadcast_to(each, anchor.shape) for each in (free, floor))
    root, slope, rate = problem.bind(_follow_at)(anchor, leap, *given, laws, start, fastest)
    return Arrival(root, slope / np.where(root != 0, root, np.inf), rate < _NEGLIGIBLE_RATE)


def _follow_at(point: Point, anchor: jax.Array, leap: jax.Array, free: jax.Array, *others: jax.Array) -> Any:
    task = _Task(free > 0, *others)
    found = lax.while_loop(
        lambda search: ~search.done & (search.iterations < _MAX_ITERATIONS),
        lambda search: search.advance(task, linearise_at(point, search.x)),
        _Search(anchor, anchor, np.float64(_FIRST_RATE), jnp.zeros_like(anchor), leap, anchor),
    )
    return found.root, found.slope, found.rate
