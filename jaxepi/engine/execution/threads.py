"""Tiles on this machine: a pool of threads over every local JAX device."""

import os
import threading
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from itertools import cycle

import jax

from jaxepi.engine.execution.progress import Advance
from jaxepi.engine.execution.work import run_tile
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.results.summary import Summary


def on_threads(plan: Plan, tiles: Iterable[TileId], advance: Advance) -> Generator[Summary]:
    """The tiles' summaries in order. Few are in flight, so memory does not grow with their number."""
    workers, abandoned = plan.settings.workers or _enough_threads(), threading.Event()

    def report(tile: TileId, share: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        advance(tile, share)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxepi")
    pending: deque[Future[Summary]] = deque()
    try:
        for tile, device in zip(tiles, cycle(jax.local_devices()[:workers])):
            pending.append(pool.submit(run_tile, plan, tile, device, partial(report, tile)))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _enough_threads() -> int:
    """Two for each core or device, which would otherwise idle while a tile passes between Python and XLA."""
    if has_accelerator():
        return 2 * jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(2 * cores, jax.local_device_count())
