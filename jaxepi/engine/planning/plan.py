"""A run, worked out and checked before anything compiles, and cut into tiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import psutil

from jaxepi.dynamics import Equations
from jaxepi.engine.backends.xla.kernel import Kernel
from jaxepi.engine.backends.xla.tile import Data, Program
from jaxepi.engine.kernel.observations import Observations
from jaxepi.engine.kernel.random import key_of
from jaxepi.engine.kernel.step import Stepper
from jaxepi.engine.planning.layout import Layout
from jaxepi.engine.planning.schedule import Call, Schedule
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import ModelError, located, quietly, quote
from jaxepi.model.expression import Expr, find
from jaxepi.results.quantiles import WIDTH
from jaxepi.schemes import SSA, CountScheme

_FEWEST_ROWS, _MOST_ROWS = 8, 256  # stretches in a call; each call hands the work between threads
_REPORT_NUMBERS = 1 << 19  # what a call should return, so that it stays in cache
_INDIVIDUALS_A_CALL = 1 << 20  # under ssa, times its stretches
_SHALLOWEST = 256  # delay buffers grow by fours from here, so that a new lag seldom recompiles


class TileId(NamedTuple):
    block: int  # of sweep points
    batch: int  # of paths


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    schedule: Schedule
    kernel: Kernel
    shared: dict[str, np.ndarray]
    swept: dict[str, np.ndarray]
    delay_rows: int
    steps: np.ndarray  # taken at each point

    @classmethod
    def of(
        cls, settings: Settings, *, accelerator: bool = False, unknown: Sequence[str] = (), layout: Layout | None = None
    ) -> Plan:
        """Parameters named in `unknown` may be given any value later. By default the layout suits the run."""
        model, points = settings.model, settings.points
        values = model.values()
        evaluate = points.evaluator(values)
        with located(model.place, ", "):
            stepper = _stepper(settings, unknown)
            equations = stepper.equations
            if isinstance(settings.scheme, CountScheme):
                _require_whole_starts(equations, evaluate)
            schedule = _schedule(settings, stepper)

        lags = [delay.args[0] for delay in equations.delays]
        longest = max((settings.t_end if _uses(lag, unknown) else evaluate(lag).max() for lag in lags), default=0)
        rows = schedule.steps_within(longest) + 3 if lags else 0
        depth = _SHALLOWEST * 4 ** max(math.ceil(math.log(rows / _SHALLOWEST, 4)), 0) if lags else 0
        strata = max(equations.strata, 1)
        with_values = bool(settings.quantiles or settings.keep_paths or settings.covariance)
        delayed = len({delay.value for delay in equations.delays})
        layout = layout or Layout.choose(
            len(points),
            settings.paths if settings.noisy or settings.paths > 1 else None,
            width=strata * _width(equations) * (1 + settings.scheme.splits_noise),
            buffered=strata * (depth * delayed + _FEWEST_ROWS * len(settings.variables) * (6 + with_values)),
            accelerator=accelerator,
            pairs=settings.antithetic,
        )
        program = Program(stepper, layout, settings.dtype, depth, settings.antithetic, settings.brownian_dt is not None)
        per_row = len(settings.variables) * strata * layout.points * (6 + layout.paths * with_values)
        swept = points.swept_values(values)
        read = {leaf.value for leaf in find("parameter", equations.constants)}
        breaks = np.array([np.broadcast_to(evaluate(at), len(points)) for at in equations.breaks])
        plan = cls(
            settings,
            schedule,
            Kernel(
                program,
                min(max(_REPORT_NUMBERS // per_row, _FEWEST_ROWS), _MOST_ROWS),
                with_values,
                accelerator,
            ),
            shared={name: value for name, value in values.items() if name in read and name not in swept},
            swept={name: value for name, value in swept.items() if name in read},
            delay_rows=rows,
            steps=schedule.steps_with(breaks.reshape(-1, len(points))),
        )
        with located(model.place):
            plan._require_memory()
        return plan

    def recut(self, *, paths: int | None = None, accelerator: bool | None = None, layout: Layout | None = None) -> Plan:
        """The same run, cut into tiles for what is given. Its warnings are not repeated."""
        settings = replace(self.settings, paths=paths or self.settings.paths)
        accelerator = self.kernel.accelerator if accelerator is None else accelerator
        same = settings.paths == self.settings.paths and accelerator == self.kernel.accelerator
        if same and layout in (None, self.layout):
            return self
        with quietly():
            return Plan.of(settings, accelerator=accelerator, layout=layout)

    @property
    def layout(self) -> Layout:
        return self.kernel.program.layout

    @cached_property
    def calls(self) -> list[Call]:
        rows, settings, equations = self.kernel.rows, self.settings, self.kernel.program.stepper.equations
        if not isinstance(settings.scheme, SSA):
            return list(self.schedule.calls(rows, rows))
        # Its work goes by the individuals and not the steps, and Ctrl-C waits for a call to end.
        starts = map(settings.points.evaluator(settings.model.values()), equations.starts)
        people = max(equations.strata, 1) * sum(start.max() for start in starts)
        return list(self.schedule.calls(rows, int(np.clip(_INDIVIDUALS_A_CALL / (1 + people), 1, rows))))

    @property
    def blocks(self) -> int:
        return math.ceil(len(self.settings.points) / self.layout.points)

    @property
    def batches(self) -> int:
        return math.ceil(self.settings.paths / self.layout.paths)

    def points_in(self, block: int) -> slice:
        return slice(block * self.layout.points, min((block + 1) * self.layout.points, len(self.settings.points)))

    def paths_in(self, batch: int) -> int:
        return min(self.layout.paths, self.settings.paths - batch * self.layout.paths)

    def data(self, tile: TileId) -> Data:
        points = self.points_in(tile.block)
        padded = np.minimum(points.start + np.arange(self.layout.points), points.stop - 1)
        return Data(
            shared=self.shared,
            swept={name: value[padded] for name, value in self.swept.items()},
            series=self.settings.model.series,
            key=key_of(self.settings.seed),
            first_path=np.uint32(tile.batch * self.layout.paths),
            paths=np.int32(self.paths_in(tile.batch)),
            rows=np.int32(self.delay_rows),
        )

    def _require_memory(self) -> None:
        settings, program = self.settings, self.kernel.program
        equations = program.stepper.equations
        strata = max(equations.strata, 1)
        cells = len(settings.saves) * len(settings.variables) * strata + len(settings.outcomes)
        extras = 2 * settings.keep_paths + len(settings.quantiles) + 2 * len(settings.variables) * settings.covariance
        # Quantile runs are pooled and sorted at the end, and a few tiles are in flight.
        sketch = 5 * (WIDTH * self.batches.bit_length() + self.layout.paths) if settings.quantiles else 0
        in_flight = self.layout.points * cells * (sketch + 30)
        buffers = 2 * program.depth * len(equations.delays) * strata * self.layout.points * self.layout.paths
        needed = 8 * (len(settings.points) * cells * (8 + extras) + in_flight + buffers)
        if needed > (free := psutil.virtual_memory().available):
            advice = ["save less often (save_every)", "name fewer variables"]
            advice += ["sweep fewer points"] * (len(settings.points) > 1) + ["raise dt"] * bool(buffers)
            advice += [f"drop {name}" for name in ("keep_paths", "quantiles", "covariance") if getattr(settings, name)]
            raise ModelError(
                f"this result needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free. "
                f"To reduce it: {', '.join(advice)}."
            )


def _stepper(settings: Settings, unknown: Sequence[str]) -> Stepper:
    observations = Observations.of(settings.model, settings.variables, settings.outcomes)
    equations = Equations.of(
        settings.model,
        settings.points,
        noise="none" if isinstance(settings.scheme, CountScheme) else settings.noise,
        tallied=observations.tallied,
        observed=observations.expressions(),
        unknown=unknown,
    )
    settings.points.check_lags(equations.delays, equations.names, settings.model.values())
    with located("scheme"):
        settings.scheme.check(equations)
    return Stepper(equations, settings.scheme, observations)


def _schedule(settings: Settings, stepper: Stepper) -> Schedule:
    followed = [*stepper.equations.dynamics, *(expr for _, expr in stepper.observations.trackers)]
    knots = [settings.model.series[leaf.value].times for leaf in find("input", followed)]
    stepless = isinstance(settings.scheme, SSA) and not any("time" in expr.reads for expr in followed)
    dt = max(settings.t_end, settings.dt) if stepless else settings.dt
    return Schedule.of(settings.t_end, dt, settings.saves, np.concatenate([[], *knots]), settings.brownian_dt)


def _width(equations: Equations) -> int:
    return len(equations.names) + len(equations.flows) + len(equations.shakes)


def _uses(expr: Expr, names: Sequence[str]) -> bool:
    return any(leaf.value in names for leaf in find("parameter", [expr]))


def _require_whole_starts(equations: Equations, evaluate: Callable[[Expr], np.ndarray]) -> None:
    for name, start in zip(equations.names, map(evaluate, equations.starts)):
        broken = start[abs(start - np.round(start)) > 1e-9 + 1e-14 * start]
        if len(broken):
            raise ModelError(
                f"compartment {quote(name)}: it starts at {broken[0]:.12g}, but this scheme counts whole "
                'individuals. Round it, or use scheme="patankar" with noise="demographic".'
            )
