"""The parts of an expression that jump or bend at times which are known before they come."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from jaxepi.model.evaluate import COMPARISONS
from jaxepi.model.expression import TIME, Expr, find, fold, node, walk

JUMPS = {*COMPARISONS, "not", "floor"}
_BENDS = {"abs", "min", "max"}


class Switch(NamedTuple):
    """It acts when `gap` changes its sign or, under floor(), passes a whole number."""

    expr: Expr
    gap: Expr
    at: Expr | None  # that time, if it is a plain constant

    @property
    def jumps(self) -> bool:
        return self.expr.op in JUMPS


def switches_in(roots: Iterable[Expr], moving: Collection[int]) -> tuple[Switch, ...]:
    """Each after those inside it. Only the compartments in `moving` change between events."""
    gliding: dict[Expr, bool] = {}
    found = []
    for expr in walk(roots):
        if expr.op in JUMPS | _BENDS and any(glides(arg, gliding) for arg in expr.args) and foreseen(expr, moving):
            other = expr.args[-1 if expr.args[0] is TIME else 0]
            plain = len(expr.args) == 2 and TIME in expr.args and other.is_constant and not other.rank
            found.append(
                Switch(expr, node("-", *expr.args) if expr.args[1:] else expr.args[0], other if plain else None)
            )
    return tuple(found)


def glides(expr: Expr, known: dict[Expr, bool] | None = None) -> bool:
    """Whether it changes with time between its jumps."""
    return fold(expr, lambda part, args: part is TIME or (part.op not in JUMPS and any(args)), known)


def foreseen(expr: Expr, moving: Collection[int]) -> bool:
    return "delay" not in expr.reads and not any(state.value in moving for state in find("state", [expr]))


def changes_unforeseen(expr: Expr, switches: Iterable[Switch]) -> bool:
    """Whether time changes it anywhere but at the jumps of `switches`."""
    held = {switch.expr: False for switch in switches if switch.jumps}
    return fold(expr, lambda part, args: part is TIME or any(args), held)
