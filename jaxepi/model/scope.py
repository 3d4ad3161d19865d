"""What the names and functions in a user's expression mean."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any

from jaxepi.errors import ModelError, located, quote, suggest
from jaxepi.model.expression import ONE, TIME, ZERO, Expr, find, fold, node, number, substitute
from jaxepi.model.parser import is_name, parse, start_key
from jaxepi.model.values import finite_number

Function = Callable[..., Expr]

_ARITY = {
    **dict.fromkeys(["exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "sum"], 1),
    **dict.fromkeys(["min", "max", "mod", "delay"], 2),
    **dict.fromkeys(["where", "clip", "ramp"], 3),
}
_OVER_TIME = {"max": "peak", "min": "trough", "argmax": "peak_time", "argmin": "trough_time", "cumsum": "total"}


class Scope:
    """A model's names. Resolving writes derived values in, so that only `SOURCES` remain."""

    def __init__(self, symbols: Mapping[str, Expr], strata: int = 0, in_each_stratum: Iterable[str] = ()) -> None:
        """The names `in_each_stratum` count once for each in a sum(), even where one number serves them all."""
        self.symbols = {"t": TIME, "pi": number(math.pi), **symbols}
        self.strata, self.in_each_stratum = strata, set(in_each_stratum)

    def with_symbols(self, symbols: Mapping[str, Expr]) -> "Scope":
        return Scope({**self.symbols, **symbols}, self.strata, self.in_each_stratum)

    def define(self, definitions: Mapping[str, tuple[str, Any]]) -> None:
        """Add names that may use each other in any order. Each maps to its place in the file and its text."""
        needs = {}
        for name, (place, source) in definitions.items():
            with located(place):
                used = find("name", [_parsed(source)])
            needs[name] = [leaf.value for leaf in used if leaf.value in definitions]
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise ModelError(
                f"{definitions[cycle[0]][0]}: it depends on itself, in the cycle {' -> '.join(cycle)}. "
                "Write one of these without the others."
            ) from None
        self.symbols.update(dict.fromkeys(order, ZERO))  # so that a misspelling finds a later name
        for name in order:
            place, source = definitions[name]
            with located(place):
                self.symbols[name] = self.resolve(source, max_rank=2)
            if self._is_in_each_stratum(_parsed(source)):
                self.in_each_stratum.add(name)

    def resolve(self, source: Any, *, max_rank: int = 1, functions: Mapping[str, Function] = {}) -> Expr:
        """The meaning of a number or a text. `functions` adds calls of one argument."""

        def combine(expr: Expr, args: list[Expr]) -> Expr:
            if expr.op == "number":
                return expr
            if expr.op == "name":
                if expr.value not in self.symbols:
                    raise unknown("name", expr.value, [n for n in self.symbols if is_name(n) and n != "pi"])
                found = self.symbols[expr.value]
                return before_events(found) if expr.value.endswith(start_key("")) else found
            if expr.op != "call":
                return _operation(expr.op, *args)
            name = expr.value
            if len(args) == 1 and _OVER_TIME.get(name) in functions:
                raise ModelError(f"for that over time, write {_OVER_TIME[name]}() in place of {name}().")
            if name not in _ARITY and name not in functions:
                raise unknown("function", name, [*functions, *_ARITY])
            arity = _ARITY.get(name, 1)
            if len(args) != arity and not (name in ("min", "max") and len(args) > arity):
                raise ModelError(f"{name}() takes {arity} argument(s) but has {len(args)} in {quote(source)}.")
            if name == "sum" and self.strata and not args[0].rank and self._is_in_each_stratum(expr.args[0]):
                return node("*", number(self.strata), args[0])
            return functions[name](*args) if name in functions else _call(name, args)

        def unknown(kind: str, name: str, known: list[str]) -> ModelError:
            advice = 'Is a "*" missing after it?' if name in self.symbols else suggest(name, known)
            return ModelError(f"unknown {kind} {quote(name)} in {quote(source)}. {advice}")

        expr = fold(_parsed(source), combine)
        if expr.rank > max_rank:
            raise ModelError(
                f'{quote(source)} is a matrix. Apply it to a vector, as in "contacts @ I".'
                if expr.rank == 2
                else f"{quote(source)} has a value for each stratum, where one number is needed. Use sum()."
            )
        return expr

    def _is_in_each_stratum(self, parsed: Expr) -> bool:
        def combine(expr: Expr, args: list[bool]) -> bool:
            if expr.op == "name":
                return expr.value in self.in_each_stratum
            return any(args) and (expr.op != "call" or (expr.value in _ARITY and expr.value != "sum"))

        return fold(parsed, combine)

    def resolve_fixed(self, source: Any, *, max_rank: int = 1, timed: bool = False, hint: str = "") -> Expr:
        """An expression of the parameters as they are before any event, and of `t` if `timed`."""
        expr = before_events(self.resolve(source, max_rank=max_rank))
        if not expr.reads <= ({"parameter", "time", "input"} if timed else {"parameter"}):
            raise ModelError(
                f"{quote(source)} changes during a run. Use only numbers and parameters"
                f"{', and t' if timed else ''} here, also in any derived value that it names. {hint}".strip()
            )
        return expr


def before_events(expr: Expr) -> Expr:
    """`expr` with each parameter that events set held at its first value."""
    levers = find("lever", [expr])
    return substitute(expr, {lever: node("parameter", value=lever.value, rank=lever.rank) for lever in levers})


def _parsed(source: Any) -> Expr:
    return parse(source) if isinstance(source, str) else number(finite_number(source))


def _operation(op: str, *args: Expr) -> Expr:
    ranks = [arg.rank for arg in args]
    if op == "@":
        if ranks != [2, 1]:
            raise ModelError('"@" needs a matrix on its left and a vector over the strata on its right.')
        return node(op, *args, rank=1)
    if {1, 2} <= set(ranks):
        raise ModelError(
            f'"{op}" joins a matrix and a vector. For their product write "@", with brackets: "S * (contacts @ I)".'
        )
    return node(op, *args)


def _call(name: str, args: list[Expr]) -> Expr:
    match name, args:
        case (("min" | "max"), _):
            return reduce(lambda a, b: _operation(name, a, b), args)
        case "clip", [x, low, high]:
            return _operation("min", _operation("max", x, low), high)
        case "ramp", [x, low, high]:
            share = _operation("/", _operation("-", x, low), _operation("-", high, low))
            return _call("clip", [share, ZERO, ONE])
        case "mod", [x, period]:
            return _operation("-", x, _operation("*", period, _operation("floor", _operation("/", x, period))))
        case "sum", [x]:
            if x.rank == 2:
                raise ModelError('sum() adds a vector over the strata, not a matrix. Apply "@" first.')
            return node("sum", x, rank=0) if x.rank else x
        case "delay", [x, lag]:
            return _delayed(x, lag)
    return _operation(name, *args)


def _delayed(expr: Expr, lag: Expr) -> Expr:
    if not lag.is_constant or lag.rank:
        raise ModelError("the lag in delay() must be one number, or made of parameters that no event sets.")
    if expr.reads & {"delay", "lever"}:
        raise ModelError(
            "delay() cannot look back at another delay(), or at a parameter that an event sets. "
            "Delay the compartments one by one, as in delay(S, tau) * delay(I, tau)."
        )
    earlier = {x: node("delay", lag, value=x.value, rank=x.rank) for x in find("state", [expr])}
    return substitute(expr, {**earlier, TIME: node("-", TIME, lag)})
