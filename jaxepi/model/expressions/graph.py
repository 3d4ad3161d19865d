"""Expressions as a directed acyclic graph, in which equal subexpressions are one object.

A node is an operation `op` on its `args`, which are nodes too. `node` returns the existing node where there is an
equal one ("hash consing"). So `a is b` tests equality, and what two rates share is computed once.

Most operations are arithmetic: "+", "exp", "where" and so on. The others, with the `value` that each holds:

    "number"           A constant: the float
    "parameter"        A number or an array that is fixed through a run: its key in `Model.values()`
    "event_parameter"  A parameter that an event sets, so that each path has its own: its name
    "state"            A compartment: its position in the state
    "delay"            A compartment at t - lag, where the lag is the one argument: its position in the state
    "input"            A time series, read at the time that is the one argument: its name
    "time", "tiny"     See `TIME` and `TINY`
    "flow", "moved"    A flow's rate: its name. The amount that it has moved in an interval: a `Total`
    "data"             A column that an observation reads, and that no data have supplied: its heading
    "tracker"          A statistic that a path keeps over time, such as a peak: its number
    "observed"         A random draw of an observation: which one, and its distribution
    "name", "call"     A name or a function that is not yet resolved: the name
    "text", "list"     A label in quotes, and a list of strata, until the two are compared: the label or the name

`evaluate.apply` defines the arithmetic, and the operations on vectors and matrices over the strata.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar
from weakref import WeakValueDictionary

from jaxepi.aliases import NodeValue

T = TypeVar("T")

# The operations whose value comes from outside the expression.
SOURCES = frozenset(
    {"name", "parameter", "time", "state", "event_parameter", "input", "delay", "tiny", "tracker", "moved", "observed"}
    | {"data"}
)

# A node as it is pickled: its operation, the positions of its arguments among the earlier rows, its value and rank.
_Row: TypeAlias = tuple[str, list[int], NodeValue, int]


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """One node of the graph, which stands for the whole expression below it. Build it with `node`.

    Attributes:
        op: The operation.
        args: The nodes that it operates on.
        value: Whatever else the operation needs, such as a number or a name. It must be hashable.
        rank: 0 for a number, 1 for a vector and 2 for a matrix. A vector that a user can see is over all strata.
        reads: The `SOURCES` at or below this node.
    """

    op: str
    args: tuple[Expr, ...]
    value: NodeValue
    rank: int
    reads: frozenset[str]

    @property
    def is_constant(self) -> bool:
        """Whether the expression keeps one value through a run."""
        return self.reads <= {"parameter"}

    def __repr__(self) -> str:
        return f"Expr({self.op}, {self.value!r})"

    def __reduce__(self) -> tuple[Callable[[list[_Row]], Expr], tuple[list[_Row]]]:
        """Pickle the graph as a flat list, which needs no recursion and is rebuilt by `node`."""
        positions = {expr: position for position, expr in enumerate(walk([self]))}
        rows = [(expr.op, [positions[arg] for arg in expr.args], expr.value, expr.rank) for expr in positions]
        return _rebuild, (rows,)


_nodes: WeakValueDictionary[tuple[Hashable, ...], Expr] = WeakValueDictionary()
_nodes_lock = threading.Lock()


def node(op: str, *args: Expr, value: NodeValue = None, rank: int | None = None) -> Expr:
    """Return the one node with this operation, arguments, value and rank. By default it has their highest rank."""
    if rank is None:
        rank = max((arg.rank for arg in args), default=0)
    key = (op, value, rank, *map(id, args))
    with _nodes_lock:
        expr = _nodes.get(key)
        if expr is None:
            reads = (SOURCES & {op}).union(*(arg.reads for arg in args))
            expr = Expr(op, args, value, rank, reads)
            _nodes[key] = expr
        return expr


def _rebuild(rows: list[_Row]) -> Expr:
    built: list[Expr] = []
    for op, positions, value, rank in rows:
        built.append(node(op, *(built[position] for position in positions), value=value, rank=rank))
    return built[-1]


def number(value: float) -> Expr:
    return node("number", value=float(value))


ZERO = number(0)
ONE = number(1)
TIME = node("time")
T_START = node("parameter", value="t(0)")  # the time at which a run starts
TINY = node("tiny")  # the square of the working precision: an amount that counts as nothing


def fold(root: Expr, combine: Callable[[Expr, list[T]], T], done: dict[Expr, T] | None = None) -> T:
    """Compute a result for each node from the leaves up, and return that of `root`.

    `combine(expr, results)` is called once for each node, with the results of its arguments. A node that is already
    in `done` has the result given there, and each new result is added to `done`. There is no recursion, so no depth
    is too great.
    """
    if done is None:
        done = {}
    stack = [root]
    while stack:
        expr = stack[-1]
        if expr in done:
            stack.pop()
            continue
        waiting = [arg for arg in expr.args if arg not in done]
        if waiting:
            stack.extend(reversed(waiting))
        else:
            done[expr] = combine(expr, [done[arg] for arg in expr.args])
    return done[root]


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Return every node at or below `roots` once, each after its arguments."""
    seen: dict[Expr, None] = {}
    for root in roots:
        fold(root, lambda expr, args: None, seen)
    return list(seen)


def find(op: str, roots: Iterable[Expr]) -> list[Expr]:
    """Return the nodes at or below `roots` whose operation is `op`."""
    return [expr for expr in walk(roots) if expr.op == op]


def with_args(expr: Expr, args: Iterable[Expr]) -> Expr:
    """Return the operation of `expr` on other arguments."""
    return node(expr.op, *args, value=expr.value, rank=expr.rank)


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Return `root` with some nodes exchanged for others of the same rank."""
    return fold(root, with_args, dict(replacements))
