"""The [[events]] tables: changes to parameters or compartments, at given times or when a condition becomes true.

at = 30, every = 7, until = 100     when it fires; or else
when = "I > 500"
set = { beta = "0.4 * beta" }       new values of parameters or compartments
move = { "S -> V" = 0.1 }           shares of a compartment that go to others
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxepi.aliases import PlainData
from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.checks import as_list, flag, is_list, table
from jaxepi.model.expressions.evaluate import COMPARISONS
from jaxepi.model.expressions.graph import TIME, Expr, node
from jaxepi.model.expressions.scope import Scope
from jaxepi.model.flows import Change, split_flow
from jaxepi.model.times import date_as_time
from jaxepi.tables.dates import as_date

ROUNDING = 1e-6  # by which shares may lie outside 0 and 1, also in single precision
_KEYS = ["name", "at", "every", "until", "when", "set", "move", "at_start"]
_CONDITION_OPS = {*COMPARISONS, "and", "or", "not"}

_Entry = dict[str, PlainData]


class Transfer(NamedTuple):
    """One entry of an event's `move`."""

    source: int  # the compartment's position in the state
    change: Change  # for each individual that moves
    share: Expr  # of the source


@dataclass(frozen=True)
class Event:
    """One event. It has either `times` or a `condition`.

    Attributes:
        times: When it fires.
        condition: It fires each time that this turns from false to true.
        assignments: For each entry of `set`, the compartment or parameter and its new value.
        at_start: Whether a condition that already holds at the start fires there.
        transfers: The entries of `move`.
        every: The interval at which it repeats after each of its `times`.
        until: The time after which it no longer fires.
    """

    times: tuple[Expr, ...]
    condition: Expr | None = None
    assignments: tuple[tuple[Expr, Expr], ...] = ()
    at_start: bool = True
    transfers: tuple[Transfer, ...] = ()
    every: Expr | None = None
    until: Expr | None = None

    def expressions(self) -> list[Expr]:
        """Return every expression that the event evaluates."""
        conditions = [] if self.condition is None else [self.condition]
        changes = [*(value for _, value in self.assignments), *(entry.share for entry in self.transfers)]
        return [*self.timing(), *conditions, *changes]

    def timing(self) -> list[Expr]:
        """Return the expressions of its times, of its interval and of its end."""
        return [expr for expr in (*self.times, self.every, self.until) if expr is not None]

    @property
    def compartments(self) -> set[int]:
        """The positions of the compartments that it changes."""
        moved = {position for transfer in self.transfers for position, _ in transfer.change}
        return moved | {target.value for target, _ in self.assignments if target.op == "state"}


def event_tables(entries: object) -> list[_Entry]:
    """Return a user's list of events, with the keys of each checked."""
    if entries is None:
        return []
    if not isinstance(entries, list | tuple):
        raise ModelError("events: expected a list of tables. In a file, head each with [[events]].")
    checked = []
    for count, entry in enumerate(entries, 1):
        with located(f"event {count}"):
            checked.append(_event_table(entry))
    return checked


def _event_table(given: object) -> _Entry:
    entry = table(given, 'at = 30, set = { beta = "0.4 * beta" }', _KEYS)
    if "every" in entry and "at" not in entry:
        raise ModelError("every repeats a time. Give the first one with at, as in at = 0, every = 7.")
    if ("at" in entry) == ("when" in entry):
        raise ModelError('give either a time, as at = 30, or a condition, as when = "I > 500".')
    for key, example in (("set", 'beta = "0.4 * beta"'), ("move", '"S -> V" = 0.1')):
        if key in entry:
            with located(key):
                entry[key] = table(entry[key], example)
    if not (entry.get("set") or entry.get("move")):
        raise ModelError('it changes nothing. Add, say, set = { beta = "0.4 * beta" } or move = { "S -> V" = 0.1 }.')
    if is_list(entry.get("at")):
        entry["at"] = list(entry["at"])
    return entry


def names_set_by(entries: Iterable[_Entry]) -> set[str]:
    """Return the names of the parameters and compartments that these events' tables set."""
    return {name for entry in entries for name in entry.get("set", ())}


def read_event(entry: _Entry, scope: Scope, parameters: Sequence[str], positions: Mapping[str, int]) -> Event:
    """Resolve one event's table. `positions` are those of the compartments in the state."""
    new_values = entry.get("set", {})
    require_known("parameter or compartment", new_values, [*parameters, *positions])
    assignments = tuple(_read_assignment(name, formula, scope) for name, formula in new_values.items())
    transfers = tuple(
        _read_transfer(arrow, share, scope, positions, new_values) for arrow, share in entry.get("move", {}).items()
    )
    every = until = None
    if "every" in entry:
        with located("every"):
            if as_date(entry["every"]):
                raise ModelError("this is a date. Give the time between repeats, as in every = 7.")
            every = _read_time(entry["every"], scope)
    if "until" in entry:
        with located("until"):
            until = _read_time(entry["until"], scope)

    if "at" in entry:
        with located("at"):
            times = tuple(_read_time(time, scope) for time in as_list(entry["at"]))
            if not times:
                raise ModelError("the list is empty. Give a time, or remove the event.")
        return Event(times, assignments=assignments, transfers=transfers, every=every, until=until)
    with located("when"):
        condition = scope.resolve(entry["when"], max_rank=0)
        if condition.is_constant and condition.op not in _CONDITION_OPS:
            raise ModelError(f"{quote(entry['when'])} is not a condition. For a time, write at in place of when.")
    if until:
        condition = node("and", condition, node("<=", TIME, until))
    with located("at_start"):
        at_start = flag(entry.get("at_start", True))
    return Event((), condition, assignments, at_start, transfers)


def _read_assignment(name: str, formula: object, scope: Scope) -> tuple[Expr, Expr]:
    target = scope.symbols[name]
    with located(f"set {quote(name)}"):
        value = scope.resolve(formula, max_rank=target.rank)
        target_lists, value_lists = scope.lists_of(target), scope.lists_of(value)
        if not value_lists <= target_lists:
            raise ModelError(
                f"it is over {scope.strata.in_words(sorted(target_lists))}, and its new value varies over "
                f"{scope.strata.in_words(sorted(value_lists))}. Declare it over those."
            )
    return target, value


def _read_transfer(
    arrow: object, share: object, scope: Scope, positions: Mapping[str, int], also_set: Iterable[str]
) -> Transfer:
    advice = 'Write "SOURCE -> TARGET" with one source, as in move = { "S -> V" = 0.1 }. The target may be empty.'
    with located(f"move {quote(arrow)}"):
        share_expr = scope.resolve(share)
        if not isinstance(arrow, str) or arrow.replace("→", "->").count("->") != 1 or set(arrow) & set(":<"):
            raise ModelError(f"this is not an arrow. {advice}")
        change, _ = split_flow(f"{arrow}: 1", positions)
        amounts = dict(change)
        sources = [position for position, amount in change if amount < 0]
        if len(sources) != 1 or amounts[sources[0]] != -1 or any(amount % 1 for amount in amounts.values()):
            raise ModelError(f"a move takes a share of one compartment, and whole individuals. {advice}")
        for name in also_set:
            if positions.get(name) in amounts:
                raise ModelError(f"set changes {quote(name)} too. Make them two events, in the order that you mean.")
    return Transfer(sources[0], change, share_expr)


def _read_time(given: object, scope: Scope) -> Expr:
    """Resolve a number, a date or a formula of parameters."""
    source = date_as_time(given, scope.calendar)
    expr = scope.resolve(source)
    if "event_parameter" in expr.reads:
        raise ModelError('it uses a parameter that an event sets. Write when = "t >= ..." instead.')
    if expr.op in _CONDITION_OPS:
        raise ModelError("this is a condition, not a time. Write when in place of at.")
    return scope.resolve_fixed(source, max_rank=0)
