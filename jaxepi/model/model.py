"""`Model`: the tables of a model file, checked and resolved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from jaxepi.aliases import PlainData
from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.checks import refuse_derived, table
from jaxepi.model.declarations import Declarations
from jaxepi.model.read_only import ReadOnlyTable, deep_copy
from jaxepi.model.schema import TABLES, checked_tables
from jaxepi.model.strata.lists import without_subscript
from jaxepi.model.strata.values import MAX_DENSE_ROWS, as_array, is_sparse
from jaxepi.model.times import date_as_time
from jaxepi.model.variation.scenarios import read_scenarios, scenario_values
from jaxepi.model.variation.sweep import Points
from jaxepi.model.variation.targets import Target, changed_entry, refuse_set_twice, targets_of, widened_entries
from jaxepi.tables import PathLike

Table = Mapping[str, object] | None

_TABLES_IN_REPR = (
    "derivatives",
    "derived",
    "parameters",
    "noise",
    "history",
    "strata",
    "moves",
    "overdispersion",
    "observations",
    "priors",
)


class Model:
    """Compartments, and the flows between them.

    The arguments are the tables of a model file, and only `compartments` is required. A model never changes:
    `replace` makes another.

    Args:
        compartments: Each compartment's value at the start: a number, one for each stratum, or a formula of parameters.
        parameters: Each parameter's value: a number, or a vector or a matrix over the strata.
        flows: Each flow, as "SOURCE -> TARGET: rate". The rate is the total, not the rate per head.
        derived: Names for formulas, as in {"N": "S + I + R"}. They may use each other in any order.
        noise: For each Wiener process, its amplitude on flows or compartments, as in {"W": {"S": "0.1 * S"}}.
        disease: The "infected" compartments and the flows of "new_infections", which R0 needs.
        scenarios: Named sets of other parameter values and starts.
        run: Defaults for the arguments of `simulate`.
        history: The compartments' values before the start, which `delay()` reads.
        events: Changes to parameters or compartments, each "at" a time or "when" a condition holds.
        inputs: Time series that formulas use by name, from files or from lists of "times" and "values".
        strata: The labels of each list of strata, as in {"age": ["young", "old"]}.
        derivatives: The time derivative of each compartment that follows an equation and no flows.
        moves: Flows between strata, such as ageing and travel.
        overdispersion: For each flow that has gamma noise on its rate, the intensity of that noise.
        observations: The distribution of each column of data, as in {"cases": "poisson(total(infection))"}.
        priors: The distribution of each parameter that `fit` is to estimate.
        start: The date at t = 0. With it, any time may be given as a date.
        name: A name for messages and plots. By default it is that of the `source`.
        description: A few words on the model.
        citation: Where the model was published.
        time_unit: The unit of `t`, such as "days".
        source: The file that the model came from. Messages name it, and `{"file": ...}` entries are found beside it.
        day_zero: The date from which the times of its inputs count, in a list. `to_dict` gives it for a model that has
            dated inputs and no `start`, so that dated data still line up with them.
        **unknown: Any other argument raises a ModelError that suggests the nearest table.

    Examples:
        >>> import jaxepi
        >>> model = jaxepi.Model(
        ...     compartments={"S": 990, "I": 10, "R": 0},
        ...     parameters={"beta": 0.5, "gamma": 0.2},
        ...     flows={"infection": "S -> I: beta * S * I / 1000", "recovery": "I -> R: gamma * I"},
        ... )
        >>> model.parameters["beta"]
        0.5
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
        events: Sequence[Mapping[str, object]] | None = None,
        inputs: Table = None,
        strata: Table = None,
        derivatives: Table = None,
        moves: Table = None,
        overdispersion: Table = None,
        observations: Table = None,
        priors: Table = None,
        start: date | str | None = None,
        name: str | None = None,
        description: str | None = None,
        citation: str | None = None,
        time_unit: str | None = None,
        source: PathLike | None = None,
        day_zero: Sequence[str] | None = None,
        **unknown: object,
    ) -> None:
        given = {key: value for key, value in locals().items() if key in TABLES}
        self.source = None if source is None else Path(source)
        self.name = name or (self.source.stem if self.source else "model")
        with located(self.place):
            require_known("table or key", unknown, TABLES)
        with located(self.place, ", "):
            folder = self.source.parent if self.source else Path()
            self._tables = checked_tables({**given, "name": self.name}, folder)
            self.declared = Declarations.from_tables(self._tables)
        self.series = self.declared.numbers.series
        self.calendar = self.declared.scope.calendar
        self.points()  # which checks the model's own numbers

    @property
    def place(self) -> str:
        """The words with which a message names this model."""
        if self.source:
            return self.source.name
        return "model" if self.name == "model" else f"model {quote(self.name)}"

    @property
    def compartments(self) -> Mapping[str, PlainData]:
        """Each compartment's start, as it was given."""
        return ReadOnlyTable(self._tables["compartments"])

    @property
    def parameters(self) -> Mapping[str, PlainData]:
        """Each parameter's value."""
        return ReadOnlyTable(self._tables["parameters"], self._parameter_as_given)

    @property
    def derived(self) -> Mapping[str, PlainData]:
        """Each derived value's formula."""
        return ReadOnlyTable(self._tables["derived"])

    @property
    def flows(self) -> Mapping[str, str]:
        """Each flow, as "SOURCE -> TARGET: rate"."""
        return ReadOnlyTable(self._tables["flows"])

    @property
    def noise(self) -> Mapping[str, PlainData]:
        """Each Wiener process's amplitudes."""
        return ReadOnlyTable(self._tables["noise"])

    @property
    def disease(self) -> Mapping[str, list[str]]:
        """The "infected" compartments and the flows of "new_infections", if the model names them."""
        return ReadOnlyTable(self._tables["disease"])

    @property
    def scenarios(self) -> Mapping[str, PlainData]:
        """Each scenario's parameter values and starts."""
        return ReadOnlyTable(self._tables["scenarios"])

    @property
    def run(self) -> Mapping[str, PlainData]:
        """The model's defaults for the arguments of `simulate`."""
        return ReadOnlyTable(self._tables["run"])

    @property
    def strata(self) -> Mapping[str, list[str]]:
        """The labels of each list of strata."""
        return ReadOnlyTable(self._tables["strata"])

    @property
    def moves(self) -> Mapping[str, PlainData]:
        """Each move between strata."""
        return ReadOnlyTable(self._tables["moves"])

    @property
    def overdispersion(self) -> Mapping[str, PlainData]:
        """The intensity of the gamma noise on each flow that has any."""
        return ReadOnlyTable(self._tables["overdispersion"])

    @property
    def observations(self) -> Mapping[str, str]:
        """The distribution of each column of data."""
        return ReadOnlyTable(self._tables["observations"])

    @property
    def priors(self) -> Mapping[str, str]:
        """The distribution of each parameter to fit."""
        return ReadOnlyTable(self._tables["priors"])

    @property
    def start(self) -> str:
        """The date at t = 0, or an empty text."""
        return self._tables["start"]

    @property
    def description(self) -> str:
        """A few words on the model, or an empty text."""
        return self._tables["description"]

    @property
    def citation(self) -> str:
        """Where the model was published, or an empty text."""
        return self._tables["citation"]

    @property
    def time_unit(self) -> str:
        """The unit of `t`. If none was given, it is "days" with a start date and an empty text without."""
        if self.start and not self._tables["time_unit"]:
            return "days"
        return self._tables["time_unit"]

    def to_dict(self) -> dict[str, PlainData]:
        """Return the tables as plain data, with any files read in.

        Returns:
            A dict to edit and pass to `Model`. As it is, `Model(**model.to_dict())` equals the model.

        Examples:
            >>> import jaxepi
            >>> tables = jaxepi.load("seir").to_dict()
            >>> tables["flows"]["waning"] = "R -> S: R / 365"
            >>> "waning" in jaxepi.Model(**tables).flows
            True
        """
        return {key: deep_copy(value) for key, value in self._tables.items() if value}

    def replace(self, *, scenario: str | None = None, params: Table = None, initial: Table = None) -> Model:
        """Return this model with other parameter values or starts.

        Args:
            scenario: The name of one of the model's scenarios, whose changes are made first.
            params: New values of parameters. A name such as "beta[65+]" changes one stratum.
            initial: New starts of compartments, named in the same way.

        Returns:
            The changed model. This one stays as it is.

        Examples:
            >>> import jaxepi
            >>> jaxepi.load("seir").replace(params={"beta": 0.3}).parameters["beta"]
            0.3
        """
        if scenario is None and params is None and initial is None:
            return self
        changes = {}
        if scenario is not None:
            with located(self.place):
                require_known("scenario", [scenario], self.scenarios)
            changes = self.scenarios[scenario]
        params, initial = checked_overrides(self, params, initial)

        tables, strata = self.to_dict(), self.declared.scope.strata
        for name, value in {**changes, **params, **initial}.items():
            whole = without_subscript(name)
            kind = "compartment" if whole in tables["compartments"] else "parameter"
            entries = tables[f"{kind}s"]
            with located(f"{self.place}, {kind} {quote(name)}"):
                entries[whole] = changed_entry(entries[whole], name, value, strata, is_parameter=kind == "parameter")
            for key in ("params", "initial"):  # or the [run] table would undo the change
                run_defaults = tables.get("run", {}).get(key)
                if isinstance(run_defaults, dict):
                    run_defaults.pop(name, None)
        return Model(**tables, source=self.source)

    # The methods from here on serve the rest of the package.

    def observable(self, variable: str) -> str | None:
        """Return the observation that a `variable` draws, or None.

        The variable is "observed(name)", or the bare name where that has no other meaning.
        """
        if variable.startswith("observed("):
            name = variable.removeprefix("observed(").removesuffix(")")
        elif variable in self.declared.scope.symbols or variable in self.flows:
            return None
        else:
            name = variable
        return name if name in self.observations else None

    def values(self) -> dict[str, np.ndarray]:
        """Return the numbers that expressions read: parameters, and starts and histories given as numbers."""
        return dict(self.declared.numbers.values)

    def with_tables(self, **changes: Mapping[str, object]) -> Model:
        """Return this model with the entries in `changes` added to the tables of those names."""
        tables = self.to_dict()
        for key, entries in changes.items():
            tables[key] = {**tables.get(key, {}), **entries}
        return Model(**tables, source=self.source)

    def points(
        self,
        params: Table = None,
        initial: Table = None,
        sweep: object = None,
        scenarios: object = None,
        drawn: Sequence[str] = (),
    ) -> tuple[Model, Points]:
        """Return the model with these values, and the checked points at which to run it.

        `params`, `initial`, `sweep` and `scenarios` are as in `simulate`. `drawn` names the values that will differ
        from path to path.
        """
        model = self.replace(params=params, initial=initial)
        params, initial = checked_overrides(self, params, initial)
        with located(f"{self.place}, sweep"):
            points = Points.from_sweep(sweep, model._tables)
        with located(f"{self.place}, scenarios"):
            scenario_names, new_scenarios = read_scenarios(scenarios, model.scenarios)
        if new_scenarios:
            model = model.with_tables(scenarios=new_scenarios)

        varied = [*points.columns, *drawn]
        changed = [name for scenario in scenario_names for name in model._tables["scenarios"][scenario]]
        only_a_sweep = points.columns and not (scenario_names or drawn)
        with located(f"{self.place}, sweep" if only_a_sweep else self.place):
            refuse_set_twice([*params, *initial], {"swept": points.columns, "drawn": drawn, "in a scenario": changed})
        versions = [model.replace(scenario=name) for name in scenario_names]
        model = model.ready_for(varied, changed, versions)

        numbers = model.declared.numbers
        with located(f"{self.place}, sweep"):
            points = replace(points, targets=targets_of(points.columns, numbers))
        if scenario_names:
            with located(f"{self.place}, scenarios"):
                varied_keys = {Target.from_name(name, numbers).key for name in varied}
                values = scenario_values(model.declared, changed, [one.declared for one in versions], varied_keys)
                points = points.in_scenarios(scenario_names, values)
        with located(self.place, ", "):
            points.check(model.declared, model.values())
        return model, points

    def ready_for(self, varied: Sequence[str], changed: Sequence[str] = (), versions: Sequence[Model] = ()) -> Model:
        """Return this model with a number of its own for each value, and each stratum, that is to vary in a run.

        The `varied` are swept or drawn. The `changed` differ between the `versions`, which are the model's scenarios.
        """
        with located(self.place, ", "):
            widened = widened_entries(self._tables, varied, changed, [version._tables for version in versions])
        if not any(widened.values()):
            return self
        ready = self.with_tables(**widened)
        if widened["parameters"] and any(model.declared.sums != ready.declared.sums for model in (self, *versions)):
            raise ModelError(
                f"{self.place}: a sum() would change its meaning if {', '.join(widened['parameters'])} varied by "
                "stratum. Give it a value for each stratum in the model."
            )
        return ready

    def _parameter_as_given(self, entry: PlainData) -> PlainData:
        """Return a copy. With one list of strata a matrix is a nested list, unless it is sparse and very large."""
        strata = self.declared.scope.strata
        if is_sparse(entry) and len(strata.lists) == 1 and strata.size <= MAX_DENSE_ROWS:
            return as_array(entry, strata).tolist()
        return deep_copy(entry)

    # Models are compared by the text of their tables, because order counts: it decides the random numbers and the
    # sequence of updates.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and repr(self._tables) == repr(other._tables)

    def __hash__(self) -> int:
        return hash(repr(self._tables))

    def __repr__(self) -> str:
        tables = self._tables

        def listed(entries: Mapping[str, PlainData]) -> str:
            return ", ".join(f"{name} = {quote(value, 40)}" for name, value in entries.items())

        lines = [f"Model {quote(self.name)}: {listed(tables['compartments'])}"]
        lines += [f"  {name} = {quote(flow)}" for name, flow in tables["flows"].items()]
        lines += [f"  {key}: {listed(tables[key])}" for key in _TABLES_IN_REPR if tables[key]]
        lines += [f"  event: {listed(event)}" for event in tables["events"]]
        return "\n".join(lines)


def checked_overrides(model: Model, params: object, initial: object) -> tuple[dict[str, object], dict[str, object]]:
    """Return a user's `params` and `initial` as dicts. Raise ModelError if a name is not the model's."""
    with located(f"{model.place}, params"):
        params = {name: date_as_time(value, model.calendar) for name, value in table(params, '"beta": 0.5').items()}
        for name in params:
            if name in model.compartments:
                raise ModelError(f"{quote(name)} is a compartment, not a parameter. Set it with initial=.")
        refuse_derived(params, model.derived)
        require_known("parameter", map(without_subscript, params), model.parameters)
    with located(f"{model.place}, initial"):
        initial = table(initial, '"I": 10')
        for name in initial:
            if name in model.parameters:
                raise ModelError(f"{quote(name)} is a parameter, not a compartment. Set it with params=.")
        require_known("compartment", map(without_subscript, initial), model.compartments)
    return params, initial


def with_run_values(model: Model) -> Model:
    """Return the model with the `params` and `initial` of its [run] table in force."""
    return model.replace(params=model.run.get("params"), initial=model.run.get("initial"))


def require_model(model: object) -> None:
    """Raise ModelError unless a user's argument is a Model."""
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, but got {quote(model)}. Get one from jaxepi.load(name_or_path).")
