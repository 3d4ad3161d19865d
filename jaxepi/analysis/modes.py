"""The eigenvalues of the continuous system at an equilibrium."""

from typing import Any

import numpy as np
import xarray as xr

from jaxepi.analysis.derivatives import from_inside, jacobian, lagged_jacobians
from jaxepi.analysis.equilibria import Equilibria, at_kind, locate, neutral_modes
from jaxepi.analysis.lags import UNRESOLVED, characteristic_roots, rightmost_first
from jaxepi.analysis.linear import part, spectrum
from jaxepi.analysis.problem import Problem
from jaxepi.model import Model
from jaxepi.model.model import Table

_ROUNDING = 1e-14


def eigenvalues(
    model: Model, at: str = "endemic", *, params: Table = None, initial: Table = None, sweep: Any = None
) -> xr.DataArray:
    """The complex eigenvalues at an equilibrium, over `mode`, the largest real part first.

    Each conserved total gives one that is exactly 0. With delay() there are infinitely many, and these are
    the rightmost.
    """
    problem = at_kind(Problem.of(model, params, initial, sweep, at=at), at)
    values = problem.gather(lambda some: modes(some, locate(some, at)))
    return problem.label("eigenvalues", values, {"mode": np.arange(problem.size)})


def leading_eigenvalue(model: Model, at: str, *, sweep: Any = None) -> xr.DataArray:
    """The rightmost eigenvalue, apart from the zeros of conserved totals and of compartments that only count."""

    def leading(problem: Problem) -> np.ndarray:
        state = locate(problem, at)
        values = modes(problem, state)
        neutral = (values == 0) & ((values == 0).cumsum(1) <= neutral_modes(problem, state)[:, None])
        return values[np.arange(len(values)), neutral.argmin(1)]

    problem = at_kind(Problem.of(model, None, None, sweep), at)
    return problem.label("leading_eigenvalue", problem.gather(leading))


def modes(problem: Problem, state: Equilibria) -> np.ndarray:
    values, found = np.full(state.x.shape, np.nan, complex), state.found
    if found.any():
        values[found] = roots(problem[found], state.x[found], np.arange(problem.size))
    scale = np.nan_to_num(abs(values)).max(1, keepdims=True)
    smallest = abs(values).argsort(1).argsort(1) < neutral_modes(problem, state)[:, None]
    values[abs(values) <= np.where(smallest, 1e-7, _ROUNDING) * scale] = 0
    return np.where(np.isnan(values), np.nan, rightmost_first(np.where(np.isnan(values), -np.inf, values)))


def roots(problem: Problem, x: np.ndarray, variables: np.ndarray, further: int = 0) -> np.ndarray:
    """The eigenvalues of these variables' linearisation at `x`, lags included, which may give `further` ones."""
    slopes = part(jacobian(problem, x), variables)
    values = np.pad(rightmost_first(spectrum(slopes)), [(0, 0), (0, further)], constant_values=np.nan)
    lagged, lags = lagged_slopes(problem, x, variables)
    late = np.isfinite(slopes).all((1, 2)) & lagged.any((1, 2, 3))
    for row in np.flatnonzero(late):
        values[row] = characteristic_roots(slopes[row], lagged[row], lags[row], values.shape[1])
    problem.doubt(late & np.isnan(values[:, : len(variables)]).any(1), UNRESOLVED)
    return values


def lagged_slopes(problem: Problem, x: np.ndarray, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What acts among these variables through each lag that is not zero, and the lags."""
    lags = problem.lags()
    if not lags.any():
        return np.zeros((len(x), 0, len(variables), len(variables))), lags[:, :0]
    slopes = from_inside(lambda y: lagged_jacobians(problem, y), problem, x)
    return part(slopes, variables) * (lags > 0)[:, :, None, None], lags
