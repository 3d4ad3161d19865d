"""The gradient of the log-likelihood of a model without noise, and compiled loops that call it many times.

A loop, such as an optimiser's or a sampler's, is a pure JAX function whose first argument gives the value and the
gradient at a point. The native back end compiles the loop and the gradient apart, and takes the gradient in forward
mode with a tangent in each lane. XLA compiles them together, and takes it in reverse mode.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.aliases import Numeric, PyTree
from jaxepi.batches import Answer, Item
from jaxepi.engine.backends.base import Layout, Worker
from jaxepi.engine.backends.native.derivatives import cells_in_lanes, lanes_are_quicker, slopes_in_lanes
from jaxepi.engine.backends.native.function import NativeCall
from jaxepi.engine.backends.native.primitives import call_compiled
from jaxepi.engine.backends.xla.tile import Tile
from jaxepi.engine.differentiable import DifferentiablePath, read_path, scan_stretches, variables_at_every_step
from jaxepi.engine.execution.threads import core_count, map_with_workers
from jaxepi.engine.kernel.particles import Parametrisation, RowDensity
from jaxepi.engine.kernel.program import Program, Stretch, TileData
from jaxepi.engine.planning.backend import compiles_natively
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import quietly

ValueAndGradient = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class RunLoop(Protocol):
    """What runs loops on one thread."""

    def __call__(self, loop: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Return `loop(value_and_gradient, *arguments)` in NumPy arrays. It is compiled once for each shape."""


class _Numbers(NamedTuple):
    """All that the log density reads besides its point. Other numbers of the same shapes reuse the compiled code."""

    data: TileData
    values: Mapping[str, Numeric]  # the model's own, of those that the point sets all or part of
    schedule: PyTree  # a table of stretches, or for reverse mode every step and the number of steps before each save
    observed: Numeric  # the data at the end of each stretch, or for reverse mode at each save


@dataclass(frozen=True)
class _LogDensity:
    """The log-likelihood at a point, and `with_prior` its log prior too."""

    program: Program
    density: RowDensity
    parametrisation: Parametrisation
    with_prior: bool

    def __call__(self, numbers: _Numbers, point: jax.Array) -> jax.Array:
        values = self.parametrisation.values(point, numbers.values)
        data = numbers.data._replace(drawn={key: value[None] for key, value in values.items()})
        if self.program.bounded:
            steps, saves = numbers.schedule
            variables = variables_at_every_step(self.program, data, steps)[saves]
            by_row = self.density.of_rows(variables, numbers.observed, operator.call)
        else:
            tile = Tile(self.program, Layout(1, 1), data)
            _, variables = scan_stretches(tile, numbers.schedule, partial(read_path, tile))
            by_stretch = self.density.of_rows(variables, numbers.observed, cells_in_lanes)
            by_row = jnp.where(Stretch(*numbers.schedule.T).saved > 0, by_stretch, 0)
        return by_row.sum() + (self.parametrisation.log_prior(point) if self.with_prior else 0)


@dataclass(frozen=True)
class _InForwardMode:
    """The value and the gradient of a log density, for the native back end."""

    function: _LogDensity

    def __call__(self, numbers: _Numbers, point: jax.Array) -> tuple[jax.Array, ...]:
        return slopes_in_lanes(partial(self.function, numbers), point, np.eye(len(point)))


class LikelihoodGradient:
    """The log-likelihood of some data, or their log posterior, with its gradient by a point.

    Args:
        settings: A run without noise that saves at the times of the data, and draws the values that a point sets.
        density: The density of a row of the data.
        observed: The data over (row, cell), with NaN where a cell is blank.
        parametrisation: What a point means.
        with_prior: Whether it is the log posterior.

    Attributes:
        backend: The name of the back end that it runs on.
    """

    def __init__(
        self,
        settings: Settings,
        density: RowDensity,
        observed: np.ndarray,
        parametrisation: Parametrisation,
        with_prior: bool,
    ) -> None:
        with quietly():
            path = DifferentiablePath(settings.with_paths(1))
        self._plan = plan = path.plan
        self._origin = np.zeros(parametrisation.size)
        keys = plan.program.swept
        values = {key: value for key, value in settings.model.values().items() if key in keys}
        stretches = plan.schedule.stretches
        by_stretch = np.full((len(stretches.saved), density.cells), np.nan)
        by_stretch[stretches.saved] = observed
        data = plan.data_of(np.arange(1), range(1), columns={})
        self._numbers = _Numbers(data, values, np.array(stretches, float).T, by_stretch)
        self._function = _LogDensity(path.program_for(keys, reverse_mode=False), density, parametrisation, with_prior)

        is_quicker = lanes_are_quicker(parametrisation.size, plan.program.equations.strata)
        is_native = compiles_natively(
            settings, _InForwardMode(self._function), (self._numbers, self._origin), is_quicker
        )
        self.backend = "native" if is_native else "xla"
        if not is_native:
            self._numbers = self._numbers._replace(schedule=path.steps_and_saves(), observed=observed)
            self._function = _LogDensity(
                path.program_for(keys, reverse_mode=True), density, parametrisation, with_prior
            )

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value at each point, and the gradients over (point, parameter)."""
        values, gradients = zip(*self.map(lambda run, point: run(_just_once, point), points))
        return np.array(values), np.array(gradients)

    def map(self, work: Callable[[RunLoop, Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Return `work(run, item)` for each item, from threads. After Ctrl-C, `run` raises CancelledError in each."""

        def on_a_thread(item: Item, worker: Worker) -> Answer:
            gradient = None
            if self.backend == "native":
                gradient = NativeCall(_InForwardMode(self._function), self._numbers, self._origin.copy())

            def run(loop: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
                if gradient:
                    around = _AroundNativeGradient(loop)
                    results = NativeCall(around, gradient.addresses, *arguments).run(worker.abandoned)
                else:
                    with jax.enable_x64(True), jax.default_device(worker.device):
                        results = jax.tree.map(np.asarray, _under_xla(loop, self._function, self._numbers, *arguments))
                if worker.abandoned.value:
                    raise CancelledError
                return results

            return work(run, item)

        threads = self._plan.settings.execution.workers or core_count()
        return list(map_with_workers(on_a_thread, items, self._plan, jax.local_devices(backend="cpu"), threads))


def _just_once(value_and_gradient: ValueAndGradient, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return value_and_gradient(point)


@dataclass(frozen=True)
class _AroundNativeGradient:
    """A loop that is given the addresses of a compiled gradient, so that its own code serves every model."""

    loop: Callable[..., PyTree]

    def __call__(self, addresses: jax.Array, *arguments: PyTree) -> PyTree:
        return self.loop(lambda point: tuple(call_compiled(addresses, point, [point[0], point])), *arguments)


@partial(jax.jit, static_argnums=(0, 1))
def _under_xla(loop: Callable[..., PyTree], function: _LogDensity, numbers: _Numbers, *arguments: PyTree) -> PyTree:
    return loop(jax.value_and_grad(partial(function, numbers)), *arguments)
