"""Totals that the flows leave unchanged, and compartments that only count.

The laws are found from the numbers, point by point: births at the rate mu * N conserve a population just as
having no births does, and a sweep may switch either on or off.
"""

import numpy as np

from jaxepi.analysis.derivatives import Linearisation, lagged_jacobians, linearise
from jaxepi.analysis.infection import compartments_read
from jaxepi.analysis.linear import determinant, part
from jaxepi.analysis.problem import Problem
from jaxepi.errors import ModelError

_ROUNDING = 1e-13


def counters(problem: Problem) -> np.ndarray:
    """The state variables that no rate reads and nothing bounds, such as a running total of cases."""
    flows = problem.equations.flows
    if all(sum(units for _, units in flow.change) == 0 for flow in flows if not (flow.route or flow.arrivals)):
        return problem.mask([])
    return ~problem.mask(list(compartments_read([flow.rate for flow in flows])))


def survey(problem: Problem, x: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orthogonal projector onto the conserved totals of the `free` variables, and their fastest rate."""
    laws = np.zeros((problem.size, problem.size, len(x))).transpose(2, 0, 1)  # in memory the points are last
    scale = x.max(1, keepdims=True)
    typical = np.where(x != 0, x, np.where(scale > 0, scale, 1) / problem.size)
    factors = np.random.default_rng(0).uniform(0.3, 1.7, (3, problem.size))
    factors[2, problem.mask(problem.infection.infected)] *= 1e-4  # lets slow flows show beside the infections
    first = linearise(problem, sample := np.where(free, typical * factors[0], x))
    units = np.where(first.traffic > 0, first.traffic, 1)[:, free, None]
    slopes = part(first.jacobian, free) * sample[:, None, free] / units
    suspect = abs(determinant(np.where(np.isfinite(slopes), slopes, 0))) < 1e-8
    if suspect.any():
        others = (np.where(free, typical * factor, x)[suspect] for factor in factors)
        changes = np.dstack([_changes(linearise(problem[suspect], other), other, free) for other in others])
        laws[np.ix_(suspect, free, free)] = _left_null_projector(changes / units[suspect], units[suspect])
        _refuse_totals_in_transit(problem, laws, sample, free)
    fastest = np.nan_to_num(abs(np.diagonal(first.jacobian, axis1=1, axis2=2)[:, free]).max(1), posinf=0)
    return laws, np.where(fastest > 0, fastest, 1)


def _changes(at: Linearisation, x: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Columns that any conservation law must annul."""
    columns = np.dstack([part(at.jacobian, free) * x[:, None, free], at.drift[:, free]])
    return np.where(np.isfinite(columns), columns, 0)


def _left_null_projector(scaled: np.ndarray, units: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    null = sizes <= _ROUNDING * np.maximum(sizes[:, :1], 1)
    vectors = np.where(abs(vectors) < 1e-15, 0, vectors)
    basis = np.linalg.qr(vectors[:, :, ::-1] / units).Q * null[:, None, ::-1]
    projector = basis @ basis.mT
    return np.where(abs(projector) < _ROUNDING, 0, projector)


def _refuse_totals_in_transit(problem: Problem, laws: np.ndarray, x: np.ndarray, free: np.ndarray) -> None:
    """A total that is conserved only once the lags are ignored has a part that lies in the history."""
    if not (lags := problem.lags()).any():
        return
    waiting = np.einsum("pk,pkij->pij", lags, lagged_jacobians(problem, x)) * free
    if (abs(laws @ waiting).max((1, 2)) > 1e-9 * abs(waiting).max((1, 2))).any():
        raise ModelError(
            f"{problem.model.place}: a delay() returns exactly what an earlier flow took, so the equilibrium "
            "depends on the history and cannot be found from the rates. Simulate the model, or replace the lag "
            "by a chain of compartments."
        )
