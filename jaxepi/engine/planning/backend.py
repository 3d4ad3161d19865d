"""Which back end runs a plan, and on which devices.

The "xla" back end is JAX's own compiler, and serves every run. The "native" one compiles a step to a single vector
loop over paths and points. It is usually quicker, but needs a CPU and does not know every operation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax

from jaxepi.aliases import PyTree
from jaxepi.engine.backends.native.arguments import InputPackings
from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.function import compile_native
from jaxepi.engine.backends.native.kernel import NativeKernel
from jaxepi.engine.backends.native.translated import loops_over_strata
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import ModelError

_FEWEST_FOR_ACCELERATOR = 256  # paths × points × strata; with fewer, launching a kernel costs more than a CPU's step
_FEWEST_FOR_NATIVE = 4  # paths × points, in a model with many strata
_MOST_INSTRUCTIONS = 40_000  # of native code for a model with a few strata; beyond that, XLA compiles it sooner
# Vector registers that are computed side by side, to hide each other's latency.
_REGISTERS = 2
_REGISTERS_FOR_JUMPS = 4  # a jump of an event-driven scheme is one long chain of operations


def suits_accelerator(settings: Settings) -> bool:
    """Return whether the run is large enough for a GPU or the like, and may use one."""
    numbers = settings.sampling.paths * len(settings.points) * max(settings.model.declared.stratum_count, 1)
    return settings.execution.backend != "native" and numbers >= _FEWEST_FOR_ACCELERATOR


def local_devices(settings: Settings) -> list[jax.Device]:
    """Return the device that `jax.default_device` names, or else all those of the kind that suits the run."""
    default = jax.default_device.value
    if default is None or settings.execution.backend == "native":
        return jax.local_devices(backend=None if suits_accelerator(settings) else "cpu")
    if isinstance(default, str):  # the name of a platform
        return jax.local_devices(backend=default)[:1]
    return [default]


def choose_backend(plan: Plan, earlier: str | None = None) -> Plan:
    """Return the plan with the native kernel where that is asked for or is quicker, and else with XLA's.

    `backend="auto"` keeps to the `earlier` back end, if one is named. Raise ModelError if the user asked for "native"
    and it cannot serve the run.
    """
    asked = plan.settings.execution.backend
    wanted = earlier if asked == "auto" and earlier else asked
    if plan.accelerator or wanted == "xla" or (wanted == "auto" and _too_few_paths_for_native(plan)):
        return plan
    kernel, strata = plan.kernel, plan.program.equations.strata
    inputs = InputPackings.from_data(plan.data(TileId(0, 0)))
    registers = _REGISTERS_FOR_JUMPS if plan.settings.scheme.event_driven and not strata else _REGISTERS
    native = NativeKernel(kernel.program, kernel.layout, kernel.rows, kernel.with_values, inputs, registers)
    try:
        instructions = native.translate().instructions
    except Unsupported as error:
        _refuse_if_native_was_asked_for(plan.settings, error)
        return plan
    if wanted == "auto" and strata and instructions > _MOST_INSTRUCTIONS:
        return plan
    return replace(plan, kernel=native)


def compiles_natively(
    settings: Settings, function: Callable[..., PyTree], arguments: Sequence[PyTree], is_quicker: bool
) -> bool:
    """Compile a function of the run natively if that is asked for, or `is_quicker`. Return whether it was."""
    asked = settings.execution.backend
    if asked == "xla" or (asked == "auto" and not is_quicker):
        return False
    try:
        compile_native(function, *arguments)
    except Unsupported as error:
        _refuse_if_native_was_asked_for(settings, error)
        return False
    return True


def _refuse_if_native_was_asked_for(settings: Settings, reason: Unsupported) -> None:
    if settings.execution.backend == "native":
        raise ModelError(
            f'{settings.model.place}, backend: "native" cannot serve this run, as {reason}. Use backend="auto".'
        ) from None


def _too_few_paths_for_native(plan: Plan) -> bool:
    """Return whether XLA wins because it can fill its vectors with strata. The native loop has only paths for that."""
    paths = plan.settings.sampling.paths * len(plan.settings.points)
    return loops_over_strata(plan.program) and paths < _FEWEST_FOR_NATIVE and not plan.program.stepper.counts
