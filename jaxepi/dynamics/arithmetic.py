"""The array functions of expressions under JAX: `jax.numpy`, but with slopes that stay finite."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(jnp, name)


@jax.custom_jvp
def sqrt(x: Any) -> jax.Array:
    """A square root whose slope at zero counts as zero, so that empty compartments keep gradients finite."""
    return jnp.sqrt(x)


sqrt.defjvps(lambda dx, root, x: dx * jnp.where(x > 0, 0.5 / jnp.where(x > 0, root, 1), 0))


@jax.custom_jvp
def divide(a: Any, b: Any) -> jax.Array:
    """JAX's own slope squares `b`, which underflows in a population that is dying out."""
    return jnp.divide(a, b)


divide.defjvps(lambda da, _, a, b: da / b, lambda db, quotient, a, b: -quotient * (db / b))


def power(base: Any, exponent: Any) -> jax.Array:
    if isinstance(exponent, float):  # a general power does not vectorise
        if exponent.is_integer() and abs(exponent) <= 64:
            return jnp.asarray(base) ** int(exponent)
        if exponent == 0.5:
            return sqrt(base)
    steep = (base == 0) & (exponent > 0) & (exponent < 1)
    return jnp.where(steep, 0.0, jnp.power(jnp.where(steep, 1.0, base), exponent))


def matmul(matrix: Any, vector: Any) -> jax.Array:
    return jnp.matmul(matrix, vector, precision="highest")


def polynomial(coefficients: Sequence[Any], x: jax.Array) -> jax.Array:
    """With the constant term first."""
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def take(vector: jax.Array, positions: Any, axis: int = 0) -> jax.Array:
    """At fixed positions that are known to be inside it, which spares every check."""
    numbers = jax.lax.GatherDimensionNumbers((), (axis,), (axis,))
    return jax.lax.gather(vector, positions[..., None].astype("int32"), numbers, (1,), mode="promise_in_bounds")
