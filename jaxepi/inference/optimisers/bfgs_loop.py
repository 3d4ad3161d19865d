"""The BFGS method from one start, as a loop that the engine compiles around a gradient.

It is a quasi-Newton method: it learns the curvature from the gradients along its way (Nocedal and Wright 2006,
Numerical Optimization, chapter 6). Each turn of the loop tries one length of step along the present direction. A length
that gains too little is shortened, one after which the function rises as steeply is stretched, and any other is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.aliases import Numeric
from jaxepi.engine import ValueAndGradient

TRIES_PER_CALL = 100
_ENOUGH_GAIN, _STILL_STEEP = 1e-4, 0.9  # Wolfe's two conditions, as shares of the slope at the step's start
_STRETCH = 3
_LONGEST_MOVE = 2.0  # of any parameter; far from the maximum the gradient is huge, and a step would leap onto a bound
_MOST_SHORTENINGS = 20  # of one step
_NEVER = np.int64(1 << 30)  # as a number of steps ago
_IDLE_STEPS = 2  # in a row, which end the search


class Ascent(NamedTuple):
    """The state of the loop."""

    point: Numeric
    value: Numeric
    gradient: Numeric
    covariance: Numeric  # the inverse of the curvature, as far as it has been learnt
    has_learnt: Numeric  # anything of it
    direction: Numeric
    length: Numeric  # of the step to try next, as a multiple of the direction
    shortenings: Numeric  # of this step
    idle_steps: Numeric  # in a row, that have gained less than the tolerance
    steps_since_not_finite: Numeric  # since a try found a value or a gradient that is not finite
    has_ended: Numeric

    @classmethod
    def from_start(cls, start: np.ndarray) -> Ascent:
        """Return the state whose first try is the start itself."""
        zeros, none, no = np.zeros(len(start)), np.int64(0), np.False_
        return cls(
            start, np.float64(-np.inf), zeros, np.eye(len(start)), no, zeros, np.float64(1), none, none, _NEVER, no
        )


def ascend(value_and_gradient: ValueAndGradient, ascent: Ascent, fixed: jax.Array, tolerance: jax.Array) -> Ascent:
    """Return the state after up to `TRIES_PER_CALL` further tries. The entries that `fixed` marks do not move."""

    def try_one(loop: tuple[jax.Array, Ascent]) -> tuple[jax.Array, Ascent]:
        tries, ascent = loop
        point = ascent.point + ascent.length * ascent.direction
        value, gradient = value_and_gradient(point)
        gradient = jnp.where(fixed, 0, gradient)
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        expected = ascent.length * (ascent.gradient * ascent.direction).sum()
        gains_enough = is_finite & (value >= ascent.value + _ENOUGH_GAIN * expected)
        is_steep = ascent.length * (gradient * ascent.direction).sum() > _STILL_STEEP * expected
        may_stretch = (ascent.shortenings == 0) & (ascent.length < _longest_length(ascent.direction))
        choice = jnp.where(gains_enough, jnp.where(is_steep & may_stretch, 1, 2), 0)
        outcomes = (
            lambda: _shortened(ascent, value, expected, is_finite),
            lambda: ascent._replace(length=jnp.minimum(_STRETCH * ascent.length, _longest_length(ascent.direction))),
            lambda: _moved(ascent, point, value, gradient, tolerance),
        )
        return tries + 1, lax.switch(choice, outcomes)

    first = jnp.array(0), ascent
    return lax.while_loop(lambda loop: (loop[0] < TRIES_PER_CALL) & ~loop[1].has_ended, try_one, first)[1]


def _longest_length(direction: jax.Array) -> jax.Array:
    return _LONGEST_MOVE / abs(direction).max()


def _shortened(ascent: Ascent, value: jax.Array, expected: jax.Array, is_finite: jax.Array) -> Ascent:
    """Return the state whose next try is at the top of the parabola through what is known, within safe limits."""
    share = jnp.where(is_finite, jnp.clip(expected / (2 * (expected + ascent.value - value)), 0.1, 0.5), 0.3)
    cannot_start = ascent.value == -np.inf
    return ascent._replace(
        value=jnp.where(cannot_start & jnp.isfinite(value), value, ascent.value),
        length=share * ascent.length,
        shortenings=ascent.shortenings + 1,
        steps_since_not_finite=jnp.where(is_finite, ascent.steps_since_not_finite, 0),
        has_ended=cannot_start | (ascent.shortenings >= _MOST_SHORTENINGS),
    )


def _moved(ascent: Ascent, point: jax.Array, value: jax.Array, gradient: jax.Array, tolerance: jax.Array) -> Ascent:
    """Return the state at a new point, with the curvature that the step has shown and the next direction."""
    move, change = point - ascent.point, ascent.gradient - gradient
    bend = (move * change).sum()
    learns = bend > 1e-10 * jnp.sqrt((move * move).sum() * (change * change).sum())
    # The first lesson also sets the scale of the whole matrix.
    covariance = ascent.covariance * jnp.where(learns & ~ascent.has_learnt, bend / (change * change).sum(), 1)
    weight, expected_move = jnp.where(learns, 1 / bend, 0), covariance @ change
    other = weight * ((1 + weight * (change * expected_move).sum()) / 2 * move - expected_move)
    covariance = covariance + (move[:, None] * other + other[:, None] * move)

    direction = covariance @ gradient
    idle_steps = jnp.where(value - ascent.value <= tolerance, ascent.idle_steps + 1, 0)
    return Ascent(
        point=point,
        value=value,
        gradient=gradient,
        covariance=covariance,
        has_learnt=ascent.has_learnt | learns,
        direction=direction,
        length=jnp.minimum(1, _longest_length(direction)),
        shortenings=jnp.zeros_like(ascent.shortenings),
        idle_steps=idle_steps,
        steps_since_not_finite=ascent.steps_since_not_finite + 1,
        has_ended=(idle_steps >= _IDLE_STEPS) | ~((gradient * direction).sum() > 0),
    )
