"""The unit of work: run one tile to its end and summarise it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from jaxepi.engine.backends.base import Reading, Worker
from jaxepi.engine.kernel.step import FAILED, NEGATIVE
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.results.moments import Moments
from jaxepi.results.quantiles import Run
from jaxepi.results.scrambles import Scrambles
from jaxepi.results.summary import Sample, Summary


def run_tile(plan: Plan, tile: TileId, worker: Worker, report: Callable[[float], None] = lambda share: None) -> Summary:
    """`report` hears of each share of the tile that is done."""
    pieces, data = [], plan.data(tile)
    for call, found in zip(plan.calls, plan.kernel.run(data, plan.calls, worker)):
        if worker.abandoned.value:
            raise CancelledError
        if call.saved is not None:
            pieces.append(_sample(plan, tile, found.saves, call.saved))
        report(call.share)
    outcomes = found.outcomes and _sample(plan, tile, found.outcomes, np.newaxis)
    negative, failed = ((found.marks[:, : data.paths] & mark != 0).sum(1) for mark in (NEGATIVE, FAILED))
    return Summary(int(data.paths), Sample.over_time(pieces), outcomes, negative, failed)


def _sample(plan: Plan, tile: TileId, reading: Reading, rows: Any) -> Sample:
    """Boil some rows of a reading down to what the run keeps of them."""
    settings, layout, count = plan.settings, plan.layout, plan.paths_in(tile.batch)
    sample = Sample(Moments.of(reading.sums[rows]))
    if reading.pair_sums is not None:
        pairs, contrasts = map(Moments.of, reading.pair_sums[rows].swapaxes(0, 1))
        sample = sample._replace(pairs=pairs, contrasts=contrasts)
    kept = min(settings.keep_paths - tile.batch * layout.paths, count)
    if not settings.needs_values:
        return sample
    values = reading.values[rows][..., :count]
    if settings.covariance:
        sample = sample._replace(moments=sample.moments.with_products(values))
    if settings.sampling == "sobol":
        mean, any_failed = sample.moments.mean, bool((sample.moments.paths < count).any())
        sample = sample._replace(scrambles=Scrambles.of(values, mean, tile.batch * layout.paths, any_failed))
    if kept > 0:
        sample = sample._replace(paths=values[..., :kept].astype(float))
    if settings.quantiles:
        sample = sample._replace(sketch=(Run.of(values, tile.batch, thin=count == layout.paths),))
    return sample
