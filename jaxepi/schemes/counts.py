"""Exact binomial draws, shaped to vectorise across paths."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.schemes.base import Dice
from jaxepi.schemes.vectorised import across_paths, expm1, log1p

_INVERSION_LIMIT = 160  # on trials × hazard: beyond it, summing the terms costs more than rejection
_TERMS_A_ROUND = 16
_ATTEMPTS = 64  # streams set aside for one draw; rejection fails 63 times with a chance below 1e-30
_TRIALS_PER_MEAN = 2.0**36


@jax.jit
def binomial(dice: Dice, draw: int, trials: jax.Array, hazard: jax.Array) -> jax.Array:
    """How many of `trials` succeed, each with probability 1 - exp(-hazard). Each `draw` is independent."""
    usable = (trials > 0) & (trials < jnp.inf) & (hazard > 0)
    trials, hazard = jnp.where(usable, trials, 0), jnp.where(usable, jnp.minimum(hazard, 100), 0)
    odds = expm1(hazard)
    p, q = odds / (1 + odds), 1 / (1 + odds)
    # Inversion counts the successes if they are few, or else the failures. Rejection needs ten of each.
    direct = trials * hazard <= _INVERSION_LIMIT
    inverted = direct | (trials * q < 10)
    uniform, _ = dice.uniforms(draw * _ATTEMPTS, trials.shape)
    none = jnp.exp(-jnp.where(inverted, trials, 0) * jnp.where(direct, hazard, log1p(1 / odds)))
    counted = _invert(uniform, none, trials, jnp.where(direct, odds, 1 / odds))

    def attempt(carry: tuple[jax.Array, jax.Array, Any]) -> tuple[jax.Array, jax.Array, Any]:
        successes, done, attempts = carry
        u, v = dice.uniforms(draw * _ATTEMPTS + attempts, trials.shape)
        # Reading `done` keeps XLA from moving this work out of a loop that seldom runs.
        rarer, accepted = _transformed_rejection(u, v, trials, jnp.where(done, 0.5, jnp.minimum(p, q)))
        return (
            jnp.where(done, successes, jnp.where(p > q, trials - rarer, rarer)),
            done | accepted,
            attempts + 1,
        )

    start = jnp.where(direct, counted, trials - counted), inverted, 1
    return lax.while_loop(lambda carry: ~carry[1].all(), attempt, start)[0]


def poisson(dice: Dice, draw: int, mean: jax.Array) -> jax.Array:
    """A binomial of so many trials that its law is within 2e-11 of Poisson's."""
    trials = jnp.maximum(jnp.ceil(mean), 1) * _TRIALS_PER_MEAN
    return binomial(dice, draw, trials, mean / trials)


@across_paths
def _invert(uniform: jax.Array, none: jax.Array, trials: jax.Array, odds: jax.Array) -> jax.Array:
    """Take the probabilities of 0 (which is `none`), 1, 2, ... from `uniform` until it is spent."""
    top = (trials + 1) * odds

    def subtract(carry: tuple[jax.Array, jax.Array, Any]) -> tuple[jax.Array, jax.Array, Any]:
        before, term, first = carry
        left, count = before, first
        for k in range(1, _TERMS_A_ROUND + 1):
            left = left - term
            count = count + jnp.where(left > 0, 1.0, 0.0)
            term = term * (top * (1 / (first + k)) - odds)
        # Once spent, the same array holds minus the count: each array carried is a loop of its own.
        return jnp.where(before > 0, jnp.where(left > 0, left, -count), before), term, first + _TERMS_A_ROUND

    spent = lax.while_loop(lambda carry: (carry[0] > 0).any(), subtract, (uniform, none, jnp.zeros(())))[0]
    return jnp.minimum(abs(spent), trials)


def _transformed_rejection(u: jax.Array, v: jax.Array, n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A candidate and whether it stands, by Hörmann's BTRS (1993). It needs p ≤ 1/2 and n p ≥ 10."""
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    edge = 0.5 - abs(u - 0.5)
    k = jnp.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
    mode = jnp.floor((n + 1) * p)
    height = v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)
    log_ratio = (
        (k - mode) * log1p(((n + 2) * p - (k + 1)) / ((1 - p) * (k + 1)))
        + (mode + 0.5) * log1p((mode - k) / (k + 1))
        + (n - mode + 0.5) * log1p((k - mode) / (n - k + 1))
        + _stirling_error(mode)
        + _stirling_error(n - mode)
        - _stirling_error(k)
        - _stirling_error(n - k)
    )
    return k, (k >= 0) & (k <= n) & (height <= jnp.exp(log_ratio))


def _stirling_error(k: jax.Array) -> jax.Array:
    """log k! - [log √(2π) + (k + 1/2) log(k + 1) - (k + 1)], to 4e-6 at k = 1 and far closer beyond."""
    z = 1 / (k + 1)
    series = z * (1 / 12 - z * z * (1 / 360 - z * z / 1260))
    return jnp.where(k == 0, 1 - math.log(math.tau) / 2, series)
