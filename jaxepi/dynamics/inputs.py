"""An input's value at a time."""

import jax
import jax.numpy as jnp

from jaxepi.model.inputs import Series


def input_at(series: Series, t: jax.Array) -> jax.Array:
    times, values, slopes = map(jnp.asarray, series)
    i = jnp.maximum(jnp.searchsorted(times, t, side="right", method="scan_unrolled") - 1, 0)
    return values[i] + slopes[i] * jnp.maximum(t - times[i], 0)
