"""The scenarios of a forecast: the values that each changes where the data end."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxepi.engine import PathParameters
from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.inference.forecasting.too_late import events_moved_to_the_end, refuse_spent_parameters, time_scale
from jaxepi.model import Model
from jaxepi.model.checks import finite_number, table
from jaxepi.model.strata.lists import split_subscript, without_subscript
from jaxepi.model.strata.values import over_of
from jaxepi.model.times import date_as_time
from jaxepi.model.variation.scenarios import read_scenarios

_JUST_AFTER = 1e-9  # as a share of the times


class Scenarios(NamedTuple):
    """The values that a forecast's filters run on.

    Attributes:
        model: The model, with a twin for each event that a scenario moves to the very end of the data.
        fitted: Each filter's values over the data.
        changed: For each scenario by its name, each filter's values after the data.
    """

    model: Model
    fitted: PathParameters
    changed: dict[str, PathParameters]


def read_forecast_scenarios(model: Model, given: object, fitted: PathParameters, end: float) -> Scenarios:
    """Return the scenarios that a user has `given`, for data that stop at the time `end`.

    Raise ModelError for one that would have had to act before then.
    """
    names, added = read_scenarios(given, model.scenarios)
    changes = {}
    for name in names:
        with located(f"scenario {quote(name)}"):
            changes[name] = _changes(model, added[name] if added else model.scenarios[name])
    fitted = _with_all_that_changes(model, fitted, changes.values())
    scenarios = Scenarios(model, fitted, {name: _changed(model, fitted, own) for name, own in changes.items()})

    moved_to_the_end = {}
    for name, changed in scenarios.changed.items():
        with located(f"scenario {quote(name)}"):
            refuse_spent_parameters(model, fitted, changed, end)
            moved_to_the_end[name] = events_moved_to_the_end(model, fitted, changed, end)
    return _with_twin_events(scenarios, moved_to_the_end, end)


def _changes(model: Model, entry: object) -> dict[str, np.ndarray]:
    """Return, for each name that a scenario sets, its value in every stratum or else its one value."""
    entries = table(entry, '"beta": 0.2')
    set_by_events = {leaf.value for leaf in model.declared.event_parameters}
    changes = {}
    for name, value in entries.items():
        parameter = without_subscript(name)
        if parameter in model.compartments:
            raise ModelError(f"the start of {parameter} lies before the data's end. To change it later, use an event.")
        require_known("parameter", [parameter], model.parameters)
        if parameter in set_by_events:
            raise ModelError(f"events set {parameter}, so a forecast cannot. Change a factor that multiplies it.")
        if model.declared.numbers.is_matrix(parameter):
            raise ModelError(f"{parameter} is a matrix. Change a number that multiplies it.")
        if isinstance(value, Mapping) or np.ndim(value):
            changes[name] = model.replace(params={name: value}).values()[parameter]
        else:
            with located(quote(name)):
                changes[name] = np.array(finite_number(date_as_time(value, model.calendar)))
    return changes


def _with_all_that_changes(
    model: Model, fitted: PathParameters, changes: Iterable[Mapping[str, np.ndarray]]
) -> PathParameters:
    """Return the fitted values with those of each parameter that a scenario sets.

    Such a parameter gets one name for each part that can differ from the rest, so that no two names overlap.
    """
    strata, filters = model.declared.scope.strata, len(next(iter(fitted.values())))
    set_values = [(name, value) for own in changes for name, value in own.items()]
    values = dict(fitted)
    for parameter in dict.fromkeys(without_subscript(name) for name, _ in set_values):
        fitted_parts = {name: values.pop(name) for name in fitted if without_subscript(name) == parameter}
        own = {name: value for name, value in set_values if without_subscript(name) == parameter}
        subscripts = [split_subscript(name)[1] for name in (*fitted_parts, *own)]
        lists = {key for subscript in subscripts if subscript for key in strata.select(subscript).lists}
        in_model = model.values()[parameter]
        if np.ptp(in_model) and parameter not in fitted_parts:
            lists |= set(over_of(model.parameters[parameter], strata))
        if any(value.ndim for name, value in set_values if name in own):
            lists = set(strata.lists)
        for part in _parts(model, parameter, lists):
            first = _first_stratum(model, part)
            values[part] = np.full(filters, in_model.flat[first if in_model.ndim else 0])
            for name, column in fitted_parts.items():
                if _covers(model, name, first):
                    values[part] = column
    return values


def _changed(model: Model, fitted: PathParameters, changes: Mapping[str, np.ndarray]) -> PathParameters:
    values = dict(fitted)
    for (name, value), part in product(changes.items(), fitted):
        if without_subscript(part) == without_subscript(name) and _covers(model, name, _first_stratum(model, part)):
            values[part] = np.full(len(fitted[part]), value[_first_stratum(model, part)] if value.ndim else value)
    return values


def _parts(model: Model, parameter: str, lists: set[str]) -> list[str]:
    """Return a name such as "beta[age=child]" for each combination of the labels of these lists."""
    if not lists:
        return [parameter]
    terms = [[f"{key}={label}" for label in labels] for key, labels in model.strata.items() if key in lists]
    return [f"{parameter}[{', '.join(combination)}]" for combination in product(*terms)]


def _first_stratum(model: Model, name: str) -> int:
    subscript = split_subscript(name)[1]
    return 0 if subscript is None else int(model.declared.scope.strata.select(subscript).mask.argmax())


def _covers(model: Model, name: str, stratum: int) -> bool:
    subscript = split_subscript(name)[1]
    return subscript is None or bool(model.declared.scope.strata.select(subscript).mask[stratum])


def _with_twin_events(scenarios: Scenarios, moved: Mapping[str, Mapping[int, np.ndarray]], end: float) -> Scenarios:
    """Return the scenarios with a twin for each moved event, which fires just after the data where it was moved.

    The event itself cannot, as the last row is seen after all the events of its time.
    """
    positions = sorted({position for own in moved.values() for position in own})
    if not positions:
        return scenarios
    model, fitted, changed = scenarios.model, dict(scenarios.fitted), scenarios.changed
    tables, never = model.to_dict(), np.finfo(np.float32).max
    for position in positions:
        time = f"time_of_event_{position + 1}_in_the_scenario"
        tables["parameters"][time] = float(never)
        twin = {key: value for key, value in tables["events"][position].items() if key not in ("every", "until")}
        tables["events"].append(twin | {"at": time})
        fitted[time] = np.full(len(next(iter(fitted.values()))), float(never))
        just_after = end + _JUST_AFTER * time_scale(model, end)
        changed = {
            name: {**own, time: np.where(moved[name].get(position, False), just_after, fitted[time])}
            for name, own in changed.items()
        }
    return Scenarios(Model(**tables, source=model.source), fitted, changed)
