"""Getting a tile going: compiling its kernel, and keeping on each device what the tiles of a run share."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxepi.engine.backends.xla.kernel import Kernel
from jaxepi.engine.backends.xla.tile import Carry, Data
from jaxepi.engine.planning.plan import Plan, TileId

# Not xla_cpu_copy_insertion_use_region_analysis: it is faster, but miscompiles steps that events cut.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # the tiles already fill the cores
}
# A tile of a few numbers has nothing to vectorise, and XLA's older code generator compiles it three times faster.
_NARROW = 8
_NARROW_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


class Compiled:
    """A kernel's jitted functions."""

    def __init__(self, kernel: Kernel) -> None:
        program = kernel.program
        numbers = program.layout.points * program.layout.paths * max(program.stepper.equations.strata, 1)
        wanted = {} if kernel.accelerator else _CPU_OPTIONS | (_NARROW_OPTIONS if numbers <= _NARROW else {})
        options = {name: value for name, value in wanted.items() if _is_supported(name, value)}
        self.consumes = program.depth > 0  # whether `advance` overwrites its carry, as delay buffers are slow to copy
        self.start = jax.jit(kernel.start, compiler_options=options)
        self.advance = jax.jit(kernel.advance, donate_argnums=(1,) * self.consumes, compiler_options=options)
        self._ready: set[Any] = set()
        self._compiling = threading.Lock()

    def prepare(self, data: Data, table: Any, device: Any) -> None:
        """Compile for `device` and the shapes of `data`, once, however many threads ask."""
        shapes = device, *(leaf.shape for leaf in jax.tree.leaves(data))
        with self._compiling:
            if shapes not in self._ready:
                arguments = data, self.start(data), table, np.int32(0)
                self.advance.lower(*arguments)  # JAX keeps this, and the rest of compiling needs no Python
                with ThreadPoolExecutor(1) as meanwhile:
                    meanwhile.submit(_load_xarray)
                    self.advance(*arguments)
                self._ready.add(shapes)


class Launch(NamedTuple):
    functions: Compiled
    data: Data
    carry: Carry


_lock = threading.Lock()
_compiled = lru_cache(maxsize=128)(Compiled)
_latest: WeakKeyDictionary[Plan, dict[Any, tuple[int, Launch]]] = WeakKeyDictionary()  # block, by device


def compiled(kernel: Kernel) -> Compiled:
    with _lock:
        return _compiled(kernel)


def launch(plan: Plan, tile: TileId, device: Any) -> Launch:
    """The tiles of a block differ only in their paths' numbers. Setting each up anew would take as long as 20 steps."""
    latest, data = _latest.setdefault(plan, {}), plan.data(tile)
    block, earlier = latest.get(device, (None, None))
    functions = earlier.functions if earlier else compiled(plan.kernel)
    on_device = earlier.data if earlier else jax.device_put(data)
    swept = on_device.swept if block in (tile.block, None) else jax.device_put(data.swept)
    data = on_device._replace(swept=swept, first_path=data.first_path, paths=data.paths)
    if earlier is None:
        functions.prepare(data, plan.calls[0].table, device)
    carry = earlier.carry if earlier and block == tile.block and not functions.consumes else functions.start(data)
    latest[device] = tile.block, (launched := Launch(functions, data, carry))
    return launched


@cache
def _load_xarray() -> None:
    """It takes a second, with what it imports on first use. So no module that a run needs imports it at the top."""
    import xarray as xr

    xr.Dataset({"values": ("label", np.zeros(1))}, {"label": ["a"]})


@cache
def _is_supported(option: str, value: Any) -> bool:
    """The options are only for speed, so a JAX that has dropped one runs without it."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
