"""One path: its steps, its events, and what is noted along the way. Everything here is pure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.dynamics import Equations, Scalar, State, System
from jaxepi.dynamics.past import Lagged
from jaxepi.engine.kernel.observations import Observations
from jaxepi.errors import ModelError
from jaxepi.model.events import Event
from jaxepi.model.expression import node
from jaxepi.schemes import SSA, CountScheme, Scheme

NEGATIVE, FAILED = 1, 2


class Path(NamedTuple):
    x: State
    levers: tuple[jax.Array, ...]
    holding: tuple[jax.Array, ...]  # for each conditional event, whether its condition held when last seen
    notes: tuple[Any, ...]  # for each tracker
    lowest: jax.Array  # that any compartment has been, or 0
    failure: jax.Array  # 0 until a compartment stops being finite, and NaN from then on


@dataclass(frozen=True)
class Stepper:
    equations: Equations
    scheme: Scheme
    observations: Observations

    @property
    def counts(self) -> bool:
        """Whether the scheme moves whole individuals."""
        return isinstance(self.scheme, CountScheme)

    def start(self, system: System) -> Path:
        """The path at t = 0, after any events there."""
        x, t = system.start(), jnp.zeros(())
        if self.counts:
            x = x.map(jnp.round)
        zero = jnp.zeros((), system.dtype)
        # So that a delay() in an event reads the history, and not the present.
        system = replace(
            system, lagged={d: Lagged(zero, (zero, zero), (x[d.value],) * 2) for d in self.equations.delays}
        )
        value = system.at(t, x)
        notes = {"peak": (zero - jnp.inf, zero), "trough": (zero - jnp.inf, zero), "total": zero, "final": ()}
        path = Path(
            x,
            levers=tuple(map(value, self.equations.levers)),
            holding=tuple(jnp.asarray(not e.at_start) for e in self.equations.events if e.condition),
            notes=tuple(notes[kind.removesuffix("_time")] for kind, _ in self.observations.trackers),
            lowest=zero,
            failure=zero,
        )
        return self._fire(system, path, t - 1, t)

    def step(self, system: System, path: Path, t: Scalar, stop: Scalar, dt: Scalar, noise: Any) -> Path:
        within = replace(self._with_levers(system, path), window=(t, stop))
        x = self.scheme.step(within, t.astype(system.dtype), path.x, dt.astype(system.dtype), noise)
        if not isinstance(x, State) or len(x) != len(path.x):
            raise ModelError(f"{self.scheme.label}: step() must return a State like its argument x.")
        return self._arrive(system, path, t, stop, x.map(system.full), held=False)

    def jump(
        self, system: System, path: Path, t: Scalar, stop: Scalar, wait: Scalar, choice: Scalar
    ) -> tuple[Scalar, Path]:
        assert isinstance(self.scheme, SSA)
        within = replace(self._with_levers(system, path), window=(t, stop))
        reached, x = self.scheme.jump(within, t, path.x, stop, wait, choice)
        return reached, self._arrive(system, path, t, reached, x, held=True)

    def next_stop(self, system: System, t: Scalar, end: Scalar) -> Scalar:
        """The first break after `t`, or else `end`."""
        if not self.equations.breaks:
            return end
        value = system.at(t, State(()))
        times = jnp.stack([jnp.asarray(value(at), end.dtype) for at in self.equations.breaks])
        inside = (times > _reach(system, t)) & (_reach(system, times) < end)
        return jnp.where(inside, times, end).min()

    def read(self, system: System, path: Path, t: Scalar) -> tuple[list[jax.Array], jax.Array]:
        """The variables, and the marks so far."""
        value = self._with_levers(system, path).at(t, path.x)
        return [system.full(value(expr)) for expr in self.observations.variables], self.marks(path)

    def after_save(self, path: Path, saved: jax.Array) -> Path:
        first = len(self.equations.names)
        restarted = range(first, first + self.observations.restarted)
        return path._replace(x=State(jnp.where(saved, 0, v) if i in restarted else v for i, v in enumerate(path.x)))

    def outcomes(self, system: System, path: Path, t: Scalar) -> list[jax.Array]:
        """Of a path that ends at `t`."""
        value = self._with_levers(system, path).at(t, path.x)
        tracked = {}
        for i, ((kind, expr), note) in enumerate(zip(self.observations.trackers, self._note(system, path, t).notes)):
            if kind in ("final", "total"):
                found = value(expr) if kind == "final" else note
            else:
                found = note[1] if kind.endswith("_time") else note[0] if kind == "peak" else -note[0]
            tracked[node("tracker", value=i, rank=0)] = found
        value = system.knowing(tracked).at(t, path.x)
        return [jnp.asarray(value(expr), system.dtype) for expr in self.observations.outcomes]

    def _with_levers(self, system: System, path: Path) -> System:
        return system.knowing(dict(zip(self.equations.levers, path.levers)))

    def _arrive(self, system: System, path: Path, t: Scalar, stop: Scalar, x: State, held: bool) -> Path:
        """Move `path` to `x` at `stop`. If `held`, it kept its old state until then.

        Extremes and marks are noted from the state being left.
        """
        noted = self._note(system, path, t)
        path = path._replace(notes=noted.notes) if held else noted  # no jump leaves a count negative
        within = replace(self._with_levers(system, path), window=(t, stop))
        before, after = within.at(t, path.x), within.at(stop, path.x if held else x)
        half = ((stop - t) / 2).astype(system.dtype)
        notes = tuple(
            note + half * (before(expr) + after(expr)) if kind == "total" else note
            for (kind, expr), note in zip(self.observations.trackers, path.notes)
        )
        return self._fire(system, path._replace(x=x, notes=notes), t, stop)

    def marks(self, path: Path) -> jax.Array:
        """NEGATIVE and FAILED, if they have ever applied."""
        path = self._checked(path)
        return (path.lowest < 0).astype(jnp.int32) * NEGATIVE | jnp.isnan(path.failure).astype(jnp.int32) * FAILED

    def _checked(self, path: Path) -> Path:
        """This runs in every step, so it takes one instruction for each test of each compartment."""
        x, lowest, failure = jax.lax.stop_gradient((path.x, path.lowest, path.failure))
        for i, value in enumerate(x):
            failure = failure + 0 * value
            if i < len(self.equations.names) and i not in self.equations.signed:
                lowest = jnp.where(value < lowest, value, lowest)
        return path._replace(lowest=lowest.min(), failure=failure.sum())

    def _note(self, system: System, path: Path, t: Scalar) -> Path:
        value, notes = self._with_levers(system, path).at(t, path.x), []
        for (kind, expr), note in zip(self.observations.trackers, path.notes):
            if kind not in ("total", "final"):
                now = jnp.asarray(value(expr), system.dtype) * (1 if kind.startswith("peak") else -1)
                when = jnp.where(now > note[0], t.astype(system.dtype), note[1]) if kind.endswith("_time") else note[1]
                note = jnp.maximum(now, note[0]), when
            notes.append(note)
        return self._checked(path)._replace(notes=tuple(notes))

    def _fire(self, system: System, path: Path, after: Scalar, t: Scalar) -> Path:
        """Apply the timed events due since `after`, and then those whose conditions have turned true."""
        events = self.equations.events
        if not events:
            return path
        path = self._note(system, path, t)

        def value(expr: Any) -> Any:
            return self._with_levers(system, path).at(_reach(system, t), path.x)(expr)

        for event in (event for event in events if event.times):
            times = jnp.stack([jnp.asarray(value(at), t.dtype) for at in event.times])
            due = (times > _reach(system, after)) & (times <= _reach(system, t))
            path = self._apply(system, path, t, event, due.any())
        conditional, holding = [event for event in events if event.condition], []
        for event, held in zip(conditional, path.holding):
            holding.append(jnp.not_equal(value(event.condition), 0))
            path = self._apply(system, path, t, event, holding[-1] & ~held)
        still = [holds & (value(event.condition) != 0) for event, holds in zip(conditional, holding)]
        return path._replace(holding=tuple(still))

    def _apply(self, system: System, path: Path, t: Scalar, event: Event, due: jax.Array) -> Path:
        value = self._with_levers(system, path).at(t, path.x)
        x, levers = list(path.x), dict(zip(self.equations.levers, path.levers))
        for target, expr in event.assignments:
            old, new = value(target), jnp.asarray(value(expr), system.dtype)
            if target.op == "lever":
                levers[target] = jnp.where(due, new, old)
                continue
            if self.counts:
                # Rounding the change, with halves away from zero, gives one side what the other loses.
                new = old + jnp.sign(new - old) * jnp.floor(abs(new - old) + 0.5 + 1e-6)
            x[target.value] = jnp.where(due, new, old)
        return path._replace(x=State(x), levers=tuple(levers.values()))


def _reach(system: System, t: Scalar) -> Scalar:
    """Times within rounding of `t` count as `t`. Zero is exact, but `t > 0` must hold just after it."""
    precision = jnp.finfo(system.dtype)
    return jnp.where(t == 0, float(precision.tiny), t * (1 + 4 * float(precision.eps)))
