"""An input's value at a time."""

import jax
import jax.numpy as jnp

from jaxepi.dynamics.lanes import count_while, row
from jaxepi.model.inputs import Series


@jax.jit
def input_at(series: Series, t: jax.Array) -> jax.Array:
    piece = jnp.maximum(_knots_up_to(series, t) - 1, 0)
    start, value, slope = (row(column, piece) for column in series)
    return value + slope * jnp.maximum(t - start, 0)


def next_knot(series: Series, t: jax.Array) -> jax.Array:
    """The first of its times after `t`, or infinity."""
    passed = _knots_up_to(series, t)
    return jnp.where(passed < len(series.times), row(series.times, passed), jnp.inf)


def _knots_up_to(series: Series, t: jax.Array) -> jax.Array:
    return count_while(lambda k: row(series.times, k) <= t, len(series.times), len(series.times))
