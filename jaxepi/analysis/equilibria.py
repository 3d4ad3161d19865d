"""The disease-free and the endemic equilibrium, and the steady state that a start leads to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxepi.analysis.conservation import counters, survey
from jaxepi.analysis.continuation import follow
from jaxepi.analysis.derivatives import deserted, linearise
from jaxepi.analysis.problem import Problem
from jaxepi.analysis.relaxation import come_to_rest
from jaxepi.errors import located, quote, require_known
from jaxepi.model import Model
from jaxepi.model.model import Table

KINDS = ("endemic", "disease_free")
INVADED = ("disease_free", "start")
_SEEDED = 0.9  # starting from a heavy infection finds the upper state of a bistable model


class Equilibria(NamedTuple):
    x: np.ndarray  # NaN where there is none; counters are at their starts
    laws: np.ndarray  # the projector onto the totals that pick this equilibrium from a family of them
    free: np.ndarray  # the state variables that were solved for
    drift: np.ndarray  # zero, except in counters that go on counting

    @property
    def found(self) -> np.ndarray:
        return ~np.isnan(self.x[:, 0])


def equilibrium(
    model: Model, kind: str = "endemic", *, params: Table = None, initial: Table = None, sweep: Any = None
) -> xr.DataArray:
    """The "endemic" or "disease_free" equilibrium, or the "steady" state that the start leads to, over `variable`.

    It is NaN where there is none. Only "steady" needs no [disease] table.
    A closed population keeps the size that it starts with. A compartment that only counts is inf if it
    goes on growing.
    """
    problem = at_kind(Problem.of(model, params, initial, sweep, at=kind), kind)

    def states(problem: Problem) -> np.ndarray:
        found = locate(problem, kind)
        return np.where(found.drift == 0, found.x, np.copysign(np.inf, found.drift))

    x = problem.gather(states)
    if missing := np.isnan(x[:, 0]).sum():
        where = f" at {missing:,} of {len(x):,} points" if problem.points.columns else ""
        problem.note(f"there is no {kind.replace('_', '-')} equilibrium{where}.")
    coords = {"variable": problem.equations.names, **model.strata}
    return problem.label(kind, x.reshape(len(x), -1, *map(len, model.strata.values())), coords)


def at_kind(problem: Problem, kind: str) -> Problem:
    """The problem whose equations have this kind of equilibrium."""
    with located(problem.model.place):
        require_known("kind of equilibrium", [kind], [*KINDS, "steady"])
    return problem.without_imports() if kind == "disease_free" else problem


def locate(problem: Problem, kind: str) -> Equilibria:
    return {"disease_free": disease_free, "endemic": endemic, "steady": steady}[kind](problem)


def steady(problem: Problem) -> Equilibria:
    start, free = _start(problem), ~counters(problem)
    x, counting = come_to_rest(problem, start, free)
    laws = (
        survey(problem, np.where(np.isnan(x), start, x), free)[0] if free.any() else np.zeros((*x.shape, problem.size))
    )
    return Equilibria(x, laws, free, counting)


def neutral_modes(problem: Problem, found: Equilibria) -> np.ndarray:
    """How many eigenvalues are exactly zero because a total is conserved or a compartment only counts."""
    return np.rint(np.trace(found.laws, axis1=1, axis2=2)).astype(int) + counters(problem).sum()


def disease_free(problem: Problem) -> Equilibria:
    """Where the population settles from its start, once the infected are put back among the susceptible."""
    start = cured_start(problem)
    found = _settle(problem, start, start, ~problem.mask(problem.infection.infected) & ~counters(problem))
    frozen = (np.diagonal(found.laws, axis1=1, axis2=2) > 1 - 1e-9) & (start > 0)
    immune = frozen.any(0) & ~problem.mask([j for origins in problem.infection.origins for j in origins])
    for name in dict.fromkeys(np.repeat(problem.equations.names, problem.width)[immune].tolist()):
        problem.note(f"{quote(name)} keeps its starting value in the disease-free state, and so in R0.")
    return found


def invaded_state(problem: Problem, at: str = "disease_free") -> Equilibria:
    """The disease-free state, or else the start: a population that only grows or shrinks can be invaded too."""
    start = cured_start(problem)
    if at == "start":
        free = ~problem.mask(problem.infection.infected) & ~counters(problem)
        return Equilibria(start, np.broadcast_to(np.diag(free), (*start.shape, problem.size)), free, 0 * start)
    found = disease_free(problem)
    unsettled = ~found.found | (~found.x[:, found.free].any(1) & start[:, found.free].any(1))
    problem.doubt(
        unsettled,
        "without the disease the population settles at no size above zero, so the answer is for the population "
        "at its start.",
    )
    found.x[unsettled], found.laws[unsettled] = start[unsettled], np.diag(found.free)
    return found


def endemic(problem: Problem) -> Equilibria:
    """The equilibrium with the most infection that no strain can invade."""
    infected, free = problem.mask(problem.infection.infected), ~counters(problem)
    start = _start(problem)
    healthy = cured_start(problem)
    if not (healthy[:, ~infected & free] > 0).any(1).all():
        healthy = np.where(healthy.any(1, keepdims=True), healthy, 1.0 * ~infected)
    anchor = _by_compartment(problem, lambda x: problem.infection.seeded(x, _SEEDED), healthy)
    anchor = np.where(infected & (anchor == 0), np.maximum(start, anchor.mean(1, keepdims=True)), anchor)
    anchor, empty = np.where(free, anchor, start), deserted(problem, healthy)
    if not empty.any():
        return _settle(problem, anchor, start, free, needed=infected & free)
    # A stratum that stays empty has nobody to infect, and is left out of the search.
    empty &= deserted(problem, disease_free(problem.aside()).x)
    found = Equilibria(0 * start, np.zeros((*start.shape, problem.size)), free, 0 * start)
    for pattern in np.unique(empty, axis=0):
        rows, own = (empty == pattern).all(1), free & ~pattern
        some = _settle(problem[rows], anchor[rows] * ~pattern, start[rows], own, needed=infected & own)
        found.x[rows], found.laws[rows], found.drift[rows] = some.x, some.laws, some.drift
    return found


def cured_start(problem: Problem) -> np.ndarray:
    return _by_compartment(problem, problem.infection.cured, _start(problem))


def _start(problem: Problem) -> np.ndarray:
    return problem.constant(problem.equations.starts, problem.equations.shape)


def _by_compartment(problem: Problem, change: Callable[[list[np.ndarray]], list[Any]], x: np.ndarray) -> np.ndarray:
    return np.vstack(change(np.vsplit(x.T, len(problem.equations.names)))).T


def _settle(
    problem: Problem, anchor: np.ndarray, start: np.ndarray, free: np.ndarray, needed: np.ndarray | None = None
) -> Equilibria:
    """Follow the dilution to its end, and check what is there. Some of the `needed` variables must remain."""
    if not free.any():
        return Equilibria(anchor, np.zeros((*anchor.shape, problem.size)), free, 0 * anchor)
    laws, fastest = survey(problem, anchor, free)
    limit = follow(problem, anchor, start, free, laws, fastest, bold=needed is None)
    scale = np.minimum(np.maximum(abs(limit.x), anchor).max(1, keepdims=True), np.where(anchor > 0, anchor, np.inf))
    vanishing = free & ((limit.exponent > 0.2) | (abs(limit.x) < 1e-19 * scale))
    x = np.where(vanishing, 0.0, limit.x * (1 - limit.exponent))  # the last stretch, to no dilution at all
    absent = (~vanishing & (limit.exponent < -0.2)).any(1)
    if needed is not None:
        absent |= ~x[:, needed].any(1)
    at = linearise(problem, x)
    moving = ~(abs(at.drift) <= 1e-8 * at.traffic + 1e-15 * fastest[:, None] * abs(x))
    lost = ~limit.arrived | (~absent & moving[:, free].any(1))
    problem.doubt(
        lost,
        "the search for an equilibrium failed, so the answer is NaN. A rate may jump there, not be finite, or "
        "drain an empty compartment.",
    )
    x[absent | lost] = np.nan
    return Equilibria(x, laws, free, np.where(moving & ~np.isnan(x) & counters(problem), at.drift, 0))
