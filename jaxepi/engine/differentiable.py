"""A run as a function that JAX can differentiate. `solve`, the elasticities and the fits all go through it.

It runs the same steps as `simulate`, on the same random numbers. Reverse mode needs one `lax.scan` over all the steps.
Forward mode can loop over each stretch's steps, so that its code serves any step size.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.aliases import PyTree
from jaxepi.batches import batches
from jaxepi.dynamics.lanes import row
from jaxepi.engine import smoothness
from jaxepi.engine.backends.base import Layout, Worker
from jaxepi.engine.backends.native.derivatives import lanes_are_quicker, slopes_in_lanes
from jaxepi.engine.backends.native.function import NativeCall
from jaxepi.engine.backends.xla.tile import Tile, TileState
from jaxepi.engine.execution.threads import map_with_workers
from jaxepi.engine.kernel.program import Program, Stretch, TileData
from jaxepi.engine.kernel.random import key_from_words, u32
from jaxepi.engine.kernel.step import FAILED
from jaxepi.engine.planning.backend import compiles_natively, local_devices
from jaxepi.engine.planning.plan import Plan
from jaxepi.engine.planning.settings import Settings
from jaxepi.model.variation.targets import Target

_PATHS_AT_ONCE = 128  # when means are differentiated; each path carries a tangent for every parameter

Output = TypeVar("Output")


class DifferentiablePath:
    """The run that `settings` describe, at one parameter point, as a function of the model's values.

    A value goes by its key in `Model.values()`. `unbounded` lists the keys of the values that may later be given any
    number, so that nothing is assumed of their signs or sizes.
    """

    def __init__(self, settings: Settings, unbounded: Sequence[str] = ()) -> None:
        paths_at_once = _PATHS_AT_ONCE if settings.sampling.paths > 1 else 1
        self.settings = settings
        self.plan = plan = Plan.from_settings(settings, traced=unbounded, layout=Layout(1, paths_at_once))
        # Differentiation needs loops of a fixed length, and its cost grows with the size of the delay buffers.
        most_parts = int(plan.schedule.stretches.parts.max())
        self._program = replace(plan.program, depth=plan.delay_rows, most_parts=most_parts)

    @property
    def switch_parameters(self) -> set[str]:
        """The parameters that say when an event fires or a rate jumps."""
        return smoothness.switch_parameters(self._program.equations, self.settings.model.series)

    def reads(self, key: str) -> bool:
        """Return whether the run depends on the value with this key."""
        return key in self.plan.shared or key in self._program.swept

    def obstacle(self, keys: Collection[str]) -> str | None:
        """Return why a path's derivative would miss some of the effect of these values, or None if it would not."""
        return smoothness.obstacle(self._program.stepper, keys)

    def program_for(self, keys: Collection[str], reverse_mode: bool) -> Program:
        """Return the program whose derivatives by the values with these keys follow its events and switches too."""
        stepper = self._program.stepper
        if smoothness.switch_times_depend_on(stepper.equations, self.settings.model.series, keys):
            stepper = replace(stepper, moving_switches=True)
        return replace(self._program, stepper=stepper, differentiable=True, bounded=reverse_mode)

    def steps_and_saves(self) -> tuple[Stretch, np.ndarray]:
        """Return each step up to the last save, and how many of them come before each save."""
        steps = self.plan.schedule.single_steps()
        saves = np.flatnonzero(np.append(self.plan.schedule.stretches.saved[0], steps.saved))
        return Stretch(*(column[: saves[-1]] for column in steps)), saves

    def saves(self, values: Mapping[str, jax.Array], key: jax.Array | None = None) -> jax.Array:
        """Return path 0 over (save, variable, stratum), with NaN from where it fails.

        Args:
            values: Values in place of the model's, each of the same shape. Every value that the settings draw must
                be among them. They may be traced, in forward or in reverse mode.
            key: Two 32-bit words that stand in for the settings' seed.
        """
        data = self.plan.data_of(np.arange(1), range(1), columns={})
        data = data._replace(
            shared={name: values.get(name, value) for name, value in data.shared.items()},
            drawn={name: value[None] for name, value in values.items() if name in self._program.swept},
            key=data.key if key is None else key_from_words(key),
        )
        steps, saves = self.steps_and_saves()
        return variables_at_every_step(self.program_for(values, reverse_mode=True), data, steps)[saves]

    def means_and_slopes(self, targets: Sequence[Target], over_time: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the means over all the paths, and their derivatives by the logarithm of each target, in forward mode.

        The means lie in one row: the outcomes, and then, if `over_time`, the variables at each save. The derivatives
        have such a row for each target. A path that fails makes them NaN from there on. The derivatives by
        `switch_parameters` are incomplete, as a mean also moves with the noise and the peaks at a switch.
        """
        plan, paths = self.plan, self.settings.sampling.paths
        directions = {name: np.zeros((*value.shape, len(targets))) for name, value in plan.shared.items()}
        for column, (key, strata) in enumerate(targets):
            if key in directions:
                entries = ... if strata is None else strata
                directions[key][entries, column] = plan.shared[key][entries]
        stretches = plan.schedule.stretches
        table = np.array(stretches, float).T

        def arguments(batch: slice) -> tuple[PyTree, ...]:
            return plan.data_of(np.arange(1), range(batch.start, batch.stop)), directions, table

        parts = batches(plan.layout.paths, paths)
        sums = _SumsAndSlopes(self._program, plan.layout, over_time)
        devices = local_devices(self.settings)
        is_quicker = devices[0].platform == "cpu" and lanes_are_quicker(len(targets), plan.program.equations.strata)
        is_native = compiles_natively(self.settings, sums, arguments(parts[0]), is_quicker)

        def run(batch: slice, worker: Worker) -> np.ndarray:
            if is_native:
                return NativeCall(sums, *arguments(batch)).run(worker.abandoned)
            with jax.enable_x64(True), jax.default_device(worker.device):
                return np.asarray(_sums_under_xla(sums, devices[0].platform == "cpu", *arguments(batch)))

        means = reduce(np.add, map_with_workers(run, parts, plan, devices)) / paths
        outcomes = len(self.settings.outputs.outcomes or ())
        is_saved = np.repeat(stretches.saved, (len(means) - outcomes) // len(table))
        means = means[np.append(np.ones(outcomes, bool), is_saved)].T
        return means[0], means[1:]


def scan_stretches(tile: Tile, table: jax.Array, read: Callable[[TileState], Output]) -> tuple[TileState, Output]:
    """Take a tile through a table of stretches. Return its last state, and what is `read` after each, stacked.

    Only forward mode can differentiate this.
    """

    def take_stretch(state: TileState, fields: jax.Array) -> tuple[TileState, Output]:
        stretch = Stretch(*fields)
        state = tile.through_stretch(state, stretch)
        return tile.after_stop(state, stretch), read(state)

    return lax.scan(take_stretch, tile.start(), table)


def read_path(tile: Tile, state: TileState) -> jax.Array:
    """Return the variables of a tile's one path over (variable, stratum), or NaN if it has failed."""
    values, flags = tile.read(state)
    return jnp.where(flags[0, 0] & FAILED == 0, jnp.stack(values)[:, 0, 0], jnp.nan)


@partial(jax.jit, static_argnums=0)
def variables_at_every_step(program: Program, data: TileData, steps: Stretch) -> jax.Array:
    """Return one path's variables over (time, variable, stratum), at the start and after every step."""
    tile = Tile(program, Layout(1, 1), data)

    def take_step(state: TileState, step: Stretch) -> tuple[TileState, jax.Array]:
        state = tile.step(state, step.stop, step.dt, step.parts)
        return tile.after_stop(state, step), read_path(tile, state)

    start = tile.start()
    _, later = lax.scan(take_step, start, steps)
    return jnp.concatenate([read_path(tile, start)[None], later])


@dataclass(frozen=True)
class _SumsAndSlopes:
    """The sums over a tile's paths of the outcomes, and then, if `over_time`, of the variables after each stretch.

    Each back end's method returns them in a column, and beside it their derivatives in each of the `directions`.
    """

    program: Program
    layout: Layout
    over_time: bool

    def __call__(self, data: TileData, directions: Mapping[str, jax.Array], table: jax.Array) -> jax.Array:
        """Take the paths one by one, with the directions in the native back end's lanes."""

        def of_path(number: jax.Array) -> jax.Array:
            drawn = jax.tree.map(lambda column: row(column, number)[None], data.drawn)
            own = data._replace(first_path=data.first_path + number.astype(u32), drawn=drawn)
            sums, slopes = slopes_in_lanes(partial(self._sums, Layout(1, 1), own, table), data.shared, directions)
            return jnp.concatenate([sums[:, None], slopes], 1)

        of_path = jax.jit(of_path)  # so that it is traced once
        zeros = jnp.zeros(jax.eval_shape(of_path, data.paths).shape)
        return lax.fori_loop(np.int32(0), data.paths, lambda number, total: total + of_path(number), zeros)

    def under_xla(
        self, on_cpu: bool, data: TileData, directions: Mapping[str, jax.Array], table: jax.Array
    ) -> jax.Array:
        """Take the paths and the directions under `vmap`."""

        def along(direction: Mapping[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(partial(self._sums, self.layout, data, table, on_cpu=on_cpu), (data.shared,), (direction,))

        sums, slopes = jax.vmap(along, -1, (None, -1))(directions)
        return jnp.concatenate([sums[:, None], slopes], 1)

    def _sums(
        self, layout: Layout, data: TileData, table: jax.Array, shared: Mapping[str, jax.Array], on_cpu: bool = False
    ) -> jax.Array:
        tile = Tile(self.program, layout, data._replace(shared=shared), on_cpu)
        wanted = jnp.arange(layout.paths) < data.paths

        def total(values: list[jax.Array], flags: jax.Array) -> jax.Array:
            stacked = jnp.where((flags & FAILED == 0)[..., None], jnp.stack(values).astype(float), jnp.nan)
            return jnp.where(wanted[:, None], stacked, 0).sum((1, 2)).ravel()

        end, saves = scan_stretches(tile, table, lambda state: [total(*tile.read(state))] if self.over_time else [])
        outcomes = tile.outcomes(end)
        at_the_end = [total(outcomes, tile.read(end)[1])] if outcomes else []
        return jnp.concatenate([*at_the_end, *map(jnp.ravel, saves)])


_sums_under_xla = jax.jit(_SumsAndSlopes.under_xla, static_argnums=(0, 1))
