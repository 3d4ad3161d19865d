"""The unit of work: run one tile to its end and summarise it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi.engine.kernel import Reduced, compiled
from jaxepi.engine.plan import Plan, TileId
from jaxepi.results.quantiles import Run
from jaxepi.results.summary import Sample, Summary


def run_tile(
    plan: Plan, tile: TileId, device: Any, report: Callable[[float], None] = lambda share: None
) -> Summary:
    """`report` hears of each share of the tile that is done. It may raise, to abandon the tile."""
    functions, pieces = compiled(plan.kernel, device.platform), []
    with jax.enable_x64(True), jax.default_device(device):
        data = jax.device_put(plan.data(tile))
        carry = functions.start(data)
        for stretches, count in plan.schedule.calls(plan.kernel.rows):
            carry, found = functions.advance(data, carry, stretches, count)
            found = jax.tree.map(np.asarray, found)
            if len(saved := np.flatnonzero(stretches.saved[:count])):
                rows = slice(count) if len(saved) == count else saved
                pieces.append(_sample(plan, tile, jax.tree.map(lambda column: column[rows], found.saves)))  # noqa: B023
            steps = plan.schedule.steps
            report(stretches.steps[:count].sum() / steps if steps else 1.0)
    outcomes = found.outcomes and _sample(plan, tile, jax.tree.map(lambda value: value[None], found.outcomes))
    saves = jax.tree.map(lambda *parts: np.concatenate(parts) if np.ndim(parts[0]) else parts[0], *pieces)
    return Summary(plan.paths_in(tile.batch), saves, outcomes, found.negative, found.failed)


def _sample(plan: Plan, tile: TileId, reduced: Reduced) -> Sample:
    """Boil each path's values down to what the run keeps of them."""
    settings, count = plan.settings, plan.paths_in(tile.batch)
    sample = Sample(reduced.moments, reduced.pairs)
    if settings.quantiles:
        run = Run.of(reduced.values[..., :count], tile.batch, thin=count == plan.layout.paths)
        sample = sample._replace(sketch=(run,))
    if (kept := min(settings.keep_paths - tile.batch * plan.layout.paths, count)) > 0:
        sample = sample._replace(paths=reduced.values[..., :kept].astype(float))
    return sample
