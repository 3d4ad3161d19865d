"""The linear system of a Patankar step: every move takes from its sources in proportion to their new values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from jaxepi.dynamics import Equations, Scalar, State
from jaxepi.dynamics.system import total
from jaxepi.model.flows import Move


@dataclass(frozen=True)
class _Exit:
    """Where the units go that one source gives to one move."""

    move: Move
    lost: float  # units that leave the source's cycle
    within: dict[int, float]  # gains inside that cycle
    beyond: dict[int, float]  # gains downstream of it, and tallies
    surplus: dict[int, float]  # what a cycle gains beyond what it gives: explicit, or positivity would go


def transfer(
    equations: Equations,
    x: State,
    dt: Scalar,
    rate: Callable[[Move], Any],
    per_capita: Callable[[Move, int], Any],
) -> State:
    """Solve y = x + dt (gains(y) - losses(y)). It is eliminated while tracing, one cycle after another."""
    cycles, exits = _structure(equations)
    supply = [[value] for value in x]
    for move in equations.moves:
        for i, units in () if move.sources else (*move.targets, *move.tallies):
            supply[i].append(dt * units * rate(move))
    solved = {}
    for cycle in cycles:
        taken = {j: [(exit, dt * per_capita(exit.move, j)) for exit in exits[j]] for j in cycle}
        links: dict[int, dict[int, Any]] = {j: {} for j in cycle}
        for j in cycle:
            for exit, share in taken[j]:
                for i, units in exit.within.items():
                    _add(links[j], i, units * share)
                for i, units in exit.surplus.items():
                    supply[i].append(dt * units * rate(exit.move))
        kept = {j: total([1.0, *(exit.lost * share for exit, share in taken[j] if exit.lost)]) for j in cycle}
        solved.update(_eliminate({j: total(supply[j]) for j in cycle}, kept, links))
        for j in cycle:
            for exit, share in taken[j]:
                for i, units in exit.beyond.items():
                    supply[i].append(units * share * solved[j])
    return State(solved[i] if i in solved else total(terms) for i, terms in enumerate(supply))


def _eliminate(supply: dict[int, Any], kept: dict[int, Any], links: dict[int, dict[int, Any]]) -> dict[int, Any]:
    """Solve (kept[j] + Σ links[j]) y[j] = supply[j] + Σ links[i][j] y[i].

    Grassmann, Taksar and Heyman's elimination never subtracts, so at any step the solution is
    non-negative and a closed population keeps its size to rounding.
    """
    rows = []
    while links:
        pivot = min(links, key=lambda j: len(links[j]))
        leaving = links.pop(pivot)
        diagonal = total([kept[pivot], *leaving.values()])
        arriving = {j: column.pop(pivot) for j, column in links.items() if pivot in column}
        rows.append((pivot, diagonal, arriving))
        for i, link in leaving.items():
            supply[i] = supply[i] + link / diagonal * supply[pivot]
        for j, inflow in arriving.items():
            kept[j] = kept[j] + inflow * (kept[pivot] / diagonal)
            for i, link in leaving.items():
                if i != j:
                    _add(links[j], i, inflow * (link / diagonal))
    solved: dict[int, Any] = {}
    for pivot, diagonal, arriving in reversed(rows):
        solved[pivot] = total([supply[pivot], *(link * solved[j] for j, link in arriving.items())]) / diagonal
    return solved


def _add(sums: dict[int, Any], key: int, term: Any) -> None:
    sums[key] = sums[key] + term if key in sums else term


@lru_cache(maxsize=64)
def _structure(equations: Equations) -> tuple[list[list[int]], dict[int, list[_Exit]]]:
    """The flow graph's strongly connected parts, upstream first, and the exits of each compartment."""
    size = len(equations.names)
    cycles = _cycles(size, {(j, i) for move in equations.moves for j, _ in move.sources for i, _ in move.targets})
    part = {i: label for label, cycle in enumerate(cycles) for i in cycle}

    def exit_of(j: int, move: Move, given: float) -> _Exit:
        portion = given / sum(units for _, units in move.sources)
        inside = {i: units * portion for i, units in move.targets if part[i] == part[j]}
        returned = sum(inside.values())
        implicit = given / max(returned, given)
        return _Exit(
            move,
            lost=max(given - returned, 0),
            within={i: units * implicit for i, units in inside.items()},
            beyond={i: units * portion for i, units in (*move.targets, *move.tallies) if i not in inside},
            surplus={i: units * (1 - implicit) for i, units in inside.items() if implicit < 1},
        )

    exits = {j: [exit_of(j, move, given) for move, given in equations.exits[j]] for j in range(size)}
    return cycles, exits


def _cycles(size: int, edges: set[tuple[int, int]]) -> list[list[int]]:
    """Merge each cycle that stops a topological sort. SciPy's graphs would add 0.3 s of imports to a first run."""
    part = list(range(size))
    while True:
        order = TopologicalSorter(dict.fromkeys(part, ()))
        for j, i in sorted(edges):
            if part[i] != part[j]:
                order.add(part[i], part[j])
        try:
            return [[i for i in range(size) if part[i] == label] for label in order.static_order()]
        except CycleError as error:
            cycle = set(error.args[1])
            part = [min(cycle) if label in cycle else label for label in part]
