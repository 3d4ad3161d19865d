"""All that one path carries from step to step, and the flags that say whether it has gone wrong."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.dynamics import Equations, State, System
from jaxepi.dynamics.past import Jumps
from jaxepi.engine.kernel.intervals import ClockState
from jaxepi.engine.kernel.trackers import TrackerState

# The bits of a path's flags.
NEGATIVE = 1  # a compartment that should not be negative has been
FAILED = 2  # a value has stopped being finite


class PathState(NamedTuple):
    """The state of one path at one time.

    Attributes:
        x: The compartments, followed by the tallies of the flows whose amounts are reported.
        event_parameters: The present values of the parameters that events set.
        conditions_held: For each event with a condition, whether that held when it was last tested.
        trackers: What each tracker, such as peak(I), has gathered so far.
        jumps: The latest jumps that events have made in compartments which a delay() reads. None if none can.
        lowest: The lowest that any compartment has been, or 0 if none has been negative.
        failure: 0 until a compartment stops being finite, and NaN from then on.
        clocks: What has been counted over other intervals than those between saves.
    """

    x: State
    event_parameters: tuple[jax.Array, ...]
    conditions_held: tuple[jax.Array, ...]
    trackers: tuple[TrackerState, ...]
    jumps: Jumps | None
    lowest: jax.Array
    failure: jax.Array
    clocks: tuple[ClockState, ...] = ()

    def checked(self, equations: Equations) -> PathState:
        """Return this state with its present compartments counted in `lowest` and `failure`.

        This runs in every step, so it takes one instruction for each test of each compartment.
        """
        x, lowest, failure = jax.lax.stop_gradient((self.x, self.lowest, self.failure))
        for position, value in enumerate(x):
            failure = failure + 0 * value  # zero times infinity is NaN
            if position < len(equations.names) and position not in equations.signed:
                lowest = jnp.where(value < lowest, value, lowest)
        return self._replace(lowest=lowest.min(), failure=failure.sum())


def system_on_path(system: System, path: PathState) -> System:
    """Return the system as the path's events have left it: with the parameters they set, and the jumps they made."""
    set_by_events = dict(zip(system.equations.event_parameters, path.event_parameters))
    return replace(system.knowing(set_by_events), jumps=path.jumps)
