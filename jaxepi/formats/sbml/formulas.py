"""Seeing through assignment rules: what a formula is at the start, and when it switches."""

from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter

from jaxepi.errors import ModelError
from jaxepi.formats.sbml.mathml import folded
from jaxepi.model.expression import ONE, TIME, ZERO, Expr, find, fold, node, number, with_args

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_INVERSE = {"+": "-", "-": "+", "*": "/", "/": "*"}
_STEPWISE = {*_MIRRORED, "floor", "and", "or", "not"}
_JUST_AFTER_ZERO = number(1e-30)
_JUST_OVER_ONE = number(1 + 2e-6)  # more than the rounding of a time in float32


class Formulas:
    """`definitions` gives the value, at every time, of each "name" leaf."""

    def __init__(self, definitions: Mapping[str, Expr]) -> None:
        needs = {name: [leaf.value for leaf in find("name", [expr])] for name, expr in definitions.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = " -> ".join(error.args[1][::-1])
            raise ModelError(f"rules: they depend on each other, in the cycle {cycle}. Remove one.") from None
        self._unfolded: dict[Expr, Expr] = {}
        for name in order:
            expr = self.unfold(definitions[name])
            self._unfolded[node("name", value=name)] = node("parameter", value=name) if expr.is_constant else expr

    def unfold(self, expr: Expr) -> Expr:
        """`expr` with every definition that varies written in."""
        return fold(expr, with_args, self._unfolded)

    def at_start(self, expr: Expr) -> Expr:
        def first(part: Expr, args: list[Expr]) -> Expr:
            return node("parameter", value=f"initial({part.value})") if part.op == "state" else with_args(part, args)

        return folded(fold(self.unfold(expr), first, {TIME: ZERO}))

    def with_plain_switches(self, expr: Expr) -> Expr:
        """`expr` with comparisons such as `t - start > 7` as `t > 7 + start`, at which the engine cuts its step."""

        def rewrite(part: Expr, args: list[Expr]) -> Expr:
            solved = part.op in _MIRRORED and _solve(part.op, self.unfold(args[0]), self.unfold(args[1]), _comparison)
            return solved or with_args(part, args)

        return fold(expr, rewrite)

    def trigger(self, expr: Expr) -> Expr:
        """An event's trigger, as a condition that the engine sees turn true at the same times."""

        def rewrite(part: Expr, args: list[Expr]) -> Expr:
            if part.op in _MIRRORED and (solved := _solve(part.op, args[0], args[1], _watched_comparison)):
                return solved
            if part.op in ("==", "!=") and any(map(_glides_with_time, args)):
                raise ModelError(
                    "a trigger that tests a function of time for equality is not supported, as a step would "
                    "pass over that instant. Compare with >= instead."
                )
            return with_args(part, args)

        return fold(self.unfold(expr), rewrite)


def _solve(op: str, left: Expr, right: Expr, compare: Callable[[str, Expr], Expr]) -> Expr | None:
    """`left op right` as `compare(op, moment)`, if one side is constant and the other is linear in one `t`."""
    if left.is_constant:
        op, left, right = _MIRRORED[op], right, left
    if not right.is_constant or "state" in left.reads or "time" not in left.reads:
        return None
    side, moment, slope = left, right, ONE
    while side is not TIME:
        fixed = [arg for arg in side.args if arg.is_constant]
        if side.op == "negate":
            side = node("-", ZERO, side.args[0])
        elif side.op not in _INVERSE or not fixed or (side.op == "/" and side.args[0].is_constant):
            return None
        elif side.op == "-" and side.args[0].is_constant:
            side, moment, slope = side.args[1], node("-", fixed[0], moment), node("negate", slope)
        else:
            moment = node(_INVERSE[side.op], moment, fixed[0])
            slope = node("*", slope, fixed[0]) if side.op in ("*", "/") else slope
            side = side.args[side.args[0].is_constant]
    moment, slope = folded(moment), folded(slope)
    rising, falling, level = compare(op, moment), compare(_MIRRORED[op], moment), node(op, left, right)
    if slope.op == "number":
        return rising if slope.value > 0 else falling if slope.value < 0 else level
    return node("where", node(">", slope, ZERO), rising, node("where", node("<", slope, ZERO), falling, level))


def _comparison(op: str, moment: Expr) -> Expr:
    return node(op, TIME, moment)


def _watched_comparison(op: str, moment: Expr) -> Expr:
    """The engine looks at a condition just after each time, so what holds only at an instant must last longer."""
    if op == "!=":
        return node("not", _watched_comparison("==", moment))
    if op == "==":
        end = _watched_comparison("<=", node("*", moment, _JUST_OVER_ONE))
        return node("and", _comparison(">=", moment), end)
    if op in (">", "<="):
        moment = folded(node("where", node("==", moment, ZERO), _JUST_AFTER_ZERO, moment))
    return _comparison(op, moment)


def _glides_with_time(expr: Expr) -> bool:
    return fold(expr, lambda part, args: part is TIME or (part.op not in _STEPWISE and any(args)))
