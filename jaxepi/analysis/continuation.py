"""Finding an equilibrium by diluting the model with a fixed state, and letting the dilution fade.

The root of drift(x) + rate (anchor - x) is the anchor itself at a high rate, and an equilibrium at rate zero.
On the way it is positive wherever the anchor is. So it cannot end where a missing strain could invade, nor at
the disease-free state if R0 > 1, and the matrix of Newton's method is regular even at a threshold.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.analysis.derivatives import linearise_tile
from jaxepi.analysis.infection import Infection
from jaxepi.analysis.linear import solve
from jaxepi.analysis.tiles import Tile

# Rates of dilution, as multiples of the model's fastest rate.
_FIRST_RATE, _NEGLIGIBLE_RATE, _LAST_RATE = 30.0, 1e-13, 1e-26
_MAX_TRIES, _MAX_ITERATIONS = 50, 3000
_EPS = np.finfo(float).eps


class Limit(NamedTuple):
    x: Any
    exponent: Any  # x goes as rate ** exponent: 0 if it settles, positive if it vanishes, negative if unbounded
    arrived: Any


class _Search(NamedTuple):
    anchor: jax.Array
    root: jax.Array  # the last one found
    rate: jax.Array  # at that root
    slope: jax.Array  # of that root against the rate's logarithm
    leap: jax.Array  # by what factor the rate is being lowered
    x: jax.Array  # Newton's iterate at the lower rate
    tries: jax.Array
    done: jax.Array


def follow(
    tile: Tile,
    infection: Infection,
    anchor: jax.Array,
    start: jax.Array,
    free: jax.Array,
    laws: jax.Array,
    fastest: jax.Array,
) -> Limit:
    """Only the `free` variables move. The totals that `laws` projects on end as they are in `start`."""
    identity = jnp.eye(len(anchor))[:, :, None]
    ceiling = 1e40 * (1 + anchor.max(0))

    def newton(x: jax.Array, anchor: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        at = linearise_tile(tile, infection, x)
        members = _product(abs(laws), x)
        pull = (fastest * x / jnp.where(members > 0, members, jnp.inf))[:, None] * laws
        matrix = jnp.where(free[:, None] & free, rate * fastest * identity - at.jacobian + pull, identity)
        dilution = rate * fastest * (anchor - x)
        residual = at.drift + dilution + _product(pull, start - x)
        residual = jnp.where(abs(residual) <= 2 * _EPS * at.traffic, 0, residual)
        solved, sign = solve(matrix, jnp.where(free[:, None], jnp.stack([residual, dilution], 1), 0))
        return solved[:, 0], solved[:, 1], sign

    def advance(search: _Search) -> _Search:
        rate = jnp.maximum(search.rate / search.leap, _LAST_RATE)
        step, slope, sign = newton(search.x, search.anchor, rate)
        x = jnp.maximum(search.x + step, 0)
        # A negative determinant marks a saddle, unless what would grow there is absent.
        sound = (sign > 0) | (free & (search.anchor == 0) & (x == 0)).any(0)
        sound &= (search.x + step >= -1e-13 * abs(step).max(0)).all(0) & (search.tries < _MAX_TRIES)
        last = rate == _LAST_RATE
        close = (abs(step) <= jnp.where(last, 1e-7, 0.1) * x + 1e-22 * x.max(0)).all(0)
        leap = jnp.sqrt(search.rate / rate)
        # Past a fold no root is near. Anchoring at the last one lets the search fall to the next branch.
        folded = _begin(search.root)._replace(done=search.root.max(0) > ceiling)
        stuck = _choose(search.rate < _NEGLIGIBLE_RATE, search._replace(done=True), folded)
        retreat = _choose(leap < 1.05, stuck, search._replace(leap=leap, x=search.root, tries=0))
        found = _Search(search.anchor, x, rate, slope, 2 * search.leap * jnp.sqrt(search.leap), x, 0, last)  # type: ignore[arg-type]
        onwards = _choose(close, found, search._replace(x=x, tries=search.tries + 1))
        return _choose(search.done, search, _choose(sound, onwards, retreat))

    _, end = lax.while_loop(
        lambda loop: (loop[0] < _MAX_ITERATIONS) & ~loop[1].done.all(),
        lambda loop: (loop[0] + 1, advance(loop[1])),
        (0, _begin(anchor)),
    )
    runaway = end.root > ceiling
    exponent = jnp.where(runaway, -jnp.inf, end.slope / jnp.where(end.root > 0, end.root, jnp.inf))
    return Limit(end.root, exponent, (end.rate < _NEGLIGIBLE_RATE) | runaway.any(0))


def _begin(anchor: jax.Array) -> _Search:
    rate = jnp.full(anchor.shape[1:], _FIRST_RATE, float)
    return _Search(anchor, anchor, rate, 0 * anchor, rate, anchor, jnp.zeros(rate.shape, int), rate < 0)


def _choose(condition: jax.Array, a: _Search, b: _Search) -> _Search:
    return _Search(*(jnp.where(condition, *pair) for pair in zip(a, b)))


def _product(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return (matrix * vector).sum(1)
