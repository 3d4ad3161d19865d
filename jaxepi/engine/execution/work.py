"""The unit of work: run one tile to its end and summarise it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi.engine.backends.xla.kernel import Reading
from jaxepi.engine.execution.launch import launch
from jaxepi.engine.kernel.step import FAILED, NEGATIVE
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.results.moments import Moments
from jaxepi.results.quantiles import Run
from jaxepi.results.summary import Sample, Summary


def run_tile(plan: Plan, tile: TileId, device: Any, report: Callable[[float], None] = lambda share: None) -> Summary:
    """`report` hears of each share of the tile that is done. It may raise, to abandon the tile."""
    pieces = []
    with jax.enable_x64(True), jax.default_device(device):
        functions, data, carry = launch(plan, tile, device)
        for call in plan.calls:
            carry, found = functions.advance(data, carry, call.table, call.rows)
            saves = jax.tree.map(np.asarray, found.saves)
            if call.saved is not None:
                pieces.append(_sample(plan, tile, saves, call.saved))
            report(call.share)
    outcomes = found.outcomes and _sample(plan, tile, jax.tree.map(np.asarray, found.outcomes), np.newaxis)
    marks = np.asarray(found.marks).T if plan.layout.points_last else np.asarray(found.marks)
    negative, failed = ((marks[:, : data.paths] & mark != 0).sum(1) for mark in (NEGATIVE, FAILED))
    return Summary(int(data.paths), Sample.over_time(pieces), outcomes, negative, failed)


def _sample(plan: Plan, tile: TileId, reading: Reading, rows: Any) -> Sample:
    """Boil some rows of a reading down to what the run keeps of them."""
    settings, layout, count = plan.settings, plan.layout, plan.paths_in(tile.batch)
    pairs = None if reading.pair_sums is None else Moments.of(reading.pair_sums[rows])
    sample = Sample(Moments.of(reading.sums[rows]), pairs)
    kept = min(settings.keep_paths - tile.batch * layout.paths, count)
    if not (settings.covariance or settings.quantiles or kept > 0):
        return sample
    values = reading.values[rows][..., :count]
    if settings.covariance:
        sample = sample._replace(moments=sample.moments.with_products(values))
    if kept > 0:
        sample = sample._replace(paths=values[..., :kept].astype(float))
    if settings.quantiles:
        sample = sample._replace(sketch=(Run.of(values, tile.batch, thin=count == layout.paths),))
    return sample
