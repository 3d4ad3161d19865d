"""Drawing and checking the parameter values that belong to each path, for `simulate(draws=...)`.

A value is a distribution's quantile at a uniform number, which the seed and the path's number decide. That is done in
NumPy, outside the compiled code, so that any of SciPy's distributions will do. A column is one drawn name's value in
every path.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxepi.dynamics import Equations
from jaxepi.engine.kernel.random import threefry, u32
from jaxepi.engine.kernel.sobol import coordinates
from jaxepi.engine.kernel.step import Stepper
from jaxepi.engine.planning.constants import reads_any
from jaxepi.engine.planning.settings import Settings
from jaxepi.engine.planning.sobol_dimensions import rows_for_draws
from jaxepi.engine.planning.step_counts import refuse_endless_stops
from jaxepi.engine.planning.stepper import fitted_keys, require_whole_starts
from jaxepi.errors import located
from jaxepi.model.expressions.bounds import Interval
from jaxepi.model.variation.draws import EXTREMES

_KEY_OFFSET = np.array([0, (1 << 31) - 2], u32)  # gives the draws a random stream that no step uses


def drawn_columns(settings: Settings, key: np.ndarray, paths: np.ndarray) -> dict[str, np.ndarray]:
    """Return the column of each drawn name, for the paths with these numbers. `key` is made from the seed."""
    sampling = settings.sampling
    if not sampling.draws:
        return {}
    numbers = paths.astype(u32)
    distributions = len(sampling.draws.quantiles)
    if sampling.method == "sobol" and distributions:
        bits = coordinates(key[:, None], numbers)(rows_for_draws(distributions))
    else:
        counters = numbers >> u32(1) if sampling.antithetic else numbers  # the paths of a pair share their bits
        channels = np.arange(distributions, dtype=u32)[:, None]
        bits = threefry((key + _KEY_OFFSET)[:, None], counters, channels)[0]
        if sampling.antithetic:
            bits = np.where(paths % 2 == 1, ~bits, bits)  # which turns u into 1 - u
    uniforms = (bits + 0.5) * 2.0**-32
    return sampling.draws.columns(paths, uniforms)


def drawn_bounds(settings: Settings) -> dict[str, Interval]:
    """Return the lowest and the highest that each of the model's values can be, if any stratum of it is drawn."""
    if not settings.sampling.draws:
        return {}
    possible: dict[str, list[np.ndarray]] = {}
    for name, extremes in settings.sampling.draws.quantiles_at(EXTREMES).items():
        key, strata = settings.draw_targets[name]
        if key not in possible:
            # Strata that are not drawn keep the model's own values.
            possible[key] = [] if strata is None else [settings.model.values()[key]]
        possible[key].append(extremes)
    return {key: (np.concatenate(values).min(), np.concatenate(values).max()) for key, values in possible.items()}


def draws_need_checks(settings: Settings, equations: Equations) -> bool:
    """Return whether the draws are to be checked and could be impossible: they reach a start, lag, event or move."""
    if not (settings.sampling.draws and settings.sampling.draws.checked):
        return False
    restricted = [*equations.starts, *equations.history]
    restricted += [delay.args[0] for delay in equations.delays]
    restricted += [expr for event in equations.events for expr in event.expressions()]
    restricted += [switch.gap for switch in equations.switches if switch.at is None]
    restricted += [flow.route.per_head for flow in equations.flows if flow.route]
    drawn = {target.key for target in settings.draw_targets.values()}
    return any(reads_any(expr, drawn) for expr in restricted)


def check_draws(settings: Settings, stepper: Stepper, points: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
    """Raise ModelError if a path's values are impossible at one of these sweep points, as a negative start is."""
    model = settings.model
    paths = len(next(iter(columns.values())))
    # Each path at each point is made a point of a sweep, so that the checks of a sweep apply.
    repeated = settings.points.at(points.repeat(paths))
    combined = replace(
        repeated,
        columns=repeated.columns | {name: np.tile(column, len(points)) for name, column in columns.items()},
        targets={**repeated.targets, **settings.draw_targets},
    )
    with located(f"{model.place}, draws", ", "):
        combined.check(model.declared, model.values())
        refuse_endless_stops(stepper.equations, settings, combined.evaluator(model.values()))
        if stepper.counts:
            require_whole_starts(stepper.equations, combined.evaluator(model.values()), fitted_keys(settings))
