"""A run as a function that JAX can differentiate. `solve`, the elasticities and the fits all go through it.

It runs the same steps as `simulate`, on the same random numbers, under one `lax.scan` over the steps.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine import smoothness
from jaxepi.engine.backends.base import Layout
from jaxepi.engine.backends.xla.tile import Tile, TileState
from jaxepi.engine.execution.threads import default_thread_count
from jaxepi.engine.kernel.program import Program, Stretch, TileData
from jaxepi.engine.kernel.random import key_from_words
from jaxepi.engine.kernel.step import FAILED
from jaxepi.engine.planning.plan import Plan
from jaxepi.engine.planning.settings import Settings
from jaxepi.model.variation.targets import Target

_PATHS_AT_ONCE = 128  # when means are differentiated; each path carries a tangent for every parameter

Memory = TypeVar("Memory")
Output = TypeVar("Output")


class DifferentiablePath:
    """The run that `settings` describe, at one parameter point, as a function of the model's values.

    A value goes by its key in `Model.values()`. `unbounded` lists the keys of the values that may later be given any
    number, so that nothing is assumed of their signs or sizes.
    """

    def __init__(self, settings: Settings, unbounded: Sequence[str] = ()) -> None:
        paths_at_once = _PATHS_AT_ONCE if settings.sampling.paths > 1 else 1
        self.settings = settings
        self._plan = plan = Plan.from_settings(settings, traced=unbounded, layout=Layout(1, paths_at_once))
        # Differentiation needs loops of a fixed length, and its cost grows with the size of the delay buffers.
        most_parts = int(plan.schedule.stretches.parts.max())
        self._program = replace(plan.program, depth=plan.delay_rows, most_parts=most_parts)
        self._steps = plan.schedule.single_steps()
        self._is_saved = np.append(plan.schedule.stretches.saved[0], self._steps.saved)  # the start, then each step

    @property
    def threads(self) -> int:
        """How many threads should share calls of this function."""
        return self.settings.execution.workers or default_thread_count(self._plan)

    @property
    def switch_parameters(self) -> set[str]:
        """The parameters that say when an event fires or a rate jumps."""
        return smoothness.switch_parameters(self._program.equations, self.settings.model.series)

    def reads(self, key: str) -> bool:
        """Return whether the run depends on the value with this key."""
        return key in self._plan.shared or key in self._program.swept

    def obstacle(self, keys: Collection[str]) -> str | None:
        """Return why a path's derivative would miss some of the effect of these values, or None if it would not."""
        return smoothness.obstacle(self._program.stepper, keys)

    def saves(self, values: Mapping[str, jax.Array], key: jax.Array | None = None) -> jax.Array:
        """Return path 0 over (save, variable, stratum), with NaN from where it fails.

        Args:
            values: Values in place of the model's, each of the same shape. Every value that the settings draw must
                be among them. They may be traced, in forward or in reverse mode.
            key: Two 32-bit words that stand in for the settings' seed.
        """
        data = self._plan.data_of(np.arange(1), range(1), columns={})
        data = data._replace(
            shared={name: values.get(name, value) for name, value in data.shared.items()},
            drawn={name: value[None] for name, value in values.items() if name in self._program.swept},
            key=data.key if key is None else key_from_words(key),
        )
        stepper = self._program.stepper
        if smoothness.switch_times_depend_on(stepper.equations, self.settings.model.series, values):
            stepper = replace(stepper, moving_switches=True)
        program = replace(self._program, stepper=stepper, differentiable=True)
        saves = np.flatnonzero(self._is_saved)
        steps_to_last_save = Stretch(*(column[: saves[-1]] for column in self._steps))
        return _variables_at_every_step(program, data, steps_to_last_save)[saves]

    def means_and_slopes(self, targets: Sequence[Target], over_time: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the means over all the paths, and their derivatives by the logarithm of each target, in forward mode.

        The means lie in one row: the outcomes, and then, if `over_time`, the variables at each save. The derivatives
        have such a row for each target. A path that fails makes them NaN from there on. The derivatives by
        `switch_parameters` are incomplete, as a mean also moves with the noise and the peaks at a switch.
        """
        plan, paths = self._plan, self.settings.sampling.paths
        directions = {name: np.zeros((len(targets), *value.shape)) for name, value in plan.shared.items()}
        for row, (key, strata) in enumerate(targets):
            if key in directions:
                entries = ... if strata is None else strata
                directions[key][row, entries] = plan.shared[key][entries]
        next_save = np.cumsum(self._is_saved)[:-1]  # for each step, the number of the save that it leads to
        saves = len(self.settings.time.saves) if over_time else 0
        sums_and_slopes = partial(_sums_and_slopes, self._program, plan.layout, saves, len(targets))
        batches = []
        with jax.enable_x64(True):
            for first in range(0, paths, plan.layout.paths):
                data = plan.data_of(np.arange(1), range(first, min(first + plan.layout.paths, paths)))
                batches.append(np.asarray(sums_and_slopes(data, directions, self._steps, next_save)))
        means = np.sum(batches, axis=0) / paths
        return means[0], means[1:]


def _scan_steps(
    tile: Tile,
    start: TileState,
    steps: Stretch,
    record: Callable[[Memory, TileState, jax.Array | None], tuple[Memory, Output]],
    memory: Memory,
    labels: jax.Array | None = None,
) -> tuple[TileState, Memory, Output]:
    """Take the tile through `steps`, calling `record(memory, paths, the step's label)` after each.

    Return the paths at the end, the last memory, and the outputs of `record` stacked over the steps.
    """

    def take_step(
        loop: tuple[TileState, Memory], step_and_label: tuple[Stretch, jax.Array | None]
    ) -> tuple[tuple[TileState, Memory], Output]:
        carry, memory = loop
        step, label = step_and_label
        carry = tile.step(carry, step.stop, step.dt, step.parts)
        memory, output = record(memory, carry, label)
        return (tile.after_stop(carry, step), memory), output

    (end, memory), outputs = lax.scan(take_step, (start, memory), (steps, labels))
    return end, memory, outputs


@partial(jax.jit, static_argnums=0)
def _variables_at_every_step(program: Program, data: TileData, steps: Stretch) -> jax.Array:
    """Return one path's variables over (time, variable, stratum), at the start and after every step."""
    tile = Tile(program, Layout(1, 1), data)

    def read(carry: TileState) -> jax.Array:
        values, flags = tile.read(carry)
        return jnp.where(flags[0, 0] & FAILED == 0, jnp.stack(values)[:, 0, 0], jnp.nan)

    start = tile.start()
    first = read(start)
    _, _, later = _scan_steps(tile, start, steps, lambda memory, carry, _: (memory, read(carry)), None)
    return jnp.concatenate([first[None], later])


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sums_and_slopes(
    program: Program,
    layout: Layout,
    saves: int,
    count: int,
    data: TileData,
    directions: Mapping[str, jax.Array],
    steps: Stretch,
    next_save: jax.Array,
) -> jax.Array:
    """Return the sums over a tile's paths, and below them their derivatives in each of `count` directions."""
    on_cpu = jax.default_backend() == "cpu"

    def sums(values: Mapping[str, jax.Array]) -> jax.Array:
        return _sums(Tile(program, layout, data._replace(shared=values), on_cpu), saves, steps, next_save)

    def along(direction: Mapping[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(sums, (data.shared,), (direction,))

    values, slopes = jax.vmap(along, axis_size=count)(directions)
    return jnp.concatenate([values[:1], slopes])


def _sums(tile: Tile, saves: int, steps: Stretch, next_save: jax.Array) -> jax.Array:
    """Return the sums over a tile's paths of the outcomes, and then of the variables at each of so many saves."""
    wanted = jnp.arange(tile.layout.paths) < tile.data.paths

    def total(values: list[jax.Array], flags: jax.Array) -> jax.Array:
        stacked = jnp.where((flags & FAILED == 0)[..., None], jnp.stack(values).astype(float), jnp.nan)
        return jnp.where(wanted[:, None], stacked, 0).sum((1, 2)).ravel()

    # Each step overwrites the row of the save that it leads to, so that memory does not grow with the steps.
    # A spare row takes the steps after the last save.
    def record(table: jax.Array, carry: TileState, row: jax.Array | None) -> tuple[jax.Array, None]:
        return table.at[row].set(total(*tile.read(carry))) if saves else table, None

    start = tile.start()
    table = jnp.tile(total(*tile.read(start)), (saves + 1, 1))
    end, table, _ = _scan_steps(tile, start, steps, record, table, next_save)
    outcomes = tile.outcomes(end)
    if not outcomes:
        return table[:saves].ravel()
    _, flags = tile.read(end)
    return jnp.concatenate([total(outcomes, flags), table[:saves].ravel()])
