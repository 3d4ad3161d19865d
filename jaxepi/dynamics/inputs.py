"""An input's value at a time."""

import jax
import jax.numpy as jnp

from jaxepi.dynamics.lanes import count_while, row
from jaxepi.model.inputs import Series


@jax.jit
def input_at(series: Series, t: jax.Array) -> jax.Array:
    later = len(series.times) - 1
    piece = count_while(lambda k: row(series.times, k + 1) <= t, later, later)
    start, value, slope = (row(column, piece) for column in series)
    return value + slope * jnp.maximum(t - start, 0)
