"""The vectors that a scheme works with."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

Scalar = jax.Array


@jax.tree_util.register_pytree_node_class
class State:
    """One array per compartment, with a vector's arithmetic.

    Kept apart, each becomes a contiguous run of paths under `vmap`, which is what vectorises.
    """

    __array_ufunc__ = None  # makes NumPy scalars defer to the operators below

    def __init__(self, values: Iterable[Any]) -> None:
        self.values = tuple(values)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.values, None

    @classmethod
    def tree_unflatten(cls, _: None, values: Iterable[Any]) -> Self:
        return cls(values)

    def map(self, function: Callable[..., Any], *others: Any) -> State:
        """`function` on each entry, together with the matching entry of each State in `others`."""
        columns = [other if isinstance(other, State) else [other] * len(self) for other in others]
        return State(function(*entries) for entries in zip(self, *columns, strict=True))

    def flatten(self) -> jax.Array:
        """As one vector, compartment by compartment."""
        return jnp.stack(self.values).ravel()

    def unflatten(self, vector: jax.Array) -> State:
        """A vector from `flatten` in the shape of this state."""
        return State(vector.reshape(len(self), *jnp.shape(self[0])))

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __add__(self, other: Any) -> State:
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> State:
        return self.map(operator.sub, other)

    def __rsub__(self, other: Any) -> State:
        return -self + other

    def __mul__(self, other: Any) -> State:
        return self.map(operator.mul, other)

    def __truediv__(self, other: Any) -> State:
        return self.map(operator.truediv, other)

    def __neg__(self) -> State:
        return self.map(operator.neg)

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"State{self.values}"


# The increments of the Wiener processes over a step: one entry per process. A scheme that sets
# `splits_noise` gets the increments of the step's first half, followed by those of its second.
Noise = State
