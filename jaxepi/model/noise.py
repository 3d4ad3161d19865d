"""Wiener processes, and what each one shakes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.expression import Expr, node
from jaxepi.model.factors import cofactor, regroup
from jaxepi.model.flows import Change, Flow
from jaxepi.model.scope import Scope
from jaxepi.model.values import table

NOISE_KINDS = ("environmental", "demographic", "both", "none")


def noise_in_words(kind: str) -> str:
    return {"none": "no", "both": "environmental and demographic"}.get(kind, kind) + " noise"


@dataclass(frozen=True)
class Shake:
    """One term of the diffusion: `amplitude * dW`, applied to a flow or to a compartment."""

    process: int
    change: Change
    amplitude: Expr
    flow: int | None = None
    relative: Expr | None = None  # amplitude / compartment, for noise proportional to its compartment


def read_noise(
    entries: Mapping[str, Any], scope: Scope, states: Mapping[str, Expr], flows: Sequence[Flow]
) -> list[Shake]:
    """The terms of a [noise] table."""
    flow_positions = {flow.name: i for i, flow in enumerate(flows)}
    shakes = []
    for process, (name, entry) in enumerate(entries.items()):
        with located(f"noise {quote(name)}"):
            terms = table(entry, 'S = "0.1 * S"')
            if not terms:
                raise ModelError('it shakes nothing. List a flow or a compartment, as in { S = "0.1 * S" }.')
            require_known("flow or compartment", terms, [*states, *flow_positions])
        for target, source in terms.items():
            with located(f"noise {quote(name)} on {quote(target)}"):
                amplitude = regroup(scope.resolve(source))
            if target in states:
                state = states[target]
                shakes.append(Shake(process, ((state.value, 1.0),), amplitude, None, cofactor(amplitude, state)))
            else:
                i = flow_positions[target]
                shakes.append(Shake(process, flows[i].change, amplitude, i))
    return shakes


def demographic_noise(flows: Sequence[Flow], first_process: int) -> list[Shake]:
    """A process for each flow, with the variance of a Poisson count."""
    return [
        Shake(first_process + i, flow.change, node("sqrt", node("abs", flow.rate)), i)
        for i, flow in enumerate(flows)
        if not flow.derivative  # these come last
    ]
