"""Running a plan's tiles on all cores, and merging them in a fixed order."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial, reduce
from itertools import islice, product

import jax

from jaxepi.engine.plan import Plan, TileId
from jaxepi.engine.progress import progress_bar
from jaxepi.engine.work import run_tile
from jaxepi.results.summary import Summary


def run_blocks(plan: Plan, progress: bool | None) -> Generator[Summary]:
    """The summary of all paths, for each block of sweep points in turn."""
    tiles = map(TileId._make, product(range(plan.blocks), range(plan.batches)))
    with progress_bar(plan, progress) as advance, closing(_on_threads(plan, tiles, advance)) as summaries:
        for _ in range(plan.blocks):
            yield reduce(Summary.merge, islice(summaries, plan.batches))


def _on_threads(plan: Plan, tiles: Iterable[TileId], advance: Callable[[TileId, float], None]) -> Generator[Summary]:
    """The tiles' summaries in order. Few are in flight, so memory does not grow with their number."""
    device, abandoned = jax.local_devices()[0], threading.Event()
    workers = plan.settings.workers or 2 * _cores()  # a core idles while a tile passes between Python and XLA

    def report(tile: TileId, share: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        advance(tile, share)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxepi")
    pending: deque[Future[Summary]] = deque()
    try:
        for tile in tiles:
            pending.append(pool.submit(run_tile, plan, tile, device, partial(report, tile)))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
