"""Counting flows over intervals that are not those between saves.

An observation may count a flow over the last so many units of time, as `total(death, 7)` does. With `observe_every`
it may also be drawn several times between two saves, and reported as the sum of those draws.

Observations whose intervals have the same length share a clock. The schedule stops wherever one of a clock's intervals
opens or closes, and says so in a bit of the stretch's `marks`. Intervals may overlap, so a path keeps the amount in
each that is open. Amounts are only ever added, and never subtracted from a running total, which would lose the small
counts at the end of a large epidemic to rounding.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxepi.dynamics import State
from jaxepi.model.expressions.graph import Expr

MOST_CLOCKS = 15  # two bits for each fit in an int32


@dataclass(frozen=True)
class Clock:
    """The intervals of one length, and what is counted over them.

    Attributes:
        length: Their length. If it is 0, each begins where the one before ends.
        tallies: The entries of the state that count a flow since the newest interval opened.
        summed: The draws of observations that are made at the end of each interval, and added up until a save.
        open_at_start: How many intervals are already open as the run starts.
        most_open: The most that are open at once.
    """

    length: float
    tallies: tuple[int, ...]
    summed: tuple[Expr, ...] = ()
    open_at_start: int = 0
    most_open: int = 1


class ClockState(NamedTuple):
    """What one path has counted on one clock.

    Attributes:
        amounts: For each tally, what each open interval had gathered when the newest opened, over (interval,) and any
            strata. The newest interval is first.
        open: How many intervals are open.
        sums: For each summed observation, its draws since the last save.
    """

    amounts: tuple[jax.Array, ...]
    open: jax.Array
    sums: tuple[jax.Array, ...]


def closing_mark(number: int) -> int:
    """Return the bit which says that an interval of the clock with this number closes."""
    return 1 << (2 * number)


def opening_mark(number: int) -> int:
    """Return the bit which says that an interval of the clock with this number opens."""
    return 2 << (2 * number)


def initial_state(clock: Clock, x: State, dtype: DTypeLike) -> ClockState:
    """Return a clock's state at the start of a run, when nothing has moved."""
    amounts = tuple(jnp.zeros((clock.most_open, *jnp.shape(x[tally])), dtype) for tally in clock.tallies)
    sums = tuple(jnp.zeros(draw.value[2], float) for draw in clock.summed)
    return ClockState(amounts, jnp.asarray(clock.open_at_start, dtype), sums)


def with_whole_intervals(clocks: tuple[Clock, ...], states: tuple[ClockState, ...], x: State) -> State:
    """Return the state in which each clock's tallies hold the amounts in its oldest open interval."""
    entries = list(x)
    for clock, state in zip(clocks, states):
        is_oldest = jnp.arange(clock.most_open, dtype=state.open.dtype) == state.open - 1
        for tally, amounts in zip(clock.tallies, state.amounts):
            is_wanted = is_oldest.reshape(-1, *[1] * (amounts.ndim - 1))
            entries[tally] = x[tally] + jnp.where(is_wanted, amounts, 0).sum(0)
    return State(entries)


def earlier_draws(clocks: tuple[Clock, ...], states: tuple[ClockState, ...]) -> dict[Expr, jax.Array]:
    """Return the sum of each summed observation's draws since the last save."""
    return {draw: own for clock, state in zip(clocks, states) for draw, own in zip(clock.summed, state.sums)}


def after_marks(
    clocks: tuple[Clock, ...],
    states: tuple[ClockState, ...],
    x: State,
    draws: Mapping[Expr, jax.Array],
    marks: jax.Array,
    saved: jax.Array,
) -> tuple[tuple[ClockState, ...], State]:
    """Close and then open the intervals that `marks` name. `draws` are the summed observations at this time."""
    entries, new_states = list(x), []
    for number, (clock, state) in enumerate(zip(clocks, states)):
        closes, opens = (marks & closing_mark(number)) != 0, (marks & opening_mark(number)) != 0
        sums = tuple(
            jnp.where(saved, 0, own + jnp.where(closes, draws[draw], 0)) for draw, own in zip(clock.summed, state.sums)
        )
        amounts = []
        for tally, own in zip(clock.tallies, state.amounts):
            newest = jnp.zeros_like(own[:1])
            with_a_new_one = jnp.concatenate([newest, own[:-1] + x[tally]]) if clock.most_open > 1 else newest
            amounts.append(jnp.where(opens, with_a_new_one, own))
            entries[tally] = jnp.where(opens, 0, x[tally])
        still_open = jnp.where(closes, state.open - 1, state.open)
        new_states.append(ClockState(tuple(amounts), jnp.where(opens, still_open + 1, still_open), sums))
    return tuple(new_states), State(entries)
