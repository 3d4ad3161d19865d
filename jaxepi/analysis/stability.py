"""Whether a scheme holds an equilibrium, without noise."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.analysis.equilibria import at_kind, locate, neutral_modes
from jaxepi.analysis.problem import Problem
from jaxepi.analysis.steps import checked_scheme, checked_steps, step_blocks
from jaxepi.model import Model
from jaxepi.model.model import Table
from jaxepi.schemes import Scheme

_NEUTRAL = 1e-10  # how far rounding may move a multiplier of exactly 1


def spectral_radius(
    model: Model,
    *,
    scheme: str | Scheme = "patankar",
    dt: Any = None,
    at: str = "endemic",
    params: Table = None,
    initial: Table = None,
    sweep: Any = None,
) -> xr.DataArray:
    """The factor by which one step multiplies the worst small departure from an equilibrium, over `dt`.

    The scheme is stable there if it is at most 1. A conserved total makes it at least 1, exactly.
    """
    problem = at_kind(Problem.of(model, params, initial, sweep), at)
    chosen, steps = checked_scheme(problem, scheme), checked_steps(problem, dt)

    def analyse(problem: Problem) -> np.ndarray:
        found = locate(problem, at)
        return _radii(problem, chosen, found.x, neutral_modes(problem, found), np.tile(steps, (len(problem), 1)))

    return problem.label("spectral_radius", problem.gather(analyse, len(steps)), {"dt": steps})


def largest(count: int, radii: Iterable[tuple[np.ndarray, np.ndarray]], neutral: np.ndarray) -> np.ndarray:
    """The largest of the radii given for each row, or NaN if there is none."""
    worst = np.full(count, -1.0)
    for rows, values in radii:
        worst[rows] = np.maximum(worst[rows], values)
    return np.where(worst < 0, np.nan, np.where((neutral > 0) & (abs(worst - 1) < _NEUTRAL), 1.0, worst))


def _radii(problem: Problem, scheme: Scheme, x: np.ndarray, neutral: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """At each row's equilibrium, for a row of steps."""
    each = np.repeat(np.arange(len(problem)), dt.shape[1])
    found = step_blocks(problem[each], scheme, x[each], dt.ravel())
    return largest(dt.size, ((block.rows, block.radius) for block in found), neutral[each]).reshape(dt.shape)
