"""One path's start, its steps and its reports. Every function here is pure.

A step here contains no event and no switch (a jump or a kink in a rate, as in `t > 30`). `Stepper.next_stop` says where
a longer step must be cut to make that so. In a step the scheme moves the compartments, the trackers that outcomes need
are updated, and then any events fire.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp

from jaxepi.dynamics import Equations, Noise, Scalar, State, System
from jaxepi.dynamics.inputs import next_knot
from jaxepi.dynamics.past import Jumps, Lagged
from jaxepi.dynamics.switching import next_switch, with_switches_held
from jaxepi.dynamics.system import total
from jaxepi.engine.kernel import intervals, trackers
from jaxepi.engine.kernel.events import RoundingGroup, next_times
from jaxepi.engine.kernel.firing import EventFiring
from jaxepi.engine.kernel.outputs import OutputExpressions
from jaxepi.engine.kernel.path import FAILED, NEGATIVE, PathState, system_on_path
from jaxepi.engine.kernel.random import Stream, u32
from jaxepi.engine.kernel.saltation import Saltation
from jaxepi.errors import ModelError
from jaxepi.model.distributions import FAMILY_BY_KEY
from jaxepi.model.expressions.graph import Expr, find, node, walk
from jaxepi.schemes import Scheme
from jaxepi.schemes.samplers import ObservationVariates

# Rounds of the generator that no step uses.
_FIRST_OBSERVATION_ROUND = u32(3 << 29)
_ROUND_BEFORE_THE_FIRST_STEP = u32((1 << 31) - 1)


@dataclass(frozen=True)
class Stepper:
    """The rules by which a path moves and is reported. It holds no numbers: those come in each method's `system`.

    Attributes:
        equations: The model's structure.
        scheme: The numerical method.
        outputs: What the run reports.
        rounding_groups: For each event, the compartments that are rounded together. Empty for each unless the scheme
            counts whole individuals.
        jumps: How many jumps in delayed compartments a path remembers.
        moving_switches: Whether gradients are taken by the times of events or switches. See saltation.py.
    """

    equations: Equations
    scheme: Scheme
    outputs: OutputExpressions
    rounding_groups: tuple[tuple[RoundingGroup, ...], ...]
    jumps: int = 0
    moving_switches: bool = False

    @property
    def counts(self) -> bool:
        """Whether the scheme moves whole individuals."""
        return self.equations.counts

    def start(self, system: System, stream: Stream) -> PathState:
        """Return the path as the run starts, after any events there."""
        x = system.start()
        t = system.t_start.astype(float)
        if self.counts:
            x = x.map(jnp.round)
        zero = jnp.zeros((), system.dtype)
        # So that a delay() in an event reads the history, and not the present.
        lagged = {
            delay: Lagged(zero, zero, (zero, zero), (x[delay.value], x[delay.value])) for delay in self.equations.delays
        }
        system = replace(system, lagged=lagged)
        evaluate = system.at(t, x)
        tracker_states = trackers.initial_states(zero)
        path = PathState(
            x,
            event_parameters=tuple(evaluate(parameter) for parameter in self.equations.event_parameters),
            # An event that may not fire at the start is told that its condition already held.
            conditions_held=tuple(
                jnp.asarray(not event.at_start) for event in self.equations.events if event.condition
            ),
            trackers=tuple(tracker_states[tracker.kind] for tracker in self.outputs.trackers),
            jumps=None,
            lowest=zero,
            failure=zero,
            clocks=tuple(intervals.initial_state(clock, x, system.dtype) for clock in self.outputs.clocks),
        )
        just_before = t - 4 * system.slack(t)
        path = self._fire_events(system, path, just_before, t, stream._replace(round=_ROUND_BEFORE_THE_FIRST_STEP))
        jumping = {compartment: x[compartment] for compartment in self.equations.jumping}
        return path._replace(jumps=Jumps.empty(self.jumps, jumping) if jumping else None)

    def step(
        self,
        system: System,
        path: PathState,
        t: Scalar,
        stop: Scalar,
        dt: Scalar,
        noise: Noise | Stream,
        stream: Stream,
    ) -> PathState:
        """Return the path after one step of the scheme from `t` to `stop`, and after the events there.

        `dt` is the step's length, free of the rounding in `stop - t`. `noise` is the scheme's: the Wiener increments,
        or the random numbers if it counts whole individuals. The events draw from `stream`.
        """
        in_step = self._system_in_step(system, path, t, stop)
        # A scheme that counts takes its random numbers in the place of the increments.
        x = self.scheme.step(in_step, t.astype(system.dtype), path.x, dt.astype(system.dtype), cast(Noise, noise))
        if not isinstance(x, State) or len(x) != len(path.x):
            raise ModelError(f"{self.scheme.label}: step() must return a State like its argument x.")
        if self.scheme.positive and not self.counts:  # it caps rates per head, which would hide an infinite one
            rates = jax.lax.stop_gradient(in_step.rates(t, path.x))
            if rates:
                path = path._replace(failure=path.failure + (0 * total(rates)).sum())
        path = self._move_to(system, in_step, path, t, stop, x.map(system.full), by_jump=False)
        if not self.moving_switches:
            return self._fire_events(system, path, t, stop, stream)
        saltation = Saltation(self.equations, t, stop)
        path = self._fire_events(system, path, t, stop, stream, saltation)
        return path._replace(x=saltation.across_jumps(system_on_path(system, path), path.x))

    def jump(
        self, system: System, path: PathState, t: Scalar, stop: Scalar, horizon: Scalar, stream: Stream
    ) -> tuple[Scalar, PathState, Scalar]:
        """Take one jump of an event-driven scheme, going no further than `stop`.

        Return the time reached, the path after any of the model's events there, and the next `horizon`. That is how
        far ahead the scheme bounds rates which change with time.
        """
        in_step = self._system_in_step(system, path, t, stop)
        reached, x, horizon = self.scheme.jump(in_step, t, path.x, stop, horizon, *stream.wait_and_choice())
        path = self._move_to(system, in_step, path, t, reached, x, by_jump=True)
        return reached, self._fire_events(system, path, t, reached, stream), horizon

    def next_stop(
        self, system: System, path: PathState, t: Scalar, end: Scalar, differentiable: bool = False
    ) -> Scalar:
        """Return the first time after `t` at which an event is due or something switches, or else `end`."""
        equations = self.equations
        system = system_on_path(system, path)
        constant = system.at(t, State(()))
        just_after = t + system.slack(t)

        # First, the times that have a formula.
        times = [jnp.asarray(constant(time), end.dtype) for time in equations.breaks]
        for event in equations.events:
            if event.every:
                times += next_times(system, event, t)
        for name, lag in equations.lagged_inputs:
            times.append(next_knot(system.series[name], just_after - constant(lag)) + constant(lag))
        for delay in equations.delays:
            if path.jumps and delay.value in path.jumps.sizes:  # the delay() sees each jump again, one lag later
                happened = (path.jumps.sizes[delay.value] != 0).reshape(self.jumps, -1).any(1)
                seen_at = path.jumps.times + constant(delay.args[0])
                times.append(jnp.where(happened, seen_at, jnp.inf).astype(end.dtype))
        if times:
            candidates = jnp.concatenate([time.ravel() for time in times])
            inside = (candidates > just_after) & (candidates + system.slack(candidates) < end)
            end = jnp.where(inside, candidates, end).min()

        # Then the switches whose times must be searched for.
        if any(switch.at is None for switch in equations.switches):
            end = next_switch(system, path.x, t, end, differentiable)
        return end

    def switch_inputs(self, system: System, path: PathState) -> list[jax.Array]:
        """Return the values that events may set and `next_stop` reads. If one changes, the next stop may move."""
        evaluate = system_on_path(system, path).at(jnp.zeros(()), path.x)
        parts = walk(switch.gap for switch in self.equations.switches)
        return [evaluate(part) for part in parts if part.op in ("event_parameter", "state")]

    def read(self, system: System, path: PathState, t: Scalar, stream: Stream) -> tuple[list[jax.Array], jax.Array]:
        """Return the variables to save at `t`, and the path's flags so far."""
        system = system_on_path(system, path)
        x = intervals.with_whole_intervals(self.outputs.clocks, path.clocks, path.x)
        draws = self._draw_observations(find("observed", self.outputs.variables), system, x, t, stream)
        for draw, earlier in intervals.earlier_draws(self.outputs.clocks, path.clocks).items():
            draws[draw] += earlier
        evaluate = system.knowing(draws).at(t, x)
        variables = [
            jnp.broadcast_to(jnp.asarray(evaluate(expr), system.dtype), self.outputs.shape)
            for expr in self.outputs.variables
        ]
        return variables, self.flags(path)

    def after_save(self, path: PathState, saved: jax.Array) -> PathState:
        """Return the path with the tallies that count from save to save set to zero, if it was `saved`."""
        x = list(path.x)
        for position in self.outputs.reset_at_saves:
            x[position] = jnp.where(saved, 0, x[position])
        return path._replace(x=State(x))

    def after_marks(
        self, system: System, path: PathState, t: Scalar, stream: Stream, marks: jax.Array, saved: jax.Array
    ) -> PathState:
        """Return the path after the intervals that `marks` name have closed and opened at `t`."""
        clocks = self.outputs.clocks
        summed = [draw for clock in clocks for draw in clock.summed]
        x = intervals.with_whole_intervals(clocks, path.clocks, path.x)
        draws = self._draw_observations(summed, system_on_path(system, path), x, t, stream)
        states, x = intervals.after_marks(clocks, path.clocks, path.x, draws, marks.astype(jnp.int32), saved)
        return path._replace(x=x, clocks=states)

    def outcomes(self, system: System, path: PathState, t: Scalar) -> list[jax.Array]:
        """Return the outcomes of a path that ends at `t`."""
        at_end = system_on_path(system, path).at(t, path.x)
        states = self._observe(system, path, t).trackers
        tracked = {}
        for position, (tracker, state) in enumerate(zip(self.outputs.trackers, states)):
            leaf = node("tracker", value=position, rank=0)
            tracked[leaf] = trackers.final_value(tracker, state, at_end, t, system.dtype)
        evaluate = system.knowing(tracked).at(t, path.x)
        return [jnp.asarray(evaluate(expr), system.dtype) for expr in self.outputs.outcomes]

    def flags(self, path: PathState) -> jax.Array:
        """Return the bits NEGATIVE and FAILED, each set if it has ever applied to the path."""
        path = path.checked(self.equations)
        negative = (path.lowest < 0).astype(jnp.int32) * NEGATIVE
        failed = jnp.isnan(path.failure).astype(jnp.int32) * FAILED
        return negative | failed

    def _draw_observations(
        self, observations: Iterable[Expr], system: System, state: State, t: Scalar, stream: Stream
    ) -> dict[Expr, jax.Array]:
        """Draw each of these "observed" leaves."""
        drawn = {}
        for expr in observations:
            family, number, shape = expr.value
            arguments = (jnp.broadcast_to(jnp.asarray(x, float), shape) for x in map(system.at(t, state), expr.args))
            variates = ObservationVariates(stream._replace(round=_FIRST_OBSERVATION_ROUND + u32(number)))
            drawn[expr] = FAMILY_BY_KEY[family].draw(variates, *arguments)
        return drawn

    def _system_in_step(self, system: System, path: PathState, t: Scalar, stop: Scalar) -> System:
        """Return the system for a step in which nothing switches, with each switch held as it is in the middle."""
        return replace(with_switches_held(system_on_path(system, path), (t + stop) / 2, path.x), window=(t, stop))

    def _move_to(
        self, system: System, in_step: System, path: PathState, t: Scalar, stop: Scalar, x: State, by_jump: bool
    ) -> PathState:
        """Return the path moved to `x` at `stop`, with its trackers updated. `in_step` is the system in between.

        A path that moves `by_jump` keeps its old state until `stop`. Extremes and flags are taken from the state that
        is being left.
        """
        observed = self._observe(system, path, t)
        if self.equations.switches and any("time" in expr.reads for expr in self.equations.followed):
            observed = self._observe(in_step, observed, t)  # a window such as t > 5 may be open only after `t`
        if by_jump:  # no jump leaves a count negative, so the checks can be dropped
            path = path._replace(trackers=observed.trackers)
        else:
            path = observed
        at_start = in_step.at(t, path.x)
        at_end = in_step.at(stop, path.x if by_jump else x)
        half_dt = ((stop - t) / 2).astype(system.dtype)
        states = trackers.integrate(self.outputs.trackers, path.trackers, at_start, at_end, half_dt)
        return path._replace(x=x, trackers=states)

    def _observe(self, system: System, path: PathState, t: Scalar) -> PathState:
        """Return the path once its trackers and its checks have seen its state at `t`."""
        evaluate = system_on_path(system, path).at(t, path.x)
        states = trackers.observe(self.outputs.trackers, path.trackers, evaluate, t, system.dtype)
        return path.checked(self.equations)._replace(trackers=states)

    def _fire_events(
        self,
        system: System,
        path: PathState,
        start: Scalar,
        t: Scalar,
        stream: Stream,
        saltation: Saltation | None = None,
    ) -> PathState:
        """Return the path after the events that fire at the end of a step from `start` to `t`."""
        if not self.equations.events:
            return path
        path = self._observe(system, path, t)  # a peak may lie just before an event
        return EventFiring(system, start, t, stream, saltation).fire(path, self.rounding_groups)
