"""Running tiles on this machine, with a pool of threads over its cores or its devices.

A *tile* is the unit of a run's work: a block of sweep points, each with a batch of paths. A run has `plan.blocks` times
`plan.batches` of them. A `Worker` is not a thread. It tells one call what it may use: a device, perhaps threads over
which to spread its tile, and a flag that says when to give up.
"""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from itertools import cycle

import jax

from jaxepi.batches import Answer, Item, map_on_threads
from jaxepi.engine.backends.base import Worker
from jaxepi.engine.execution.progress import ReportProgress
from jaxepi.engine.execution.work import run_tile
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.results.summary import Summary

# With fewer tiles for each thread than this, threads would idle at the end of a run, so they share each tile.
_FEWEST_TILES_PER_THREAD = 8
_has_one_core = ContextVar("has_one_core", default=False)


def run_tiles_on_threads(
    devices: Sequence[jax.Device], plan: Plan, tiles: Iterable[TileId], report_progress: ReportProgress
) -> Generator[Summary]:
    """Run the tiles, and yield their summaries in the order of `tiles`."""

    def run(tile: TileId, worker: Worker) -> Summary:
        return run_tile(plan, tile, worker, partial(report_progress, tile))

    return map_with_workers(run, tiles, plan, devices)


def map_with_workers(
    function: Callable[[Item, Worker], Answer],
    items: Iterable[Item],
    plan: Plan,
    devices: Sequence[jax.Device],
    threads: int | None = None,
) -> Generator[Answer]:
    """Yield `function(item, worker)` for each item, in order. The workers take the devices in turn.

    Closing the generator tells the calls that are still running to give up.
    """
    threads = threads or plan.settings.execution.workers or default_thread_count(plan, len(devices))
    worker = Worker()
    # This pool is apart from the one that runs the tiles, whose threads would otherwise all wait on their own queue.
    pool_within_tiles = ThreadPoolExecutor(threads, thread_name_prefix="jaxepi")
    if threads > 1 and plan.blocks * plan.batches < _FEWEST_TILES_PER_THREAD * threads:
        worker = replace(worker, threads=threads, map=pool_within_tiles.map)

    def run(task: tuple[Item, jax.Device]) -> Answer:
        item, device = task
        return function(item, replace(worker, device=device))

    try:
        yield from map_on_threads(run, zip(items, cycle(devices[:threads])), threads)
    finally:
        worker.abandoned.value = 1  # every copy of the worker shares this flag, which compiled code can read
        pool_within_tiles.shutdown(wait=False)


def default_thread_count(plan: Plan, device_count: int = 1) -> int:
    """Return how many threads keep the machine busy.

    A native kernel gets one for each core. XLA gets two for each core or device, which would otherwise idle while a
    tile passes between it and Python.
    """
    cores = core_count()
    if plan.kernel.backend == "native":
        return cores
    if plan.accelerator:
        return 2 * device_count
    return max(2 * cores, device_count)


def core_count() -> int:
    """Return how many cores this process may use, or 1 within `on_one_core`."""
    if _has_one_core.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keep this thread's work to one core by default, as a cluster's worker has a task for each."""
    token = _has_one_core.set(True)
    try:
        yield
    finally:
        _has_one_core.reset(token)
