"""The plan of a run: all that is worked out and checked before anything compiles.

A run is cut into tiles of one shape, the layout. A tile is a block of consecutive sweep points, each with the same
batch of consecutive paths. The plan holds what the tiles share, which is the kernel that computes them and the
schedule of their steps, and it gives each tile the numbers that are its own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxepi.batches import batch, padded_rows
from jaxepi.engine.backends.base import Call, Kernel, Layout
from jaxepi.engine.backends.xla.kernel import XlaKernel
from jaxepi.engine.kernel.program import Program, TileData
from jaxepi.engine.kernel.random import key_from_seed
from jaxepi.engine.kernel.sobol import Components
from jaxepi.engine.kernel.step import Stepper
from jaxepi.engine.planning import delays, memory
from jaxepi.engine.planning.draws import check_draws, drawn_bounds, drawn_columns, draws_need_checks
from jaxepi.engine.planning.layout import choose_layout, saved_shape, stretches_per_call
from jaxepi.engine.planning.schedule import Schedule, build_schedule
from jaxepi.engine.planning.settings import Settings
from jaxepi.engine.planning.sobol_dimensions import brownian_components
from jaxepi.engine.planning.step_counts import count_steps
from jaxepi.engine.planning.stepper import build_stepper, fitted_keys, require_whole_starts
from jaxepi.errors import located, quietly
from jaxepi.model.expressions.graph import find
from jaxepi.model.variation.targets import varied_values


class TileId(NamedTuple):
    """The place of a tile in a run."""

    block: int  # the number of its block of sweep points
    batch: int  # the number of its batch of paths


@dataclass(frozen=True, eq=False)
class Plan:
    """A run that is ready to compile.

    Attributes:
        settings: What the user asked for.
        schedule: The times of the steps.
        kernel: What computes a tile. It is XLA's, until `choose_backend` replaces it.
        accelerator: Whether the tiles are shaped for a GPU or the like.
        shared: Of the model's values that the run reads, those that are the same at every sweep point.
        swept: The others, with the points along a first axis.
        longest_lag: The furthest that a delay() looks back, or 0.
        steps: The number of steps that a path takes at each point.
    """

    settings: Settings
    schedule: Schedule
    kernel: Kernel
    accelerator: bool
    shared: dict[str, np.ndarray]
    swept: dict[str, np.ndarray]
    longest_lag: float
    steps: np.ndarray

    @classmethod
    def from_settings(
        cls,
        settings: Settings,
        *,
        accelerator: bool = False,
        traced: Sequence[str] = (),
        layout: Layout | None = None,
        stepper: Stepper | None = None,
    ) -> Plan:
        """Return the plan of a run, or raise ModelError if it cannot be run.

        Args:
            settings: The run.
            accelerator: Whether to shape the tiles for a GPU or the like.
            traced: The parameters that may be given any value later, so that nothing is assumed of them.
            layout: The shape of the tiles. By default, one that suits the run.
            stepper: That of a plan which differs only in its steps or paths. It saves building the equations again.
        """
        model = settings.model
        values = model.values()
        evaluate = settings.points.evaluator(values)
        drawn = drawn_bounds(settings)
        unknown = drawn | dict.fromkeys(traced, (-np.inf, np.inf))
        with located(model.place, ", "):
            stepper = stepper or build_stepper(settings, unknown, evaluate)
            equations = stepper.equations
            if settings.scheme.whole_individuals:
                require_whole_starts(equations, evaluate, {*drawn, *fitted_keys(settings)})
            schedule = build_schedule(settings, stepper)
            steps = count_steps(schedule, equations, settings, evaluate)

        longest_lag = delays.longest_lag(equations, settings, evaluate, unknown)
        stepper = replace(stepper, jumps=delays.jumps_to_remember(equations, settings, evaluate, longest_lag))
        delay_depth = delays.buffer_depth(schedule, settings, longest_lag) if equations.delays else 0
        layout = layout or choose_layout(settings, stepper, delay_depth, accelerator)

        read = {leaf.value for leaf in find("parameter", equations.constants)}
        swept = {name: value for name, value in settings.points.swept_values(values).items() if name in read}
        shared = {name: value for name, value in values.items() if name in read and name not in swept}
        varying = frozenset(swept) | (read & set(drawn))
        program = Program(stepper, settings.execution.dtype, varying, delay_depth, settings.sampling.antithetic)

        stretches = stretches_per_call(settings, stepper, layout, evaluate)
        if accelerator:  # its loops must have fixed lengths
            stretches, steps_per_stretch = schedule.static_shape(stretches)
            program = replace(program, most_parts=int(schedule.stretches.parts.max()))
            kernel = XlaKernel(program, layout, stretches, settings.needs_values, steps_per_stretch)
        else:
            kernel = XlaKernel(program, layout, stretches, settings.needs_values)
        with located(model.place):
            memory.require_memory(settings, kernel)

        plan = cls(settings, schedule, kernel, accelerator, shared, swept, longest_lag, steps)
        if settings.sampling.draws and settings.sampling.draws.checked:
            plan.data(TileId(0, 0))  # this checks the first tile's draws
        return plan

    def retiled(
        self, *, paths: int | None = None, accelerator: bool | None = None, layout: Layout | None = None
    ) -> Plan:
        """Return the same run with the tiles for other paths, other hardware or a given layout, without warnings."""
        settings = self.settings.with_paths(paths or self.settings.sampling.paths)
        if accelerator is None:
            accelerator = self.accelerator
        same_paths = settings.sampling.paths == self.settings.sampling.paths
        if same_paths and accelerator == self.accelerator and layout in (None, self.layout):
            return self
        with quietly():
            return Plan.from_settings(settings, accelerator=accelerator, layout=layout, stepper=self.program.stepper)

    @property
    def program(self) -> Program:
        """All that decides what one path computes."""
        return self.kernel.program

    @property
    def layout(self) -> Layout:
        """The numbers of points and of paths in a tile."""
        return self.kernel.layout

    @cached_property
    def calls(self) -> list[Call]:
        """The calls of compiled code that take a tile from the start to the end."""
        return self.kernel.calls(self.schedule.calls)

    @property
    def saved_shape(self) -> tuple[int, int]:
        """The numbers of variables and of strata that a save reports."""
        return saved_shape(self.settings, self.program.stepper)

    @property
    def work(self) -> int:
        """The cost of the run, in steps of one path in one stratum."""
        strata = math.prod(self.program.equations.shape)
        return self.settings.sampling.paths * len(self.settings.points) * self.schedule.steps * strata

    @cached_property
    def delay_rows(self) -> int:
        """The number of past steps that a path must keep for its delays, or 0 if it has none."""
        if not self.program.depth:
            return 0
        return self.schedule.steps_within(self.longest_lag) + delays.SPARE_ROWS

    @property
    def blocks(self) -> int:
        """The number of blocks that the sweep's points are cut into."""
        return math.ceil(len(self.settings.points) / self.layout.points)

    @property
    def batches(self) -> int:
        """The number of batches that the paths are cut into."""
        return math.ceil(self.settings.sampling.paths / self.layout.paths)

    def points_in(self, block: int) -> slice:
        """Return which of the sweep's points lie in a block."""
        return batch(block, self.layout.points, len(self.settings.points))

    def paths_in(self, batch: int) -> int:
        """Return the number of paths in a batch. The last batch may be short."""
        return min(self.layout.paths, self.settings.sampling.paths - batch * self.layout.paths)

    def data(self, tile: TileId) -> TileData:
        """Return the numbers that the kernel needs to compute one of the run's tiles."""
        points = self.points_in(tile.block)
        first_path = tile.batch * self.layout.paths
        paths = range(first_path, first_path + self.paths_in(tile.batch))
        return self.data_of(np.arange(points.start, points.stop), paths)

    def data_of(
        self, points: np.ndarray, paths: range, seed: int | None = None, columns: Mapping[str, np.ndarray] | None = None
    ) -> TileData:
        """Return the numbers for a tile of any points and paths. If they do not fill it, the last is repeated.

        Args:
            points: The positions of the points in the sweep.
            paths: The numbers of the paths, which decide their noise.
            seed: A seed in place of the run's.
            columns: For each drawn name, its value in every path. By default they are drawn and checked here.
        """
        key = key_from_seed(self.settings.sampling.seed if seed is None else seed)
        padded_points = points[padded_rows(slice(0, len(points)), self.layout.points)]
        if columns is None:
            columns = drawn_columns(self.settings, key, np.arange(paths.start, paths.stop))
            if columns and self._draws_need_checks:
                check_draws(self.settings, self.program.stepper, points, columns)
        return TileData(
            shared=self.shared,
            swept={name: value[padded_points] for name, value in self.swept.items()},
            drawn=self.drawn(columns),
            series=self.settings.model.series,
            components=self._sobol_components,
            key=key,
            first_path=np.uint32(paths.start),
            paths=np.int32(len(paths)),
            points=np.int32(len(points)),
            rows=np.int32(self.delay_rows),
        )

    def drawn(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the model's values that differ between a tile's paths, with the paths along a first axis.

        `columns` has each drawn name, such as "beta[child]", with its value in every path.
        """
        padded = {
            name: column[padded_rows(slice(0, len(column)), self.layout.paths)] for name, column in columns.items()
        }
        values = varied_values(padded, self.settings.draw_targets, self.settings.model.values())
        return {name: value for name, value in values.items() if name in self.program.swept}

    @cached_property
    def _draws_need_checks(self) -> bool:
        return draws_need_checks(self.settings, self.program.equations)

    @cached_property
    def _sobol_components(self) -> tuple[Components, ...]:
        """The tables from which Sobol points make each group of Wiener processes. Empty under random sampling."""
        sampling = self.settings.sampling
        groups = self.program.brownian.groups if sampling.method == "sobol" else []
        if not groups:
            return ()
        distributions = len(sampling.draws.quantiles) if sampling.draws else 0
        return brownian_components(groups, self.schedule.brownian_steps, distributions)
