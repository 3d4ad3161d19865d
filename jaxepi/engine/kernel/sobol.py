"""Scrambled Sobol points, as the outline of a Brownian path.

Path i is point i // 32 of scramble i % 32. Its coordinates are the principal components of each process's running sum
at a few of the steps. Ordinary random numbers fill in the rest, so memory does not grow with the steps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.dynamics.arithmetic import matmul, polynomial
from jaxepi.dynamics.lanes import row
from jaxepi.engine.kernel.random import Stream, f32, minus_log, threefry, u32
from jaxepi.results.scrambles import SCRAMBLES

INDEX_BITS = 16  # after so many points a scramble gives way to a fresh one
_SCRAMBLE_BITS = SCRAMBLES.bit_length() - 1
_CHANNEL = u32(2**32 - 1)
# A least-squares fit of the normal quantile over 2u - 1, in powers of √(3 - log 4u(1 - u)) - 3.3. It is good to 2e-6.
_QUANTILE = (
    *(3.7363186, 1.65655628, -0.0653759816, 0.00543415804, 0.0150949471, -0.0172517028, 0.0116265718),
    *(-0.00252236486, -0.00392035521, 0.0027304999, 0.000446019118, -0.000646477206, -1.03825112e-05, 5.59697158e-05),
)


class Components(NamedTuple):
    """How a group of processes is outlined."""

    # Over (process, ..., component), a row for each: its direction numbers with their bits reversed, a number that is
    # its own, and a mask that is all ones if it has no direction numbers and is to be plainly random.
    rows: Any
    basis: Any  # from the components to the running sums at the end of each span
    steps: Any  # of the Brownian path, in the whole run


class Outline(NamedTuple):
    """Of a group of processes."""

    sums: jax.Array  # (span, ..., process), of the unit normals of the steps
    steps: jax.Array

    def ahead(self, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sums at the end of the span that `step` is in, and the steps left until then."""
        step, spans = step.astype(float), jnp.minimum(len(self.sums), self.steps)
        span = jnp.floor((step * spans + 0.5) * (1 / self.steps))  # the halves keep rounding from deciding
        left = jnp.maximum(jnp.ceil(((span + 1) * self.steps - 0.5) * (1 / spans)) - step, 1)
        return row(self.sums, span.astype(jnp.int32)).astype(float), left


def outline(stream: Stream, components: Components) -> jax.Array:
    """One path's `Outline.sums`."""
    return stream.map(lambda rows: matmul(components.basis, normals(stream, rows).ravel()), components.rows).T


def normals(stream: Stream, rows: jax.Array) -> jax.Array:
    """One path's coordinates, for `rows` over (group, side by side, entry)."""
    bits_at = coordinates(stream.key, stream.paths)
    return stream.map(lambda own: normal_quantile(bits_at(own)), rows)


def coordinates(key: Any, path: Any) -> Callable[[Any], Any]:
    """A function from rows to 32 uniform bits for each. It takes NumPy's arrays too."""
    index, scramble = path >> u32(_SCRAMBLE_BITS), path & ~u32((2**INDEX_BITS - 1) << _SCRAMBLE_BITS)
    bits = [u32(0) - (index >> u32(k) & u32(1)) for k in range(INDEX_BITS)]
    first, second = threefry(key, scramble, _CHANNEL)

    def bits_at(rows: Any) -> Any:
        *directions, own, plain = (rows[..., k] for k in range(INDEX_BITS + 2))
        point = reduce(xor, [direction & bit for direction, bit in zip(directions, bits)])
        shift = _mixed(_mixed(first + own) ^ (second + (index & plain)))
        return _reversed(_owen(point, shift, _mixed(second ^ own)))

    return bits_at


def normal_quantile(bits: jax.Array) -> jax.Array:
    """At (bits + 1/2) / 2³², in single precision."""
    upper = bits >> u32(31)
    tail = ((bits ^ (u32(0) - upper)).astype(jnp.int32).astype(f32) + f32(0.5)) * f32(2.0**-31)
    size = (1 - tail) * polynomial(_QUANTILE, jnp.sqrt(3 + minus_log(tail * (2 - tail))) - f32(3.3))
    return jnp.where(upper > 0, size, -size)


def _owen(x: jax.Array, shift: jax.Array, factor: jax.Array) -> jax.Array:
    """Flip each bit by a hash of those below it: Burley's form (2020) of Owen's scramble, with Vegdahl's constants."""
    x = ((x ^ x * u32(0x3D20ADEA)) + shift) * (factor | u32(1))
    x = x ^ x * u32(0x05526C56)
    return x ^ x * u32(0x53A22864)


def _mixed(x: jax.Array) -> jax.Array:
    """A one-to-one hash, with Wellons's constants."""
    x = (x ^ x >> u32(16)) * u32(0x7FEB352D)
    x = (x ^ x >> u32(15)) * u32(0x846CA68B)
    return x ^ x >> u32(16)


def _reversed(x: jax.Array) -> jax.Array:
    for width, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        x = (x & u32(mask)) << u32(width) | (x >> u32(width)) & u32(mask)
    return x << u32(16) | x >> u32(16)
