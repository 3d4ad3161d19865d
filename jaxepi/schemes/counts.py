"""Exact binomial draws, shaped to vectorise across paths."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.schemes.base import Dice

_INVERSION_LIMIT = 160  # on trials × hazard: beyond it, summing the terms costs more than rejection
_TERMS_A_ROUND = 16
_ATTEMPTS = 64  # streams set aside for one draw; rejection fails 63 times with a chance below 1e-30
_TRIALS_PER_MEAN = 2.0**36


def binomial(dice: Dice, draw: int, trials: jax.Array, hazard: jax.Array) -> jax.Array:
    """How many of `trials` succeed, each with probability 1 - exp(-hazard). Each `draw` is independent."""
    usable = (trials > 0) & (trials < jnp.inf) & (hazard > 0)
    trials, hazard = jnp.where(usable, trials, 0), jnp.where(usable, jnp.minimum(hazard, 100), 0)
    few = trials * hazard <= _INVERSION_LIMIT
    uniform, _ = dice.uniforms(draw * _ATTEMPTS, trials.shape)
    successes = _invert(uniform, jnp.where(few, trials, 0), hazard)

    def attempt(carry: tuple[jax.Array, jax.Array, Any]) -> tuple[jax.Array, jax.Array, Any]:
        successes, done, attempts = carry
        u, v = dice.uniforms(draw * _ATTEMPTS + attempts, trials.shape)
        p, q = -jnp.expm1(-hazard), jnp.exp(-hazard)
        rare = jnp.minimum(p, q)
        # Rejection needs ten of the rarer outcome. With fewer, those are counted by inversion.
        scarce = trials * rare < 10
        candidate, accepted = _transformed_rejection(u, v, trials, rare)
        counted = _invert(u, jnp.where(scarce & ~done, trials, 0), -jnp.log1p(-rare))
        candidate = jnp.where(scarce, counted, candidate)
        candidate = jnp.where(p > q, trials - candidate, candidate)
        return jnp.where(done, successes, candidate), done | scarce | accepted, attempts + 1

    return lax.while_loop(lambda carry: ~carry[1].all(), attempt, (successes, few, 1))[0]


def poisson(dice: Dice, draw: int, mean: jax.Array) -> jax.Array:
    """A binomial of so many trials that its law is within 2e-11 of Poisson's."""
    trials = jnp.maximum(jnp.ceil(mean), 1) * _TRIALS_PER_MEAN
    return binomial(dice, draw, trials, mean / trials)


def _invert(uniform: jax.Array, trials: jax.Array, hazard: jax.Array) -> jax.Array:
    """Take the probabilities of 0, 1, 2, ... from `uniform` until it is spent."""
    odds = jnp.expm1(hazard)
    top = (trials + 1) * odds

    def subtract(
        carry: tuple[jax.Array, jax.Array, jax.Array, Any],
    ) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
        left, term, count, k = carry
        for _ in range(_TERMS_A_ROUND):
            left, k = left - term, k + 1
            count = count + jnp.where(left > 0, 1.0, 0.0)
            term = term * (top * (1 / k) - odds)
        return left, term, count, k

    start = uniform, jnp.exp(-trials * hazard), jnp.zeros_like(trials), jnp.zeros(())
    count = lax.while_loop(lambda c: ((c[0] > 0) & (c[1] > 0)).any(), subtract, start)[2]
    return jnp.minimum(count, trials)


def _transformed_rejection(
    u: jax.Array, v: jax.Array, n: jax.Array, p: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A candidate and whether it stands, by Hörmann's BTRS (1993). It needs p ≤ 1/2 and n p ≥ 10."""
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    edge = 0.5 - abs(u - 0.5)
    k = jnp.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
    mode = jnp.floor((n + 1) * p)
    height = v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)
    log_ratio = (
        (k - mode) * jnp.log(p / (1 - p) * (n - k + 1) / (k + 1))
        + (mode + 0.5) * jnp.log1p((mode - k) / (k + 1))
        + (n - mode + 0.5) * jnp.log1p((k - mode) / (n - k + 1))
        + _stirling_error(mode)
        + _stirling_error(n - mode)
        - _stirling_error(k)
        - _stirling_error(n - k)
    )
    return k, (k >= 0) & (k <= n) & (jnp.log(height) <= log_ratio)


def _stirling_error(k: jax.Array) -> jax.Array:
    """log k! - [log √(2π) + (k + 1/2) log(k + 1) - (k + 1)], to 4e-6 at k = 1 and far closer beyond."""
    z = 1 / (k + 1)
    series = z * (1 / 12 - z * z * (1 / 360 - z * z / 1260))
    return jnp.where(k == 0, 1 - 0.5 * jnp.log(2 * jnp.pi), series)
