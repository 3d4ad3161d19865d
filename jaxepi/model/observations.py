"""The [observations] and [priors] tables of a model.

An observation gives a column of the data its distribution, as in cases = "poisson(rho * total(onset))". There,
`total(flow)` is the amount that the flow has moved since the row before, and `total(flow, 7)` would be the amount in
the last 7 units of time. `data(tested)` is the number in another column of the same row.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ModelError, located, quote
from jaxepi.model.distributions import FAMILY_BY_KEY, Family, split_call
from jaxepi.model.expressions.evaluate import from_parameters
from jaxepi.model.expressions.functions import elementwise
from jaxepi.model.expressions.graph import Expr, find, node, number
from jaxepi.model.expressions.scope import Scope
from jaxepi.model.flows import Flow

SINCE_THE_ROW_BEFORE = 0.0  # as the length of an interval
WITHIN_THE_DATA = "data__rows"  # the input that is 1 up to the last row of the data, and 0 after it

_DATA_CALL = re.compile(r"""(?<![\w.])data\(\s*(?:(\w+)|'([^']+)'|"([^"]+)")\s*\)""")


class Total(NamedTuple):
    """The amount that a flow has moved in an interval that ends now."""

    flow: str
    length: float


class Observable(NamedTuple):
    """The distribution of one column of the data."""

    family: str  # a key of FAMILY_BY_KEY
    arguments: tuple[Expr, ...]  # in these, a leaf "moved" holds a `Total`
    over: frozenset[str]  # the lists of strata by which it differs
    columns: tuple[str, ...] = ()  # those that it reads with data()

    @property
    def distribution(self) -> Family:
        """The record of its family."""
        return FAMILY_BY_KEY[self.family]

    @property
    def totals(self) -> list[Total]:
        """The amounts that it counts."""
        return [leaf.value for leaf in find("moved", self.arguments)]

    @property
    def length(self) -> float | None:
        """The length of the interval over which it counts flows, or None unless there is just one."""
        lengths = {total.length for total in self.totals}
        return lengths.pop() if len(lengths) == 1 else None


def data_input_name(position: int, column: str) -> str:
    """Return the name of the input through which the data supply a column to the observation at this position."""
    return f"data__{position}__{column.encode().hex()}"


def argument_key(name: str, position: int) -> str:
    """Return the variable under which a run reports an argument of the observation `name`."""
    return f"argument {position + 1} of {name}"


def distribution_text(entry: object) -> str:
    """Return an entry of [observations] or [priors] as checked text. Two numbers stand for a uniform distribution."""
    if isinstance(entry, list | tuple) and len(entry) == 2:
        entry = f"uniform({entry[0]}, {entry[1]})"
    if not isinstance(entry, str):
        raise ModelError(f'expected a distribution in quotes, such as "lognormal(0, 1)", but got {quote(entry)}.')
    split_call(entry)
    return entry


def read_observables(
    entries: Mapping[str, str], scope: Scope, flows: Sequence[Flow], shadowed: Sequence[str]
) -> dict[str, Observable]:
    """Resolve the entries of [observations]. The `shadowed` flows share a name with a parameter or a derived value."""
    rank = min(scope.strata.size, 1)
    flow_leaves = {flow.name: node("flow", value=flow.name, rank=rank) for flow in flows if flow.name not in shadowed}
    scope_with_flows = scope.with_symbols(flow_leaves)

    def total(expr: Expr, length: Expr | None = None) -> Expr:
        """Return the amount moved by a flow, or by a sum or a difference of flows."""
        if expr.op in ("+", "-") and expr not in scope.symbols.values():
            return node(expr.op, *(total(term, length) for term in expr.args))
        if expr.op == "sum":
            return node("sum", total(expr.args[0], length), rank=0)
        # The name may have been resolved to what shadows the flow.
        names = [expr.value] if expr.op == "flow" else [f.name for f in flows if scope.symbols.get(f.name) is expr]
        if not names:
            raise ModelError("total() takes the name of a flow, as in rho * total(recovery).")
        return node("moved", value=Total(names[0], _length_of(length)), rank=rank)

    observables = {}
    for position, (name, entry) in enumerate(entries.items()):
        with located(f"observation {quote(name)}"):
            text, columns = _with_names_for_data(entry)
            symbols = {f"data__{column}": _data_column(position, own, scope) for column, own in columns.items()}
            family, texts = split_call(text)
            own_scope = scope_with_flows.with_symbols(symbols)
            arguments = tuple(own_scope.resolve(argument, functions={"total": total}) for argument in texts)
            bare_flows = [leaf.value for leaf in find("flow", arguments)]
            if bare_flows:
                flow_name = bare_flows[0]
                raise ModelError(
                    f"{flow_name} is a rate. For the amount since the row before, write total({flow_name})."
                )
        over = frozenset().union(*map(scope.lists_of, arguments))
        observables[name] = Observable(family.key, arguments, over, tuple(columns.values()))
    return observables


def _length_of(length: Expr | None) -> float:
    """Return the second argument of total() as a number."""
    if length is None:
        return SINCE_THE_ROW_BEFORE
    value = np.nan if length.reads else float(from_parameters(np, {})(length))
    if not 0 < value < np.inf:
        raise ModelError("the length in total() must be a positive number, as in total(death, 7), and no parameter.")
    return value


def _with_names_for_data(text: str) -> tuple[str, dict[str, str]]:
    """Return the text with "data__" and a word for each data(column), and the column that each word stands for."""
    words: dict[str, str] = {}

    def as_name(match: re.Match[str]) -> str:
        column = match[1] or match[2] or match[3]
        words.setdefault(column, match[1] or str(len(words)))
        return f"data__{words[column]}"

    text = _DATA_CALL.sub(as_name, text)
    if re.search(r"(?<![\w.])data\(", text):
        raise ModelError("data() takes the heading of one column, as in data(tested) or data('people tested').")
    return text, {word: column for column, word in words.items()}


def _data_column(position: int, column: str, scope: Scope) -> Expr:
    """Return what data(column) means: the data's own number where there are data, and elsewhere the model's."""
    supplied = scope.symbols.get(data_input_name(position, column))
    own = scope.symbols.get(column)
    if own is not None and not own.reads <= {"parameter", "time", "input"}:  # a compartment, say, of the same name
        own = None
    if supplied is None:
        return node("data", value=column, rank=0) if own is None else own
    if own is None:
        return supplied
    within = scope.symbols[WITHIN_THE_DATA]
    beyond = elementwise("-", number(1), within)
    return elementwise("+", elementwise("*", within, supplied), elementwise("*", beyond, own))
