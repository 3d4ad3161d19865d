"""Running the tiles that a run still lacks, wherever they run, and merging them in a fixed order."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from jaxepi.engine.execution.assemble import assemble
from jaxepi.engine.execution.checkpoint import open_checkpoint
from jaxepi.engine.execution.progress import Advance, progress_bar
from jaxepi.engine.execution.scratch import ScratchFile
from jaxepi.engine.execution.stopping import Worst, looks
from jaxepi.engine.execution.threads import on_threads
from jaxepi.engine.execution.totals import Totals
from jaxepi.engine.planning.backend import choose_backend, local_devices, suits_accelerator
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.engine.planning.settings import Settings
from jaxepi.engine.planning.warnings import warn_of_likely_mistakes
from jaxepi.errors import ModelError, reason_for
from jaxepi.results import Result
from jaxepi.results.summary import Summary
from jaxepi.tables import PathLike

RunTiles = Callable[[Plan, Iterable[TileId], Advance], Generator[Summary]]


def run(settings: Settings, checkpoint: PathLike | None, executor: Any, progress: bool | None) -> Result:
    devices = local_devices(settings)
    plan = Plan.of(settings, accelerator=executor is None and devices[0].platform != "cpu")
    warn_of_likely_mistakes(plan)
    run_tiles: RunTiles = partial(on_threads, devices)
    if executor is not None:
        from jaxepi.engine.execution.cluster import Cluster  # Dask is an extra

        cluster = Cluster(executor)
        plan, run_tiles = plan.recut(accelerator=cluster.has_accelerator() and suits_accelerator(settings)), cluster.run
    with _no_checkpoint(plan) if checkpoint is None else open_checkpoint(checkpoint, plan) as (plan, totals):
        return complete(plan, totals, run_tiles, progress)


def complete(plan: Plan, totals: Totals, run_tiles: RunTiles, progress: bool | None) -> Result:
    """Take every block from what the totals hold to the paths asked for, or to the precision."""
    held, rtol = totals.paths(), plan.settings.rtol
    goals = looks(plan, max(held.values(), default=0))
    with (
        progress_bar(plan, progress, held) as advance,
        closing(run_tiles(plan, _tiles(plan, held, goals), advance)) as summaries,
    ):
        if rtol is None:
            return assemble(plan, _blocks(plan, totals, plan.settings.paths, summaries))
        for goal in goals:
            worst = Worst.of(plan, _blocks(plan, totals, goal, summaries))
            if worst.error <= rtol:
                break
    if worst.error > rtol:
        worst.warn(plan)
    stopped = replace(plan, settings=plan.settings.stopped_at(goal))
    return assemble(stopped, (totals.get(block).total() for block in range(plan.blocks)))


def _tiles(plan: Plan, held: dict[int, int], goals: Sequence[int]) -> Iterator[TileId]:
    """In the order in which `_blocks` merges them. Workers run ahead of the looks and never wait for one."""
    reached = 0
    for goal in goals:
        for block in range(plan.blocks):
            for batch in _missing(plan, max(held.get(block, 0), reached), goal):
                yield TileId(block, batch)
        reached = goal


def _blocks(plan: Plan, totals: Totals, goal: int, summaries: Iterator[Summary]) -> Iterator[Summary]:
    """The summary of the first `goal` paths, for each block of sweep points in turn."""
    for block in range(plan.blocks):
        tally = totals.get(block)
        for _ in _missing(plan, tally.paths, goal):
            tally = tally.with_tile(next(summaries), plan.layout.paths)
            totals.put(block, tally)
        yield tally.total()


def _missing(plan: Plan, held: int, goal: int) -> range:
    """The batches that take a block from `held` paths to `goal`. A partly filled one is run again."""
    return range(held // plan.layout.paths, math.ceil(goal / plan.layout.paths)) if held < goal else range(0)


@contextmanager
def _no_checkpoint(plan: Plan) -> Iterator[tuple[Plan, Totals]]:
    plan = choose_backend(plan)
    if plan.settings.rtol is None:
        yield plan, Totals()  # no block is visited twice
        return
    with closing(ScratchFile(None, _no_room)) as scratch:
        yield plan, Totals(scratch)


def _no_room(error: OSError) -> ModelError:
    return ModelError(
        f"rtol: this sweep waits on disk, which failed ({reason_for(error)}). Set TMPDIR to a folder with room."
    )
