"""What the names in a user's expression mean.

To *resolve* an expression is to parse it and to put in place of each name what the name stands for. A derived value is
written out in full, so a resolved graph reads only compartments, parameters, inputs and the time.

A *list* is one of the model's lists of strata, such as age or town. An expression *varies over* a list if its value
may differ between that list's labels. It is also *counted over* a list if it is an amount in each stratum, as a flow
and a start are: with three ages, the flow "-> S: 5" brings five people into each, and its `sum()` is 15.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from types import MappingProxyType
from typing import NamedTuple

from jaxepi.errors import ModelError, located, quote, require_known, suggest
from jaxepi.model.checks import finite_number
from jaxepi.model.expressions.evaluate import COMPARISONS
from jaxepi.model.expressions.functions import ARGUMENT_COUNTS, elementwise, expand_call
from jaxepi.model.expressions.graph import TIME, ZERO, Expr, find, fold, node, number, substitute
from jaxepi.model.expressions.parser import is_name, parse, start_key
from jaxepi.model.strata.lists import Strata, position_key
from jaxepi.model.strata.matrices import matrix_vector_product
from jaxepi.model.times import dates_to_times
from jaxepi.tables.dates import Calendar

ListNames = frozenset[str]
ExtraFunctions = Mapping[str, Callable[..., Expr]]

# The operations of a list's name and of a quoted label, which have a meaning only when one is compared with the other.
_LABEL_OPS = ("list", "text")
# What a user may write in an outcome, and the function over time that was probably meant.
_FUNCTIONS_OVER_TIME = {
    "max": "peak",
    "min": "trough",
    "argmax": "peak_time",
    "argmin": "trough_time",
    "cumsum": "total",
}


class Definition(NamedTuple):
    """A name's expression as the user wrote it, and where a message should say that it stands."""

    place: str
    source: object


@dataclass
class Scope:
    """The names that a model's expressions may use.

    Attributes:
        symbols: What each name stands for. `t` and `pi` are added.
        strata: The model's lists of strata.
        calendar: What turns a date into a time, if the model has a start date.
        over: The lists that each parameter and input varies over.
        counted_over: The lists over which a name counts in a `sum()`, even where one number serves all their strata.
        sums: The lists that each `sum()` resolved so far has added over.
    """

    symbols: dict[str, Expr]
    strata: Strata = field(default_factory=Strata)
    calendar: Calendar | None = None
    over: Mapping[str, ListNames] = field(default_factory=dict)
    counted_over: dict[str, ListNames] = field(default_factory=dict)
    sums: list[ListNames] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.symbols = {"t": TIME, "pi": number(math.pi), **self.symbols}

    def with_symbols(self, symbols: Mapping[str, Expr]) -> Scope:
        """Return a scope with further names, which hide any of the same spelling."""
        return replace(self, symbols={**self.symbols, **symbols}, sums=[])

    def define(self, definitions: Mapping[str, Definition]) -> None:
        """Add names whose expressions may use each other, in any order but not in a cycle."""
        dependencies = {}
        for name, (place, source) in definitions.items():
            with located(place):
                used = _names_in(self._parse(source))
            dependencies[name] = [leaf.value for leaf in used if leaf.value in definitions]
        try:
            order = list(TopologicalSorter(dependencies).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise ModelError(
                f"{definitions[cycle[0]].place}: it depends on itself, in the cycle {' -> '.join(cycle)}. "
                "Write one of these without the others."
            ) from None
        self.symbols.update(dict.fromkeys(order, ZERO))  # so that a misspelling is offered a later name too
        for name in order:
            place, source = definitions[name]
            with located(place):
                self.symbols[name] = self.resolve(source, max_rank=2)
            self.counted_over.setdefault(name, self._lists_counted_over(self._parse(source)))

    def resolve(self, source: object, *, max_rank: int = 1, functions: ExtraFunctions = MappingProxyType({})) -> Expr:
        """Return the graph of a user's number or text.

        Args:
            source: The number or the text.
            max_rank: 0 to allow only one number, 1 to allow a vector over the strata too, and 2 to allow a matrix.
            functions: Further functions that it may call, such as `total` in an outcome.
        """

        def resolve_node(parsed: Expr, args: list[Expr]) -> Expr:
            if parsed.op in ("number", "text"):
                return parsed
            if parsed.op == "name":
                return self._resolve_name(parsed.value, source)
            if _is_sum(parsed) and args[0].op not in _LABEL_OPS:
                return self._resolve_sum(parsed, args[0])
            if any(arg.op in _LABEL_OPS for arg in args):
                return self._resolve_label_comparison(parsed.op, args)
            if parsed.op == "call":
                return self._resolve_call(parsed.value, args, functions, source)
            return self._resolve_operator(parsed.op, args)

        expr = fold(self._parse(source), resolve_node)
        if expr.op in _LABEL_OPS:
            raise self._misplaced_label_error(expr)
        if expr.rank > max_rank:
            if expr.rank == 2:
                raise ModelError(f'{quote(source)} is a matrix. Apply it to a vector, as in "contacts @ I".')
            raise ModelError(f"{quote(source)} has a value for each stratum, where one number is needed. Use sum().")
        return expr

    def resolve_fixed(
        self, source: object, *, max_rank: int = 1, timed: bool = False, inputs: bool = False, hint: str = ""
    ) -> Expr:
        """Return the graph of an expression that is known before a run. It reads parameters as before any event.

        Args:
            source: The number or the text.
            max_rank: As in `resolve`.
            timed: Whether it may read `t` too, and the inputs at that time.
            inputs: Whether it may read the inputs as they are when the run starts.
            hint: A sentence to add to the error if it reads anything else.
        """
        expr = self.resolve(source, max_rank=max_rank)
        expr = at_start(expr) if inputs else before_events(expr)
        allowed = {"parameter", "time", "input"} if timed else {"parameter"}
        if not expr.reads <= allowed:
            in_words = "numbers and parameters, and t" if timed else "numbers and parameters"
            raise ModelError(
                f"{quote(source)} changes during a run. Use only {in_words} here, "
                f"also in any derived value that it names. {hint}".strip()
            )
        return expr

    def lists_of(self, root: Expr) -> ListNames:
        """Return the lists that a resolved expression varies over."""

        def combine(expr: Expr, args: list[ListNames]) -> ListNames:
            if not expr.rank:
                return frozenset()
            if expr.op in ("parameter", "event_parameter", "input"):
                return self.over[expr.value]
            if expr.op == "take":
                return expr.value.over
            if expr.op in ("state", "delay", "flow", "moved"):
                return frozenset(self.strata.lists)
            return frozenset().union(*args)

        return fold(root, combine)

    def positions_in(self, list_name: str) -> Expr:
        """Return the vector of each stratum's position in one list."""
        return node("parameter", value=position_key(list_name), rank=1)

    def total_by(self, name: str, kept: Collection[str]) -> Expr:
        """Return what a name adds up to over the other lists, as an array over the `kept` ones."""
        expr = self.symbols[name]
        return self.strata.total_by(expr, self.lists_of(expr), self.counted_over.get(name, ()), kept)

    def _parse(self, source: object) -> Expr:
        if isinstance(source, str):
            return parse(dates_to_times(source, self.calendar))
        return number(finite_number(source))

    def _resolve_name(self, name: str, source: object) -> Expr:
        if name in self.symbols:
            is_initial_value = name.endswith(start_key(""))
            return at_start(self.symbols[name]) if is_initial_value else self.symbols[name]
        if name in self.strata.lists:
            return node("list", value=name)
        known = [symbol for symbol in self.symbols if is_name(symbol) and symbol != "pi"]
        raise self._unknown_error("name", name, known, source)

    def _resolve_call(self, name: str, args: list[Expr], functions: ExtraFunctions, source: object) -> Expr:
        if len(args) == 1 and _FUNCTIONS_OVER_TIME.get(name) in functions:
            raise ModelError(f"for that over time, write {_FUNCTIONS_OVER_TIME[name]}() in place of {name}().")
        if name not in ARGUMENT_COUNTS and name not in functions:
            raise self._unknown_error("function", name, [*functions, *ARGUMENT_COUNTS], source)
        expected = ARGUMENT_COUNTS.get(name, 1)
        most = len(inspect.signature(functions[name]).parameters) if name in functions else expected
        may_have_more = name in ("min", "max") or len(args) <= most
        if len(args) < expected or (len(args) > expected and not may_have_more):
            raise ModelError(f"{name}() takes {expected} argument(s) but has {len(args)} in {quote(source)}.")
        if name in functions:
            return functions[name](*args)
        return expand_call(name, args)

    def _resolve_operator(self, op: str, args: list[Expr]) -> Expr:
        matrix_lists = [self.lists_of(arg) for arg in args if arg.rank == 2]  # each has one member, which min() picks
        if len(set(matrix_lists)) > 1:
            raise ModelError(f'"{op}" joins a matrix over {min(matrix_lists[0])} and one over {min(matrix_lists[-1])}.')
        if op != "@":
            return elementwise(op, *args)
        matrix, vector = args
        if matrix.rank != 2 or vector.rank != 1:
            raise ModelError('"@" needs a matrix on its left and a vector over the strata on its right.')
        over = matrix_lists[0] | self.lists_of(vector)
        return matrix_vector_product(matrix, vector, self.strata, min(matrix_lists[0]), over)

    def _resolve_sum(self, call: Expr, summand: Expr) -> Expr:
        """Return the graph of `sum(X)` or `sum(X, age)`, given the parsed `call` and its resolved first argument."""
        parsed_summand, *parsed_lists = call.args
        if summand.rank == 2:
            raise ModelError('sum() adds a vector over the strata, not a matrix. Apply "@" first.')
        if any(arg.op != "name" for arg in parsed_lists):
            raise ModelError("sum() takes one value, and then the lists of strata to add over, as in sum(I, age).")
        requested = self.strata.checked_names([arg.value for arg in parsed_lists]) or self.strata.lists
        varies_over = self.lists_of(summand)
        summed = (varies_over | self._lists_counted_over(parsed_summand)) & set(requested)
        self.sums.append(summed)
        if not summed:
            return summand
        kept = varies_over - summed
        return self.strata.broadcast(self.strata.total_by(summand, varies_over, summed, kept), kept)

    def _lists_counted_over(self, parsed: Expr) -> ListNames:
        """Return the lists over which an expression that is not yet resolved counts in a `sum()`."""

        def combine(expr: Expr, args: list[ListNames]) -> ListNames:
            if expr.op == "name":
                return self.counted_over.get(expr.value, frozenset())
            if _is_sum(expr):
                summed = {arg.value for arg in expr.args[1:]}
                return args[0] - summed if summed else frozenset()
            if expr.op == "call" and expr.value not in ARGUMENT_COUNTS:  # one of the extra functions, such as peak()
                return frozenset()
            return frozenset().union(*args)

        return fold(parsed, combine)

    def _resolve_label_comparison(self, op: str, args: list[Expr]) -> Expr:
        """Return the graph of a comparison such as `age >= '65+'`, which compares positions in the list."""
        list_names = [arg.value for arg in args if arg.op == "list"]
        has_label = any(arg.op in ("text", "number") for arg in args)
        if op not in COMPARISONS or len(list_names) != 1 or not has_label:
            raise self._misplaced_label_error(next(arg for arg in args if arg.op in _LABEL_OPS))
        list_name = list_names[0]
        labels = self.strata.lists[list_name]

        def position(arg: Expr) -> Expr:
            if arg.op == "list":
                return self.positions_in(list_name)
            label = arg.value if arg.op == "text" else f"{arg.value:.15g}"
            require_known(f"label of {list_name}", [label], labels)
            return number(labels.index(label))

        return node(op, *map(position, args))

    def _unknown_error(self, kind: str, name: str, known: list[str], source: object) -> ModelError:
        advice = 'Is a "*" missing after it?' if name in self.symbols else suggest(name, known)
        return ModelError(f"unknown {kind} {quote(name)} in {quote(source)}. {advice}")

    def _misplaced_label_error(self, expr: Expr) -> ModelError:
        """Return the error for a list's name or a quoted label that is not in a comparison with the other."""
        lists = self.strata.lists or {"age": ["65+"]}
        example = expr.value if expr.value in lists else next(iter(lists))
        kind = "list of strata" if expr.op == "list" else "label"
        comparison = f"{example} == '{lists[example][-1]}'"
        message = f"{quote(expr.value)} is a {kind}. It can only be compared, as in {comparison}."
        if example in self.symbols:
            message += f" Here {quote(example)} is the model's own value."
        return ModelError(message)


def _is_sum(parsed: Expr) -> bool:
    return parsed.op == "call" and parsed.value == "sum"


def _names_in(parsed: Expr) -> list[Expr]:
    """Return the "name" nodes of an expression, without the lists in a `sum()`, which no name of the model hides."""
    names_lists = any(_is_sum(call) and len(call.args) > 1 for call in find("call", [parsed]))
    if not names_lists:  # the usual case, and much quicker for a long expression
        return find("name", [parsed])

    def combine(expr: Expr, args: list[dict[Expr, None]]) -> dict[Expr, None]:
        if expr.op == "name":
            return {expr: None}
        used = args[:1] if _is_sum(expr) else args
        return {name: None for names in used for name in names}

    return list(fold(parsed, combine))


def at_start(expr: Expr) -> Expr:
    """Return `expr` with its inputs read when the run starts, and its parameters as they are before any event."""
    first_values = {}
    for leaf in find("input", [expr]):
        if leaf.args[0] is TIME:
            first_values[leaf] = node("parameter", value=start_key(leaf.value), rank=leaf.rank)
    return before_events(substitute(expr, first_values))


def before_events(expr: Expr) -> Expr:
    """Return `expr` with each parameter that events set held at its first value."""
    leaves = find("event_parameter", [expr])
    return substitute(expr, {leaf: node("parameter", value=leaf.value, rank=leaf.rank) for leaf in leaves})
