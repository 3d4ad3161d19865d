"""A model's tables as plain, checked data. Expressions are still text here."""

import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.events import event_tables
from jaxepi.model.inputs import input_table
from jaxepi.model.noise import NOISE_KINDS
from jaxepi.model.parser import is_name
from jaxepi.model.values import finite_number, is_list, name_list, refuse_repeats, stratified_value, table

MAX_STATE_VARIABLES = 20_000

TEXTS = ("name", "description", "citation", "time_unit")
_NAMED = {
    "compartments": "compartment",
    "parameters": "parameter",
    "derived": "derived value",
    "inputs": "input",
    "flows": "flow",
}
TABLES = (*TEXTS, *_NAMED, "noise", "disease", "scenarios", "run", "history", "events", "strata", "derivatives")
RUN_KEYS = (
    *("t_end", "dt", "scheme", "noise", "paths", "seed", "params", "initial", "sweep", "save_every", "save_at"),
    *("variables", "outcomes", "quantiles", "covariance", "keep_paths", "dtype", "workers"),
    *("antithetic", "rtol", "brownian_dt", "backend", "sampling", "check_step", "accuracy", "extrapolate"),
)
# A result's own dimensions and columns.
RESERVED = (
    *("time", "variable", "other", "outcome", "quantile", "path", "point", "count", "steps", "step_size"),
    *("mean", "var", "std", "sem", "min", "max", "cov", "corr", "quantiles", "paths", "negative", "failed"),
    *("var_sem", "step_error"),
)


def checked_tables(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key in TABLES:
        if key in TEXTS:
            tables[key] = "" if given[key] is None else given[key]
            if not isinstance(tables[key], str):
                raise ModelError(f"{key}: expected a text in quotes, but got {quote(given[key])}.")
        elif key == "events":
            tables[key] = _plain(event_tables(given[key]))
        else:
            with located(f"[{key}]"):
                if key == "noise" and isinstance(given[key], str) and given[key] in NOISE_KINDS:
                    raise ModelError(f"noise={quote(given[key])} is a setting of simulate(), or of the [run] table.")
                tables[key] = table(given[key], "name = value", RUN_KEYS if key == "run" else None)
    _check_names(tables)
    with located("[strata]"):
        labels = _read_strata(tables)
    if (size := len(tables["compartments"]) * max(len(labels), 1)) > MAX_STATE_VARIABLES:
        raise ModelError(
            f"[compartments]: the model has {size:,} state variables and the limit is "
            f"{MAX_STATE_VARIABLES:,}. Use fewer compartments or strata."
        )

    def start(value: Any) -> Any:
        if isinstance(value, str):
            return value
        value = stratified_value(value, labels, folder)
        if is_list(value) and is_list(value[0]):
            raise ModelError("this is a matrix. Give one number, or one for each stratum.")
        return value

    def parameter(value: Any) -> Any:
        if isinstance(value, str):
            raise ModelError(f"{quote(value)} is a text. Write a number without quotes, or move it to [derived].")
        return stratified_value(value, labels, folder)

    def scenario(entry: Any) -> dict[str, Any]:
        entry = table(entry, "beta = 0.15")
        require_known("parameter", entry, [*tables["parameters"], *tables["compartments"]])
        return _each(entry, "value", lambda name, v: (parameter if name in tables["parameters"] else start)(v))

    readers: dict[str, tuple[str, Callable[[Any], Any]]] = {
        "compartments": ("compartment", start),
        "parameters": ("parameter", parameter),
        "derived": ("derived value", lambda value: value if isinstance(value, str) else finite_number(value)),
        "history": ("history of", start),
        "inputs": ("input", lambda entry: input_table(entry, folder)),
        "scenarios": ("scenario", scenario),
    }
    for key, (kind, read) in readers.items():
        tables[key] = _each(tables[key], kind, lambda _, value: read(value))  # noqa: B023
    with located("[history]"):
        for name in tables["history"].keys() & tables["derived"]:
            raise ModelError(f"{quote(name)} is derived. Give the history of the compartments that it is made from.")
        require_known("compartment", tables["history"], tables["compartments"])
    with located("[disease]"):
        _read_disease(tables)
    tables["noise"], tables["run"] = _plain(tables["noise"]), _plain(tables["run"])
    return tables


def _each(entries: Mapping[str, Any], kind: str, read: Callable[[str, Any], Any]) -> dict[str, Any]:
    values = {}
    for name, value in entries.items():
        with located(f"{kind} {quote(name)}"):
            values[name] = read(name, value)
    return values


def _plain(value: Any) -> Any:
    """A copy with arrays and tuples as lists."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _check_names(tables: dict[str, Any]) -> None:
    if not tables["compartments"]:
        raise ModelError("[compartments]: there are none. List each with its start, such as S = 990.")
    kinds: dict[str, str] = {}
    for key, kind in _NAMED.items():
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


def _read_strata(tables: dict[str, Any]) -> tuple[str, ...]:
    if len(tables["strata"]) > 1:
        raise ModelError('a model has one list of strata. Cross them into one, with labels like "north 0-19".')
    for dimension, labels in tables["strata"].items():
        if not is_name(dimension) or not is_list(labels) or not len(labels):
            raise ModelError('expected a name and its labels, such as age = ["0-19", "20-64", "65+"].')
        if dimension in RESERVED:
            raise ModelError(f"results use the name {quote(dimension)} themselves. Choose another.")
        tables["strata"][dimension] = [str(label) for label in labels]
        refuse_repeats(tables["strata"][dimension])
        return tuple(tables["strata"][dimension])
    return ()


def _read_disease(tables: dict[str, Any]) -> None:
    disease = tables["disease"]
    members = {"infected": "compartments", "new_infections": "flows"}
    require_known("key", disease, members)
    for key, home in members.items() if disease else ():
        with located(key):
            disease[key] = name_list(disease.get(key, []))
            if not disease[key]:
                raise ModelError(f"it is missing or empty. List at least one of the {home}.")
            require_known(_NAMED[home], disease[key], tables[home])
