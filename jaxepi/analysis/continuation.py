"""Finding an equilibrium by diluting the model with a fixed state, and letting the dilution fade.

The root of drift(x) + rate (anchor - x) is the anchor itself at a high rate, and an equilibrium at rate zero.
On the way it is positive wherever the anchor is. So it cannot end where a missing strain could invade, nor at
the disease-free state if R0 > 1, and the matrix of Newton's method is regular even at a threshold.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.derivatives import Linearisation, linearise_tile
from jaxepi.analysis.linear import solve
from jaxepi.analysis.problem import Problem
from jaxepi.analysis.tiles import joined
from jaxepi.model.system import total

# Rates of dilution, as multiples of the model's fastest rate.
_FIRST_RATE, _NEGLIGIBLE_RATE, _LAST_RATE = 30.0, 1e-13, 1e-26
_MAX_TRIES, _MAX_ITERATIONS = 50, 2000
_UNBOUNDED = 1e40
_EPS = np.finfo(float).eps


class Constraints(NamedTuple):
    free: Any  # which variables move
    floor: Any  # what they may not go below
    laws: Any  # the projector onto the conserved totals
    start: Any  # a state that has the right totals
    fastest: Any  # the model's fastest rate


class Limit(NamedTuple):
    x: np.ndarray
    exponent: np.ndarray  # x goes as rate ** exponent: 0 if it settles, above if it vanishes, below if unbounded
    arrived: np.ndarray


class _Search(NamedTuple):
    anchor: Any
    root: Any  # the last one found
    rate: Any  # at that root
    slope: Any  # of that root against the rate's logarithm
    leap: Any  # by what factor the rate is being lowered
    x: Any  # Newton's iterate at the lower rate
    tries: Any
    done: Any


def follow(problem: Problem, anchor: np.ndarray, constraints: Constraints, bold: bool) -> Limit:
    """A `bold` search first tries to go the whole way at once."""
    count = len(problem)
    leap = np.full(count, _FIRST_RATE / _LAST_RATE if bold else _FIRST_RATE)
    first = _Search(anchor, anchor, np.full(count, _FIRST_RATE), 0 * anchor, leap, anchor, 0 * leap, leap < 0)
    with jax.enable_x64(True):
        linearise = problem.bind(linearise_tile, problem.infection)
        given = [Constraints(*map(jax.device_put, tile)) for tile in problem.split(*constraints)]
        searches = [_Search(*tile) for tile in problem.split(*first)]
        for _ in range(_MAX_ITERATIONS):
            if not (active := [k for k, search in enumerate(searches) if not np.asarray(search.done).all()]):
                break
            for k in active:
                searches[k] = _advance(searches[k], linearise[k](searches[k].x), given[k])
    root, slope, rate = joined([(search.root, search.slope, search.rate) for search in searches], count)
    runaway = abs(root) > _UNBOUNDED
    exponent = np.where(runaway, -np.inf, slope / np.where(root != 0, root, np.inf))
    return Limit(root, exponent, (rate < _NEGLIGIBLE_RATE) | runaway.any(1))


@jax.jit
def _advance(search: _Search, at: Linearisation, given: Constraints) -> _Search:
    """One step of Newton's method, and then on to a lower rate, or back to a higher one. Points come last."""
    rate = jnp.maximum(search.rate / search.leap, _LAST_RATE)
    step, slope, sign = _newton(search, at, given, rate * given.fastest)
    x = jnp.maximum(search.x + step, given.floor)
    # A negative determinant marks a saddle, unless what would grow there is absent.
    sound = (sign > 0) | (given.free & (search.anchor == 0) & (x == 0)).any(0)
    sound &= (search.x + step >= given.floor - 1e-13 * abs(step).max(0)).all(0) & (search.tries < _MAX_TRIES)
    last = rate < 2 * _LAST_RATE
    close = (abs(step) <= jnp.where(last, 1e-7, 0.1) * abs(x) + 1e-22 * abs(x).max(0)).all(0)

    found = _Search(search.anchor, x, rate, slope, 2 * search.leap * jnp.sqrt(search.leap), x, 0, last)
    onwards = _choose(close, found, search._replace(x=x, tries=search.tries + 1))
    shorter = search._replace(leap=jnp.sqrt(search.rate / rate), x=search.root, tries=0)
    # Past a fold no root is near. Anchoring at the last one lets the search fall to the next branch.
    folded = shorter._replace(anchor=search.root, rate=_FIRST_RATE, leap=_FIRST_RATE)
    over = (search.rate < _NEGLIGIBLE_RATE) | (abs(search.root).max(0) > _UNBOUNDED)
    retreat = _choose(shorter.leap > 1.05, shorter, _choose(over, search._replace(done=True), folded))
    return _choose(search.done, search, _choose(sound, onwards, retreat))


def _newton(search: _Search, at: Linearisation, given: Constraints, rate: jax.Array) -> tuple[jax.Array, ...]:
    """Newton's step, the root's slope, and the sign of the determinant."""
    x, free, laws = search.x, given.free, given.laws
    identity = jnp.eye(len(x))[:, :, None]
    # A pull back to the right totals, which falls on the large compartments so as not to swamp the small.
    members = _product(abs(laws), abs(x))
    pull = (given.fastest * abs(x) / jnp.where(members > 0, members, jnp.inf))[:, None] * laws
    matrix = jnp.where(free[:, None] & free, rate * identity - at.jacobian + pull, identity)
    dilution = rate * (search.anchor - x)
    residual = at.drift + dilution + _product(pull, given.start - x)
    residual = jnp.where(abs(residual) <= 2 * _EPS * at.traffic, 0, residual)
    solved, sign = solve(matrix, jnp.where(free[:, None], jnp.stack([residual, dilution], 1), 0))
    return solved[:, 0], solved[:, 1], sign


def _choose(condition: jax.Array, a: _Search, b: _Search) -> _Search:
    return _Search(*(jnp.where(condition, *pair) for pair in zip(a, b)))


def _product(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return total(matrix[:, k] * entry for k, entry in enumerate(vector))
