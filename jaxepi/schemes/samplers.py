"""A draw from each of the named distributions, for observations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.schemes.base import Dice
from jaxepi.schemes.counts import binomial_share, gamma, poisson


def _uniform(dice: Dice, like: jax.Array) -> jax.Array:
    return dice.aside(1).uniforms(0, like.shape)[0]


def _normal(dice: Dice, like: jax.Array) -> jax.Array:
    radius, angle = dice.aside(1).uniforms(0, like.shape)
    return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle)


def _beta(dice: Dice, a: jax.Array, b: jax.Array) -> jax.Array:
    first, second = gamma(dice, 2, a), gamma(dice, 3, b)
    return jnp.where(first + second > 0, first / (first + second), _uniform(dice, a) < a / (a + b))


def _binomial(dice: Dice, n: jax.Array, p: jax.Array) -> jax.Array:
    return binomial_share(dice, 0, jnp.round(n), p, 1 - p)


SAMPLERS: dict[str, Callable[..., Any]] = {
    "normal": lambda dice, mean, sd: mean + sd * _normal(dice, mean),
    "lognormal": lambda dice, mean, sd: jnp.exp(mean + sd * _normal(dice, mean)),
    "uniform": lambda dice, low, high: low + (high - low) * _uniform(dice, low),
    "loguniform": lambda dice, low, high: low * (high / low) ** _uniform(dice, low),
    "half_normal": lambda dice, sd: sd * abs(_normal(dice, sd)),
    "exponential": lambda dice, rate: -jnp.log(_uniform(dice, rate)) / rate,
    "gamma": lambda dice, shape, rate: gamma(dice, 2, shape) / rate,
    "beta": _beta,
    "student_t": lambda dice, df, mean, sd: mean + sd * _normal(dice, df) / jnp.sqrt(gamma(dice, 2, df / 2) * 2 / df),
    "poisson": lambda dice, mean: poisson(dice, 0, mean),
    "binomial": _binomial,
    "negative_binomial": lambda dice, mean, size: poisson(dice, 0, mean * gamma(dice, 2, size) / size),
    "beta_binomial": lambda dice, n, p, size: _binomial(dice, n, _beta(dice, p * size, (1 - p) * size)),
    "rounded_normal": lambda dice, mean, sd: jnp.maximum(jnp.round(mean + sd * _normal(dice, mean)), 0),
}
