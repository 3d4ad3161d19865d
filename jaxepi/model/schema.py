"""Which tables a model has, and the checks that turn a user's tables into plain data.

Files that the tables name are read here. Expressions stay as text, for declarations.py to resolve.
"""

import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from jaxepi.aliases import PlainData, ThirdPartyData
from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.checks import (
    as_list,
    file_entry,
    finite_number,
    is_list,
    name_list,
    refuse_derived,
    refuse_repeats,
    table,
)
from jaxepi.model.events import event_tables, names_set_by
from jaxepi.model.expressions.parser import is_name
from jaxepi.model.inputs import input_tables
from jaxepi.model.noise import NOISE_KINDS
from jaxepi.model.observations import distribution_text
from jaxepi.model.strata.lists import Strata, split_subscript, without_subscript
from jaxepi.model.strata.moves import move_table
from jaxepi.model.strata.reading import read_value
from jaxepi.model.strata.values import Over, is_matrix, over_of
from jaxepi.model.times import calendar_of, date_as_text, date_as_time
from jaxepi.tables.stratified import read_labels

Tables = dict[str, PlainData]

MAX_STATE_VARIABLES = 200_000

TEXTS = ("name", "description", "citation", "time_unit")
# The tables whose entries a formula can name, and what a message calls one entry.
_KIND_OF_ENTRY = {
    "compartments": "compartment",
    "parameters": "parameter",
    "derived": "derived value",
    "inputs": "input",
    "flows": "flow",
}
TABLES = (
    *TEXTS,
    *_KIND_OF_ENTRY,
    "noise",
    "disease",
    "scenarios",
    "run",
    "history",
    "events",
    "strata",
    "derivatives",
    "moves",
    "overdispersion",
    "observations",
    "priors",
    "start",
    "day_zero",
)
# The arguments of `simulate` for which the [run] table may give a default.
RUN_KEYS = (
    *("t_end", "dt", "scheme", "noise", "paths", "seed", "params", "initial", "sweep", "save_every", "save_at"),
    *("variables", "outcomes", "quantiles", "covariance", "keep_paths", "dtype", "workers"),
    *("antithetic", "rtol", "brownian_dt", "backend", "sampling", "check_step", "accuracy", "extrapolate"),
    *("t_start", "by", "draws", "scenarios", "baseline", "observe_every"),
)
# The names of a result's own dimensions and columns, which no list of strata or swept parameter may have.
RESERVED = (
    *("time", "variable", "other", "outcome", "quantile", "path", "point", "count", "steps", "step_size"),
    *("mean", "var", "std", "sem", "min", "max", "cov", "corr", "quantiles", "paths", "negative", "failed"),
    *("var_sem", "step_error"),
)


def checked_tables(given: Mapping[str, object], folder: Path) -> Tables:
    """Return all of a model's tables as plain data, or raise ModelError. Files are looked for in `folder`."""
    tables = {key: _checked_outline(key, given[key]) for key in TABLES}
    _check_names(tables)
    with located("[strata]"):
        tables["strata"] = {name: _labels(name, entry, tables, folder) for name, entry in tables["strata"].items()}
    strata = Strata(tables["strata"])
    state_variables = len(tables["compartments"]) * max(strata.size, 1)
    if state_variables > MAX_STATE_VARIABLES:
        raise ModelError(
            f"[compartments]: the model has {state_variables:,} state variables and the limit is "
            f"{MAX_STATE_VARIABLES:,}. Use fewer compartments or strata."
        )

    _EntryReader(tables, strata, folder).read_all()
    with located("[priors]"):
        refuse_derived(tables["priors"], tables["derived"])
        _require_parameters_or_compartments(tables["priors"], tables)
    with located("[history]"):
        for name in tables["history"]:
            if name in tables["derived"]:
                raise ModelError(
                    f"{quote(name)} is derived. Give the history of the compartments that it is made from."
                )
        require_known("compartment", tables["history"], tables["compartments"])
    if tables["disease"]:
        with located("[disease]"):
            tables["disease"] |= _disease_lists(tables)
    for key in ("noise", "overdispersion", "run"):
        tables[key] = _as_plain_data(tables[key])
    return tables


def _checked_outline(key: str, value: object) -> PlainData:
    """Return one of `TABLES` as the text, the list or the dict that it must be. Its entries are not yet checked."""
    if key in TEXTS:
        if not isinstance(value, str | None):
            raise ModelError(f"{key}: expected a text in quotes, but got {quote(value)}.")
        return value or ""
    if key == "start":
        return "" if value is None else date_as_text(value)
    if key == "day_zero":
        return [] if value is None else as_list(value)
    if key == "events":
        return _as_plain_data(event_tables(value))
    with located(f"[{key}]"):
        if key == "noise" and isinstance(value, str) and value in NOISE_KINDS:
            raise ModelError(f"noise={quote(value)} is a setting of simulate(), or of the [run] table.")
        return table(value, "name = value", RUN_KEYS if key == "run" else None)


class _EntryReader:
    """Replaces each entry of the tables that hold values with its checked, plain form."""

    def __init__(self, tables: Tables, strata: Strata, folder: Path) -> None:
        self._tables, self._strata, self._folder = tables, strata, folder
        self._calendar = calendar_of(tables["start"], tables["time_unit"])
        self._set_by_events = names_set_by(tables["events"])

    def read_all(self) -> None:
        """Read every table in place. The scenarios come after the values from which they take their shapes."""
        readers: dict[str, tuple[str, Callable[[str, object], PlainData]]] = {
            "compartments": ("compartment", self._start),
            "parameters": ("parameter", self._parameter),
            "derived": ("derived value", lambda _, value: value if isinstance(value, str) else finite_number(value)),
            "history": ("history of", self._start),
            "moves": ("move", lambda _, entry: _as_plain_data(move_table(entry))),
            "observations": ("observation", lambda _, entry: distribution_text(entry)),
            "priors": ("prior of", lambda _, entry: distribution_text(entry)),
            "scenarios": ("scenario", self._scenario),
        }
        for key, (kind, read) in readers.items():
            self._tables[key] = _read_each(self._tables[key], kind, read)
        self._tables |= input_tables(self._tables, self._folder, self._strata)

    def _start(self, name: str, value: object, usual: Over = ()) -> PlainData:
        if isinstance(value, str):
            return value
        stored = read_value(value, self._strata, self._folder, usual)
        if is_matrix(over_of(stored, self._strata)):
            raise ModelError("this is a matrix. Give one number, or one for each stratum.")
        return stored

    def _parameter(self, name: str, value: object, usual: Over = ()) -> PlainData:
        value = date_as_time(value, self._calendar)
        if isinstance(value, str):
            raise ModelError(f"{quote(value)} is a text. Write a number without quotes, or move it to [derived].")
        return read_value(value, self._strata, self._folder, usual, dense=name in self._set_by_events)

    def _scenario(self, name: str, entry: object) -> dict[str, PlainData]:
        changes = table(entry, "beta = 0.15")
        _require_parameters_or_compartments(changes, self._tables)
        return _read_each(changes, "value", self._value_in_scenario)

    def _value_in_scenario(self, name: str, value: object) -> PlainData:
        _, subscript = split_subscript(name)
        if subscript is not None:
            self._strata.select(subscript)  # which checks its labels
            return finite_number(value)
        if name in self._tables["parameters"]:
            return self._parameter(name, value, over_of(self._tables["parameters"][name], self._strata))
        return self._start(name, value, over_of(self._tables["compartments"][name], self._strata))


def _read_each(entries: Mapping[str, object], kind: str, read: Callable[[str, object], PlainData]) -> Tables:
    """Return `read(name, value)` for each entry. An error names the entry as one of this `kind`."""
    values = {}
    for name, value in entries.items():
        with located(f"{kind} {quote(name)}"):
            values[name] = read(name, value)
    return values


def _require_parameters_or_compartments(entries: Mapping[str, object], tables: Tables) -> None:
    require_known("parameter", map(without_subscript, entries), [*tables["parameters"], *tables["compartments"]])


def _as_plain_data(value: ThirdPartyData) -> PlainData:
    """Return a copy with arrays and tuples as lists, and dates as texts."""
    if isinstance(value, Mapping):
        return {key: _as_plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_plain_data(item) for item in value]
    holds_dates = getattr(getattr(value, "dtype", None), "kind", "") == "M"
    if holds_dates and np.ndim(value):
        return [date_as_text(item) for item in np.asarray(value)]
    value = date_as_text(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _check_names(tables: Tables) -> None:
    """Raise ModelError unless each name that a formula can use is well formed and has one meaning."""
    if not tables["compartments"]:
        raise ModelError("[compartments]: there are none. List each with its start, such as S = 990.")
    for name in tables["moves"]:
        if name in tables["flows"] or name in tables["compartments"]:
            raise ModelError(
                f"move {quote(name)}: that is also the name of a flow or a compartment. Rename one of them."
            )
    kinds: dict[str, str] = {}
    for key, kind in _KIND_OF_ENTRY.items():
        for name in tables[key]:
            with located(f"{kind} {quote(name)}"):
                if name == "t":
                    raise ModelError("t is the time. Choose another name.")
                if key == "flows" and isinstance(name, str) and kinds.get(name) != "compartment":
                    continue  # a flow's name is a label, so `birth = "-> S: birth * N"` is fine
                if not is_name(name) or name != unicodedata.normalize("NFC", name):
                    raise ModelError("a name is letters, digits and underscores, and starts with no digit.")
                if name in kinds:
                    raise ModelError(f"that is also the name of a {kinds[name]}. Rename one of them.")
                kinds[name] = kind


def _labels(name: str, entry: ThirdPartyData, tables: Tables, folder: Path) -> list[str]:
    """Return the labels of one list of strata, from a list or from a file."""
    labels = entry
    if isinstance(entry, Mapping):
        with located(quote(name)):
            path, options = file_entry(table(entry, "", ["file", "column", "encoding", "sheet"]), folder)
            labels = read_labels(path, name, **options)
    if not is_name(name) or not is_list(labels) or len(labels) == 0:
        raise ModelError('expected a name and its labels, such as age = ["0-19", "20-64", "65+"].')
    if name in RESERVED or (name == "date" and tables["start"]):
        raise ModelError(f"results use the name {quote(name)} themselves. Choose another.")
    if len(labels) > MAX_STATE_VARIABLES:
        raise ModelError(
            f"{name} has {len(labels):,} labels, and the limit on state variables is {MAX_STATE_VARIABLES:,}."
        )
    if hasattr(labels, "dims"):  # xarray
        labels = np.asarray(labels)
    texts = [str(label) for label in labels]
    refuse_repeats(texts)
    return texts


def _disease_lists(tables: Tables) -> dict[str, list[str]]:
    """Return the two lists of the [disease] table, checked."""
    table_of_members = {"infected": "compartments", "new_infections": "flows"}
    require_known("key", tables["disease"], table_of_members)
    lists = {}
    for key, home in table_of_members.items():
        with located(key):
            lists[key] = name_list(tables["disease"].get(key, []))
            if not lists[key]:
                raise ModelError(f"it is missing or empty. List at least one of the {home}.")
            require_known(_KIND_OF_ENTRY[home], lists[key], tables[home])
    return lists
