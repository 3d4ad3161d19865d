"""Which results of a jaxpr differ from lane to lane, worked out before any instruction is written.

A large array that passes through a loop or a branch needs its memory first, and so its number of lanes. When the lanes
hold tangents, the values themselves must keep a single lane, or every test on them would differ by lane too.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

from jax.extend.core import Literal

from jaxepi.aliases import JaxprNode

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

Lanes = tuple[int, ...]  # for each of some arrays, the most lanes that it may have

_WITH_ONE_LANE = ("unvmap_any", "from_lanes")  # primitives whose results are the same in all lanes


@lru_cache(maxsize=1024)
def result_lanes(closed: ClosedJaxpr, arguments: Lanes) -> Lanes:
    """Return the lanes of a jaxpr's results, given those of its arguments."""
    jaxpr = getattr(closed, "jaxpr", closed)
    lanes = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variables: Sequence[JaxprNode]) -> Lanes:
        return tuple(1 if isinstance(var, Literal) else lanes.get(var, 1) for var in variables)

    for equation in jaxpr.eqns:
        lanes.update(zip(equation.outvars, _equation_lanes(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def carried_lanes(body: ClosedJaxpr, constants: Lanes, initial: Lanes, rows: Lanes = ()) -> Lanes:
    """Return the lanes that a loop's carried arrays come to have. Its `body` takes the three groups in this order."""
    while True:
        updated = tuple(map(max, initial, result_lanes(body, (*constants, *initial, *rows))))
        if updated == initial:
            return initial
        initial = updated


def branch_lanes(branches: Sequence[ClosedJaxpr], index: int, operands: Lanes) -> Lanes:
    """Return the lanes of the results of a `lax.cond`, whose `index` has so many."""
    return tuple(max(index, *own) for own in zip(*(result_lanes(branch, operands) for branch in branches)))


def scan_counts(params: dict[str, JaxprNode]) -> tuple[int, int] | None:
    """Return how many of a scan's operands are constants and how many are carried, or None if that is not known.

    From JAX 0.12, two trees of a private class tell the operands apart. Earlier versions give counts.
    """
    if "num_consts" in params and "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    if "ft_in" not in params or "ft_out" not in params:
        return None
    (constants, carried, inputs), (_, outputs) = params["ft_in"].unpack(), params["ft_out"].unpack()
    arguments_match = len(constants) + len(carried) + len(inputs) == len(params["jaxpr"].in_avals)
    results_match = len(carried) + len(outputs) == len(params["jaxpr"].out_avals)
    return (len(constants), len(carried)) if arguments_match and results_match else None


def _equation_lanes(equation: JaxprNode, operands: Lanes) -> Lanes:
    name, params = equation.primitive.name, equation.params
    if name in _WITH_ONE_LANE:
        return (1,)
    if name == "to_lanes":
        return (equation.invars[0].aval.shape[-1],)
    if name == "optimization_barrier":
        return operands
    if name == "cond":
        return branch_lanes(params["branches"], operands[0], operands[1:])
    if name == "while":
        first_constant = params["cond_nconsts"]
        first_carried = first_constant + params["body_nconsts"]
        carried = carried_lanes(params["body_jaxpr"], operands[first_constant:first_carried], operands[first_carried:])
        (condition,) = result_lanes(params["cond_jaxpr"], (*operands[:first_constant], *carried))
        return tuple(max(own, condition) for own in carried)
    counts = scan_counts(params) if name == "scan" else None
    if counts:
        constants, rows = operands[: counts[0]], operands[sum(counts) :]
        carried = carried_lanes(params["jaxpr"], constants, operands[counts[0] : sum(counts)], rows)
        return (*carried, *result_lanes(params["jaxpr"], (*constants, *carried, *rows))[counts[1] :])
    called = params.get("jaxpr", params.get("call_jaxpr"))
    if called is not None and name != "scan":
        return result_lanes(called, operands)
    return (max(operands, default=1),) * len(equation.outvars)
