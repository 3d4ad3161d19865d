"""The disease-free and the endemic equilibrium, and the steady state that a start leads to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxepi.aliases import Numeric
from jaxepi.analysis.analysis import Analysis
from jaxepi.analysis.conservation import conservation_laws, counters
from jaxepi.analysis.continuation import continue_to_equilibrium
from jaxepi.analysis.derivatives import in_empty_population, linearise
from jaxepi.analysis.relaxation import integrate_to_rest
from jaxepi.errors import located, quote, require_known
from jaxepi.model import Model
from jaxepi.model.model import Table

KINDS = ("endemic", "disease_free")
INVADED_STATES = ("disease_free", "start")
_INFECTED_SHARE = 0.9  # starting from a heavy infection finds the upper state of a bistable model


class Equilibria(NamedTuple):
    """One kind of equilibrium at each row."""

    x: np.ndarray  # NaN where there is none; counters are at their starts
    laws: np.ndarray  # the projector onto the totals that pick this equilibrium from a family of them
    free: np.ndarray  # the state variables that were solved for
    drift: np.ndarray  # zero, except in counters that go on counting

    @property
    def found(self) -> np.ndarray:
        return ~np.isnan(self.x[:, 0])


def equilibrium(
    model: Model, kind: str = "endemic", *, params: Table = None, initial: Table = None, sweep: object = None
) -> xr.DataArray:
    """Return an equilibrium of the model without noise.

    A closed population keeps the size that it starts with.

    Args:
        model: The model. It needs a [disease] table, except for "steady".
        kind: "endemic", "disease_free", or "steady" for the state that the start leads to.
        params: Values by name, in place of the model's parameters.
        initial: Starting values by compartment, in place of the model's.
        sweep: The points to analyse, as in `simulate`. The result gains a dimension for each swept name.

    Returns:
        The state, over `variable` and the strata. It is NaN where there is no such equilibrium. A compartment that
        only counts is inf if it goes on growing.

    Examples:
        >>> import jaxepi
        >>> state = jaxepi.equilibrium(jaxepi.load("nipah"), "disease_free")
        >>> state.sel(variable="I").item()
        0.0
    """
    analysis = prepared_for(Analysis.of(model, params, initial, sweep, at=kind), kind)

    def states(analysis: Analysis) -> np.ndarray:
        found = find_equilibria(analysis, kind)
        return np.where(found.drift == 0, found.x, np.copysign(np.inf, found.drift))

    x = analysis.in_batches(states)
    missing = np.isnan(x[:, 0]).sum()
    if missing:
        where = f" at {missing:,} of {len(x):,} points" if analysis.points.columns else ""
        analysis.note(f"there is no {kind.replace('_', '-')} equilibrium{where}.")
    coords = {"variable": analysis.equations.names, **model.strata}
    return analysis.result(kind, x.reshape(len(x), -1, *map(len, model.strata.values())), coords)


def prepared_for(analysis: Analysis, kind: str) -> Analysis:
    """Return the analysis whose equations can have this kind of equilibrium."""
    with located(analysis.model.place):
        require_known("kind of equilibrium", [kind], [*KINDS, "steady"])
    return analysis.without_imports() if kind == "disease_free" else analysis


def find_equilibria(analysis: Analysis, kind: str) -> Equilibria:
    return {"disease_free": disease_free, "endemic": endemic, "steady": steady}[kind](analysis)


def steady(analysis: Analysis) -> Equilibria:
    """Return the state that the start leads to."""
    start, free = _start(analysis), ~counters(analysis)
    x, counting = integrate_to_rest(analysis, start, free)
    if free.any():
        laws, _ = conservation_laws(analysis, np.where(np.isnan(x), start, x), free)
    else:
        laws = np.zeros((*x.shape, analysis.size))
    return Equilibria(x, laws, free, counting)


def neutral_modes(analysis: Analysis, found: Equilibria) -> np.ndarray:
    """Return how many eigenvalues are exactly zero because a total is conserved or a compartment only counts."""
    return np.rint(np.trace(found.laws, axis1=1, axis2=2)).astype(int) + counters(analysis).sum()


def disease_free(analysis: Analysis, warn_of_failure: bool = True) -> Equilibria:
    """Return where the population settles from its start, once the infected are put back among the susceptible."""
    start = start_without_cases(analysis)
    free = ~analysis.mask(analysis.infection.infected) & ~counters(analysis)
    found = _settle(analysis if warn_of_failure else analysis.silent(), start, start, free)
    frozen = (np.diagonal(found.laws, axis1=1, axis2=2) > 1 - 1e-9) & (start > 0)
    immune = frozen.any(0) & ~analysis.mask([j for origins in analysis.infection.origins for j in origins])
    for name in dict.fromkeys(np.repeat(analysis.equations.names, analysis.width)[immune].tolist()):
        analysis.note(f"{quote(name)} keeps its starting value in the disease-free state, and so in R0.")
    return found


def invaded_state(analysis: Analysis, at: str = "disease_free") -> Equilibria:
    """Return the state that R0 refers to: the disease-free one, or the start if the population never settles."""
    start = start_without_cases(analysis)
    if at == "start":
        free = ~analysis.mask(analysis.infection.infected) & ~counters(analysis)
        return Equilibria(start, np.broadcast_to(np.diag(free), (*start.shape, analysis.size)), free, 0 * start)
    found = disease_free(analysis, warn_of_failure=False)
    unsettled = ~found.found | (~found.x[:, found.free].any(1) & start[:, found.free].any(1))
    analysis.warn_where(
        unsettled,
        "without the disease the population settles at no size above zero that could be found, so the answer is for "
        "the population at its start.",
    )
    found.x[unsettled], found.laws[unsettled] = start[unsettled], np.diag(found.free)
    return found


def endemic(analysis: Analysis) -> Equilibria:
    """Return the equilibrium with the most infection that no strain can invade."""
    infected, free = analysis.mask(analysis.infection.infected), ~counters(analysis)
    start = _start(analysis)
    healthy = start_without_cases(analysis)
    if not (healthy[:, ~infected & free] > 0).any(1).all():
        healthy = np.where(healthy.any(1, keepdims=True), healthy, 1.0 * ~infected)
    anchor = _by_compartment(analysis, lambda x: analysis.infection.with_cases(x, _INFECTED_SHARE), healthy)
    anchor = np.where(infected & (anchor == 0), np.maximum(start, anchor.mean(1, keepdims=True)), anchor)
    anchor, empty = np.where(free, anchor, start), in_empty_population(analysis, healthy)
    if not empty.any():
        return _settle(analysis, anchor, start, free, needed=infected & free)
    # A stratum that stays empty has nobody to infect, and is left out of the search.
    empty &= in_empty_population(analysis, disease_free(analysis.silent()).x)
    found = Equilibria(0 * start, np.zeros((*start.shape, analysis.size)), free, 0 * start)
    for pattern in np.unique(empty, axis=0):
        rows, own = (empty == pattern).all(1), free & ~pattern
        some = _settle(analysis[rows], anchor[rows] * ~pattern, start[rows], own, needed=infected & own)
        found.x[rows], found.laws[rows], found.drift[rows] = some.x, some.laws, some.drift
    return found


def start_without_cases(analysis: Analysis) -> np.ndarray:
    return _by_compartment(analysis, analysis.infection.without_cases, _start(analysis))


def _start(analysis: Analysis) -> np.ndarray:
    return analysis.constant(analysis.equations.starts, analysis.equations.shape)


def _by_compartment(
    analysis: Analysis, change: Callable[[list[np.ndarray]], list[Numeric]], x: np.ndarray
) -> np.ndarray:
    """Return `change` of the states `x`, where `change` takes and gives a list with one array per compartment."""
    return np.vstack(change(np.vsplit(x.T, len(analysis.equations.names)))).T


def _settle(
    analysis: Analysis,
    anchor: np.ndarray,
    start: np.ndarray,
    free: np.ndarray,
    needed: np.ndarray | None = None,
) -> Equilibria:
    """Return the equilibria that continuation from `anchor` reaches, with the conserved totals of `start`.

    The state is NaN where it is unbounded, where it is not at rest, or where all the `needed` variables vanish.
    """
    if not free.any():
        return Equilibria(anchor, np.zeros((*anchor.shape, analysis.size)), free, 0 * anchor)
    laws, fastest = conservation_laws(analysis, anchor, free)
    limit = continue_to_equilibrium(analysis, anchor, start, free, laws, fastest, in_one_step=needed is None)
    scale = np.minimum(np.maximum(abs(limit.x), anchor).max(1, keepdims=True), np.where(anchor > 0, anchor, np.inf))
    vanishing = free & ((limit.exponent > 0.2) | (abs(limit.x) < 1e-19 * scale))
    x = np.where(vanishing, 0.0, limit.x * (1 - limit.exponent))  # the last stretch, to no dilution at all
    absent = (~vanishing & (limit.exponent < -0.2)).any(1)
    if needed is not None:
        absent |= ~x[:, needed].any(1)
    at = linearise(analysis, x)
    moving = ~(abs(at.drift) <= 1e-8 * at.gross_flow + 1e-15 * fastest[:, None] * abs(x))
    failed = ~limit.converged | (~absent & moving[:, free].any(1))
    analysis.warn_where(
        failed,
        "the search for an equilibrium failed, so the answer is NaN. A rate may jump there, not be finite, or "
        "drain an empty compartment.",
    )
    x[absent | failed] = np.nan
    return Equilibria(x, laws, free, np.where(moving & ~np.isnan(x) & counters(analysis), at.drift, 0))
