"""What a model's [disease] table and the shape of its flows say about the infection."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from jaxepi.analysis.linear import blocks
from jaxepi.dynamics import Equations
from jaxepi.errors import ModelError, quote
from jaxepi.model import Model
from jaxepi.model.evaluate import apply
from jaxepi.model.expression import ZERO, Expr, fold, node, substitute, walk
from jaxepi.model.flows import Change, Flow

_NOBODY = 1e-100  # makes empty compartments share alike


@dataclass(frozen=True)
class Infection:
    """Compartments and flows go by their positions."""

    infected: tuple[int, ...]
    new_infections: tuple[int, ...]
    origins: tuple[tuple[int, ...], ...]  # for each infected compartment, where its people were before infection

    @classmethod
    def of(cls, model: Model) -> Infection:
        if not (disease := model.disease):
            raise ModelError(
                f"{model.place}: analysis needs a [disease] table, which lists the infected compartments and the "
                'flows that infect, as in infected = ["E", "I"] and new_infections = ["infection"].'
            )
        flows = model.declared.flows
        infected = tuple(i for i, name in enumerate(model.declared.states) if name in disease["infected"])
        new = tuple(k for k, flow in enumerate(flows) if flow.name in disease["new_infections"])
        for k in new:
            if not set(_targets(flows[k])) & set(infected):
                raise ModelError(
                    f"{model.place}, [disease]: the new infections of {quote(flows[k].name)} enter no infected "
                    "compartment. List every stage of the infection under infected, also the latent ones."
                )
        return cls(infected, new, _origins(flows, infected, len(model.declared.states)))

    def cured(self, x: Sequence[Any]) -> list[Any]:
        """The compartments `x` with the infected put back where they came from, in proportion to who is there."""
        cured = list(x)
        for i, origins in zip(self.infected, self.origins):
            cured[i] = 0 * x[i]
            for j in origins:
                cured[j] = cured[j] + x[i] * ((x[j] + _NOBODY) / sum(x[k] + _NOBODY for k in origins))
        return cured

    def seeded(self, x: Sequence[Any], share: float) -> list[Any]:
        """The compartments `x` with a share of those who can be infected spread over all stages and strains."""
        seeded = list(x)
        for i, origins in zip(self.infected, self.origins):
            for j in origins:
                moved = share * x[j] / sum(j in others for others in self.origins)
                seeded[i], seeded[j] = seeded[i] + moved, seeded[j] - moved
        return seeded

    def entered(self, flows: Sequence[Flow]) -> list[int]:
        """The infected compartments that new infections enter."""
        return [i for i in self.infected if any(i in _targets(flows[k]) for k in self.new_infections)]

    def strains(self, flows: Sequence[Flow]) -> list[list[int]]:
        """The groups of infected compartments that reproduce by themselves, whatever the parameters."""
        feeds = np.zeros((2, max(self.infected) + 1, max(self.infected) + 1), bool)  # (new or not, to, from)
        for k, flow in enumerate(flows):
            for j in compartments_read([flow.rate]) & set(self.infected):
                if not _vanishes(flow.rate, set(self.infected) - {j}):
                    touched = [i for i, _ in flow.change if i in self.infected]
                    feeds[int(k in self.new_infections), touched, j] = True
        groups = [group.tolist() for group in blocks(feeds.any(0)) if feeds[1][np.ix_(group, group)].any()]
        return groups or [list(self.infected)]

    def without_imports(self, equations: Equations) -> tuple[Equations, list[str]]:
        """The equations less whatever changes empty infected compartments, and the names of what was cut."""
        cut: list[str] = []

        def strip(name: str, change: Change, expr: Expr) -> Expr:
            if not any(i in self.infected for i, _ in change) or _vanishes(expr, self.infected):
                return expr
            cut.append(name)
            emptied = {x: node("*", ZERO, x) for x in _occupants([expr]) if x.value in self.infected}
            return node("-", expr, substitute(expr, emptied)) if emptied else ZERO

        flows = tuple(replace(f, rate=strip(quote(f.name), f.change, f.rate)) for f in equations.flows)
        shakes = tuple(replace(s, amplitude=strip("noise", s.change, s.amplitude)) for s in equations.shakes)
        return replace(equations, flows=flows, shakes=shakes) if cut else equations, list(dict.fromkeys(cut))


def compartments_read(expressions: Sequence[Expr]) -> set[int]:
    return {expr.value for expr in _occupants(expressions)}


def _occupants(expressions: Sequence[Expr]) -> list[Expr]:
    return [expr for expr in walk(expressions) if expr.op in ("state", "delay")]


def _targets(flow: Flow) -> list[int]:
    return [i for i, units in flow.change if units > 0]


def _origins(flows: Sequence[Flow], infected: Sequence[int], size: int) -> tuple[tuple[int, ...], ...]:
    leads = np.zeros((size, size), bool)
    for flow in flows:
        sources = [i for i, units in flow.change if units < 0]
        leads[np.ix_(sources, [i for i in _targets(flow) if i in infected])] = True
    upstream = (breadth_first_order(leads.T, i, return_predecessors=False).tolist() for i in infected)
    return tuple(tuple(sorted(set(found) - set(infected))) for found in upstream)


def _vanishes(expr: Expr, empty: Collection[int]) -> bool:
    """Whether `expr` is zero whenever these compartments are, whatever the others and the parameters."""

    def value(part: Expr, args: list[float | None]) -> float | None:
        match part.op, args:
            case (("state" | "delay"), _):
                return 0.0 if part.value in empty else None
            case (("*" | "scale" | "@" | "min" | "and" | "sum"), _) if 0 in args:
                return 0.0
            case (("/" | "^"), [0, _]) | ("where", [_, 0, 0]):
                return 0.0
        unknown = None in args or part.op in part.reads or part.op in ("sum", "@")
        with np.errstate(all="ignore"):
            return None if unknown else float(apply(np, part, args))

    return fold(expr, value) == 0
