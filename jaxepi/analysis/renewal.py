"""A rare infection that grows as exp(λ t): what it gains by new infections and loses by moves, lags included."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxepi.analysis.derivatives import from_inside, infection_slopes, lagged_jacobians
from jaxepi.analysis.linear import part
from jaxepi.analysis.problem import Problem


class Renewal(NamedTuple):
    """Among some infected variables, with the points first. A cohort that leaves exactly as it came nets to zero."""

    infections: np.ndarray  # F
    transitions: np.ndarray  # V
    lagged_infections: np.ndarray  # the part of each that acts through each lag
    lagged_transitions: np.ndarray
    lags: np.ndarray

    @classmethod
    def of(cls, problem: Problem, x: np.ndarray, variables: np.ndarray) -> Renewal:
        jacobian, infections = infection_slopes(problem, x, variables).swapaxes(0, 1)
        if not problem.infection.has_lagged_stays(problem.equations.flows):
            none = np.zeros((len(x), 0, *jacobian.shape[1:]))
            return cls(infections, infections - jacobian, none, none, none[:, :, 0, 0])
        late, late_infections = (
            part(from_inside(partial(lagged_jacobians, problem, of_infections=own), problem, x), variables)
            for own in (False, True)
        )
        rounding = 1e-13 * (abs(late) + abs(late_infections)).sum(1)
        nets = infections, infections - jacobian, late_infections - late
        infections, transitions, late_transitions = (
            np.where(abs(net) < (rounding if net.ndim == 3 else rounding[:, None]), 0, net) for net in nets
        )
        return cls(infections, transitions, late_infections, late_transitions, problem.lags())

    def at(self, rate: complex) -> tuple[np.ndarray, np.ndarray]:
        """F(λ), and λ + V(λ)."""
        growth = rate * np.eye(self.infections.shape[-1])
        if not self.lags.size:
            return self.infections, self.transitions + growth
        faded = np.expm1(-rate * self.lags)
        gains, losses = (
            np.einsum("pk,pkij->pij", faded, late) for late in (self.lagged_infections, self.lagged_transitions)
        )
        return self.infections + gains, self.transitions + losses + growth

    def unexcited(self, row: Any, rate: complex) -> int:
        """How many modes at this rate no infection can set off. They belong to cases that no cohort accounts for."""
        both = np.hstack([matrix[0] for matrix in Renewal(*(field[[row]] for field in self)).at(rate)])
        gross = [abs(field[row]).reshape(-1, len(both)).sum(0) for field in self[:4]]
        sizes = (
            abs(rate) + 1 / (self.lags[row].max(initial=0) or np.inf) + np.hstack(gross[:2]) + np.hstack(gross[2:])
        )  # of each column
        return int((np.linalg.svd(both / np.where(sizes > 0, sizes, 1), compute_uv=False) < 1e-6).sum())
