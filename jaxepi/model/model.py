"""A model: the tables of a model file, checked and resolved."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.declarations import Declarations, history_key
from jaxepi.model.entries import TABLES, checked_tables
from jaxepi.model.inputs import series_of
from jaxepi.model.parser import start_key
from jaxepi.model.points import Points
from jaxepi.model.values import refuse_derived, table
from jaxepi.tables import PathLike

Table = Mapping[str, Any] | None

_SHOWN = ("derivatives", "derived", "parameters", "noise", "history", "strata")


class Model:
    """Compartments, and flows between them. The arguments are the tables of a model file.

    A model never changes; `replace` makes another. `source` is the file that it came from: messages name
    it, and `{ file = ... }` entries are found beside it.
    """

    def __init__(
        self,
        *,
        compartments: Table = None,
        parameters: Table = None,
        flows: Table = None,
        derived: Table = None,
        noise: Table = None,
        disease: Table = None,
        scenarios: Table = None,
        run: Table = None,
        history: Table = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        inputs: Table = None,
        strata: Table = None,
        derivatives: Table = None,
        name: str | None = None,
        description: str | None = None,
        citation: str | None = None,
        time_unit: str | None = None,
        source: PathLike | None = None,
        **unknown: Any,
    ) -> None:
        given = {key: value for key, value in locals().items() if key in TABLES}
        self.source = None if source is None else Path(source)
        self.name = name or (self.source.stem if self.source else "model")
        self.place = self.source.name if self.source else f"model {quote(self.name)}".removesuffix(' "model"')
        with located(self.place):
            require_known("table or key", unknown, TABLES)
        with located(self.place, ", "):
            folder = self.source.parent if self.source else Path()
            self._tables = checked_tables({**given, "name": self.name}, folder)
            self.declared = Declarations.read(self._tables)
        self.series = {name: series_of(entry) for name, entry in self._tables["inputs"].items()}
        self.points()

    @property
    def compartments(self) -> Mapping[str, Any]:
        """Each compartment's start, as it was given."""
        return self._view("compartments")

    @property
    def parameters(self) -> Mapping[str, Any]:
        return self._view("parameters")

    @property
    def derived(self) -> Mapping[str, Any]:
        return self._view("derived")

    @property
    def flows(self) -> Mapping[str, str]:
        return self._view("flows")

    @property
    def noise(self) -> Mapping[str, Any]:
        return self._view("noise")

    @property
    def disease(self) -> Mapping[str, list[str]]:
        return self._view("disease")

    @property
    def scenarios(self) -> Mapping[str, Any]:
        return self._view("scenarios")

    @property
    def run(self) -> Mapping[str, Any]:
        return self._view("run")

    @property
    def strata(self) -> Mapping[str, list[str]]:
        return self._view("strata")

    @property
    def description(self) -> str:
        return self._tables["description"]

    @property
    def citation(self) -> str:
        return self._tables["citation"]

    @property
    def time_unit(self) -> str:
        return self._tables["time_unit"]

    def _view(self, key: str) -> Mapping[str, Any]:
        return MappingProxyType(copy.deepcopy(self._tables[key]))

    def to_dict(self) -> dict[str, Any]:
        """The tables as plain data, with any files read in: `Model(**model.to_dict())` is the same model."""
        return {key: copy.deepcopy(value) for key, value in self._tables.items() if value}

    def replace(self, *, scenario: str | None = None, params: Table = None, initial: Table = None) -> Model:
        """This model in one of its scenarios, then with other parameter values or starts."""
        if scenario is None and params is None and initial is None:
            return self
        tables = self.to_dict()
        starts, values = tables["compartments"], tables.setdefault("parameters", {})
        changes: dict[str, Any] = {}
        if scenario is not None:
            with located(self.place):
                require_known("scenario", [scenario], self.scenarios)
            changes = dict(self.scenarios[scenario])
        params, initial = checked_overrides(self, params, initial)
        for name, value in {**changes, **params, **initial}.items():
            if name in values and np.ndim(values[name]) == 1 and isinstance(value, int | float | np.number):
                value = [value] * len(values[name])  # it stays a vector, so sum() keeps its meaning
            elif isinstance(value, Mapping) and isinstance(value.get("file"), str | os.PathLike):
                value = {**value, "file": Path(value["file"]).expanduser().absolute()}
            (starts if name in starts else values)[name] = value
            for key in ("params", "initial"):  # or the [run] table would undo the change
                if isinstance(defaults := tables.get("run", {}).get(key), dict):
                    defaults.pop(name, None)
        return Model(**tables, source=self.source)

    def values(self) -> dict[str, np.ndarray]:
        """The numbers that expressions read: parameters, and starts and histories given as numbers."""
        values = {
            **self._tables["parameters"],
            **{start_key(name): value for name, value in self._tables["compartments"].items()},
            **{history_key(name): value for name, value in self._tables["history"].items()},
        }
        return {name: np.array(value) for name, value in values.items() if not isinstance(value, str)}

    def points(self, params: Table = None, initial: Table = None, sweep: Any = None) -> tuple[Model, Points]:
        """The model with these values, and the checked parameter points at which to run it."""
        model = self.replace(params=params, initial=initial)
        params, initial = checked_overrides(self, params, initial)
        with located(f"{self.place}, sweep"):
            points = Points.of(sweep, model._tables)
            for name in points.columns:
                if name in params or name in initial:
                    raise ModelError(f"{quote(name)} is both set and swept. Remove one.")
        if starts := {name: 0.0 for name in points.columns if name in self._tables["compartments"]}:
            model = model.replace(initial=starts)
        with located(self.place, ", "):
            points.check(model.declared, model.values())
        return model, points

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and _in_order(self._tables) == _in_order(other._tables)

    def __hash__(self) -> int:
        return hash(_in_order(self._tables))

    def __repr__(self) -> str:
        tables = self._tables

        def listed(entries: Mapping[str, Any]) -> str:
            return ", ".join(f"{name} = {quote(value, 40)}" for name, value in entries.items())

        lines = [f"Model {quote(self.name)}: {listed(tables['compartments'])}"]
        lines += [f"  {name} = {quote(flow)}" for name, flow in tables["flows"].items()]
        lines += [f"  {key}: {listed(tables[key])}" for key in _SHOWN if tables[key]]
        lines += [f"  event: {listed(event)}" for event in tables["events"]]
        return "\n".join(lines)


def _in_order(tables: Mapping[str, Any]) -> str:
    """Tables as text. Order counts, as it decides the random numbers and the sequence of updates."""
    return repr(tables)


def checked_overrides(model: Model, params: Table, initial: Table) -> tuple[dict[str, Any], dict[str, Any]]:
    """Other parameter values and starts, once their names are known to be the model's."""
    with located(f"{model.place}, params"):
        params = table(params, '"beta": 0.5')
        for name in params:
            if name in model._tables["compartments"]:
                raise ModelError(f"{quote(name)} is a compartment, not a parameter. Set it with initial=.")
        refuse_derived(params, model._tables["derived"])
        require_known("parameter", params, model._tables["parameters"])
    with located(f"{model.place}, initial"):
        initial = table(initial, '"I": 10')
        for name in initial.keys() & model._tables["parameters"]:
            raise ModelError(f"{quote(name)} is a parameter, not a compartment. Set it with params=.")
        require_known("compartment", initial, model._tables["compartments"])
    return params, initial


def with_run_values(model: Model) -> Model:
    """The model with the `params` and `initial` of its [run] table in force."""
    run = model.run
    return model.replace(params=run.get("params"), initial=run.get("initial"))


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, but got {quote(model)}. Get one from jaxepi.load(name_or_path).")
