"""Which of a model's numbers a name such as "beta", "I" or "beta[65+]" stands for, and how it is replaced.

A sweep and the draws each come as columns with such names, and a row for each point or each path.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxepi.aliases import PlainData
from jaxepi.errors import ModelError, located, quote
from jaxepi.model.checks import finite_number
from jaxepi.model.expressions.evaluate import from_parameters
from jaxepi.model.expressions.graph import Expr
from jaxepi.model.expressions.parser import start_key
from jaxepi.model.numeric_values import NumericValues
from jaxepi.model.strata.lists import Strata, split_subscript, without_subscript
from jaxepi.model.strata.reading import read_value
from jaxepi.model.strata.values import as_array, from_flat, is_matrix, over_of

_Tables = Mapping[str, PlainData]


class Target(NamedTuple):
    """The numbers that one column replaces."""

    key: str  # among the model's values
    strata: np.ndarray | None  # the positions of the strata, or None for all

    @classmethod
    def from_name(cls, name: str, numbers: NumericValues) -> Target:
        """Return the target of the column with this name."""
        whole, subscript = split_subscript(name)
        key = whole if whole in numbers.entries else start_key(whole)
        if numbers.is_matrix(key):
            raise ModelError(f"{quote(whole)} is a matrix. Sweep a number that multiplies it, or use scenarios.")
        if subscript is None:
            return cls(key, None)
        with located(quote(name)):
            return cls(key, np.flatnonzero(numbers.strata.select(subscript).mask))


def targets_of(names: Iterable[str], numbers: NumericValues) -> dict[str, Target]:
    """Return the target of each column. Raise ModelError if two replace the same number."""
    targets = {name: Target.from_name(name, numbers) for name in names}
    taken_by_key: dict[str, np.ndarray] = {}
    for name, (key, strata) in targets.items():
        taken = taken_by_key.setdefault(key, np.zeros(max(numbers.strata.size, 1), bool))
        own = slice(None) if strata is None else strata
        if taken[own].any():
            raise ModelError(f"{quote(name)} overlaps another that varies. Name each stratum once.")
        taken[own] = True
    return targets


def varied_values(
    columns: Mapping[str, np.ndarray], targets: Mapping[str, Target], values: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return those of a model's `values` that the columns replace, with the columns' rows along a first axis."""
    varied: dict[str, np.ndarray] = {}
    for name, column in columns.items():
        key, strata = targets[name]
        shape = len(column), *values[key].shape
        if strata is None:
            varied[key] = np.broadcast_to(column.reshape(-1, *(1,) * values[key].ndim), shape)
            continue
        if key not in varied:
            varied[key] = np.broadcast_to(values[key], shape).copy()
        varied[key][:, strata] = column[:, None]
    return varied


def refuse_set_twice(fixed: Sequence[str], names_by_way: Mapping[str, Iterable[str]]) -> None:
    """Raise ModelError if a value varies in two ways, or is `fixed` and varies. A scenario may change a fixed one.

    The ways are "swept", "drawn" and "in a scenario".
    """
    first_way: dict[str, str] = {}
    for way, names in names_by_way.items():
        is_scenario = way == "in a scenario"
        advice = "Let the scenario change a factor that multiplies it." if is_scenario else "Remove one."
        for name in names:
            whole = without_subscript(name)
            earlier = first_way.setdefault(whole, way)
            if earlier != way:
                raise ModelError(f"{quote(whole)} is both {earlier} and {way}. {advice}")
            if name in fixed and not is_scenario:
                raise ModelError(f"{quote(whole)} is both set and {way}. {advice}")


def changed_entry(old: PlainData, name: str, new: object, strata: Strata, is_parameter: bool) -> PlainData:
    """Return an entry of the tables with a `new` value for all of it, or for the strata in its `name`."""
    over = over_of(old, strata)
    _, subscript = split_subscript(name)
    if subscript is not None:
        if isinstance(old, str) or is_matrix(over):
            raise ModelError("only numbers by stratum can be changed one at a time. Give the whole of it.")
        mask, lists = strata.select(subscript)
        return from_flat(np.where(mask, finite_number(new), as_array(old, strata)), strata, lists | set(over))
    if isinstance(new, str):
        return new
    stored = read_value(new, strata, Path(), over)
    if is_parameter and over and not is_matrix(over) and isinstance(stored, float):
        return from_flat(np.full(strata.size, stored), strata, over)  # it stays a vector, so sum() keeps its meaning
    return stored


def widened_entries(
    tables: _Tables, varied: Sequence[str], changed: Sequence[str], versions: Sequence[_Tables]
) -> dict[str, dict[str, PlainData]]:
    """Return the entries that a model needs, by table, before it can hold all the values of a run.

    A start that is a formula must become a number, and a value must be over every list of strata in which it varies.

    Args:
        tables: The model's tables.
        varied: The names that are swept or drawn.
        changed: The names that any scenario changes.
        versions: The model's tables in each scenario.
    """
    strata = Strata(tables["strata"])
    subscripts_by_name: dict[str, list[str | None]] = {without_subscript(name): [] for name in changed}
    for name, subscript in map(split_subscript, varied):
        subscripts_by_name.setdefault(name, []).append(subscript)

    widened: dict[str, dict[str, PlainData]] = {"parameters": {}, "compartments": {}}
    for name, subscripts in subscripts_by_name.items():
        home = "parameters" if name in tables["parameters"] else "compartments"
        entry = tables[home][name]
        with located(quote(name)):
            if subscripts:
                lists = _lists_in_subscripts(entry, subscripts, strata)
            else:
                lists = _lists_in_scenarios(entry, [version[home][name] for version in versions], strata)
        if home == "compartments" and (isinstance(entry, str) or None in subscripts):
            entry = widened[home][name] = 0.0  # every point or path replaces it
        over = over_of(entry, strata)
        if not is_matrix(over) and not lists <= set(over):
            widened[home][name] = from_flat(as_array(entry, strata) + np.zeros(strata.size), strata, lists | set(over))
    return widened


def _lists_in_subscripts(entry: PlainData, subscripts: Sequence[str | None], strata: Strata) -> set[str]:
    """Return the lists of strata whose labels these subscripts of a value name."""
    lists = {name for subscript in subscripts if subscript is not None for name in strata.select(subscript).lists}
    if lists and isinstance(entry, str):
        raise ModelError("its start is an expression, so no single stratum of it can vary.")
    return lists


def _lists_in_scenarios(entry: PlainData, in_scenarios: Sequence[PlainData], strata: Strata) -> set[str]:
    """Return the lists of strata that a value is over in any scenario. A formula may vary over all."""
    over = over_of(entry, strata)
    lists: set[str] = set()
    for other in in_scenarios:
        other_over = over_of(other, strata)
        if (is_matrix(over) or is_matrix(other_over)) and other_over != over:
            raise ModelError("it must be a matrix over the same list in every scenario, or in none.")
        lists.update(strata.lists if isinstance(other, str) else other_over)
    return lists


def evaluator_over_points(
    values: Mapping[str, np.ndarray], varied: Mapping[str, np.ndarray]
) -> Callable[[Expr], np.ndarray]:
    """Return a function that evaluates a formula of parameters, with the points along the last axis of its answer.

    The parameters have the model's `values`, except for the `varied` ones, whose first axis is over the points.
    """
    shared = {name: value[..., None] for name, value in values.items()}
    own = {name: np.moveaxis(value, 0, -1) for name, value in varied.items()}
    evaluate = from_parameters(np, shared | own)
    return lambda expr: np.atleast_1d(evaluate(expr))
