"""Events: changes to parameters or compartments, at given times or on a condition."""

from dataclasses import dataclass
from typing import Any

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.evaluate import COMPARISONS
from jaxepi.model.expression import TIME, Expr, find
from jaxepi.model.scope import Scope
from jaxepi.model.values import flag, is_list, table

_EXAMPLE = 'at = 30, set = { beta = "0.4 * beta" }'
_TESTS = {*COMPARISONS, "and", "or", "not"}


@dataclass(frozen=True)
class Event:
    times: tuple[Expr, ...]
    condition: Expr | None = None
    assignments: tuple[tuple[Expr, Expr], ...] = ()  # (a state or a lever, its new value)
    at_start: bool = True  # whether a condition that holds at t = 0 fires there

    def expressions(self) -> list[Expr]:
        conditions = [] if self.condition is None else [self.condition]
        return [*self.times, *conditions, *(value for _, value in self.assignments)]


def event_tables(entries: Any) -> list[dict[str, Any]]:
    """The [[events]] tables, with their keys checked."""
    if entries is not None and not isinstance(entries, list | tuple):
        raise ModelError("events: expected a list of tables. In a file, head each with [[events]].")
    checked = []
    for count, entry in enumerate(entries or [], 1):
        with located(f"event {count}"):
            entry = table(entry, _EXAMPLE, ["name", "at", "when", "set", "at_start"])
            if ("at" in entry) == ("when" in entry):
                raise ModelError('give either a time, as at = 30, or a condition, as when = "I > 500".')
            entry["set"] = table(entry.get("set"), 'beta = "0.4 * beta"')
            if not entry["set"]:
                raise ModelError('it changes nothing. Add, say, set = { beta = "0.4 * beta" }.')
            if is_list(entry.get("at")):
                entry["at"] = list(entry["at"])
        checked.append(entry)
    return checked


def read_event(entry: dict[str, Any], scope: Scope, settable: list[str]) -> Event:
    require_known("parameter or compartment", entry["set"], settable)
    assignments = []
    for name, source in entry["set"].items():
        target = scope.symbols[name]
        with located(f"set {quote(name)}"):
            assignments.append((target, scope.resolve(source, max_rank=target.rank)))
    if "at" in entry:
        with located("at"):
            sources = entry["at"] if is_list(entry["at"]) else [entry["at"]]
            if not sources:
                raise ModelError("the list is empty. Give a time, or remove the event.")
            if any("lever" in scope.resolve(source).reads for source in sources):
                raise ModelError('it uses a parameter that an event sets. Write when = "t >= ..." instead.')
            if any(scope.resolve(source).op in _TESTS for source in sources):
                raise ModelError("this is a condition, not a time. Write when in place of at.")
            return Event(tuple(scope.resolve_fixed(s, max_rank=0) for s in sources), None, tuple(assignments))
    with located("when"):
        condition = scope.resolve(entry["when"], max_rank=0)
        if condition.is_constant and condition.op not in _TESTS:
            raise ModelError(f"{quote(entry['when'])} is not a condition. For a time, write at in place of when.")
        if any(TIME in test.args for test in find("==", [condition])):
            raise ModelError('a step would pass over the instant of "t == ...". Give that time with at, or use ">=".')
    with located("at_start"):
        at_start = flag(entry.get("at_start", True))
    return Event((), condition, tuple(assignments), at_start)


def switch_time(condition: Expr) -> Expr | None:
    """The time at which a comparison of `t` with a constant changes its answer."""
    if condition.op in ("<", "<=", ">", ">=") and TIME in condition.args:
        other = condition.args[condition.args[0] is TIME]
        if other.is_constant and other.rank == 0:
            return other
    return None
