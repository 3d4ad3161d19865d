"""A description of all that decides a run's paths and statistics, which a checkpoint stores and compares.

It has a named entry for each setting and each part of the model, so that a refusal can say what differs. Stored
checkpoints hold these names and texts, so neither may change.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from numbers import Real
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxepi.engine.backends.base import Layout
from jaxepi.engine.backends.xla.tile import Tile, TileState
from jaxepi.engine.kernel.program import TileData
from jaxepi.engine.planning.plan import Plan, TileId
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import warn
from jaxepi.model.schema import TEXTS
from jaxepi.schemes import Binomial, Euler, Scheme

_SETTINGS = (
    *("noise", "t_end", "dt", "brownian_dt", "seed", "antithetic"),
    *("variables", "outcomes", "quantiles", "covariance", "dtype"),
)
_TABLES_LEFT_OUT = (*TEXTS, "start", "day_zero", "priors", "scenarios", "run", "disease")  # any other table counts
_ORDERED_TABLES = ("compartments", "flows", "derivatives", "noise")  # their order decides the random numbers
_ENTRY_NAMES = {
    "compartments": "the start of",
    "parameters": "parameter",
    "derived": "derived value",
    "flows": "flow",
    "history": "the history of",
    "inputs": "input",
    "events": "event",
}
# A user's scheme is traced with the model and the engine around it. The digest of a bundled scheme in its place tells
# a change in the user's code from a change in jaxepi or JAX.
_USERS_CODE = "the scheme's code"
_SURROUNDING_CODE = "the code around it"
_LONGEST_TEXT = 120  # characters; a longer value is kept as a digest
_DIGEST_MARK = "#"
_MOST_DIFFERENCES_NAMED = 6


@dataclass(frozen=True)
class Fingerprint:
    """A text for each thing that decides a run, by the name that a message gives it."""

    entries: dict[str, str]

    @classmethod
    def from_plan(cls, plan: Plan) -> Fingerprint:
        """Describe a run, but for what it may change when it resumes: its paths, its precision, and where it runs."""
        scheme = plan.settings.scheme
        users_objects: list[object] = []
        entries = {"scheme": _spelled(scheme, users_objects)}
        entries |= {name: _text(value) for name, value in _settings_and_model(plan.settings).items()}
        if users_objects:
            entries[_USERS_CODE] = _code_digest(plan, scheme)
            entries[_SURROUNDING_CODE] = _code_digest(plan, Binomial() if scheme.whole_individuals else Euler())
        return cls(entries)

    def including(self, values: Mapping[str, object]) -> Fingerprint:
        """Return this fingerprint with further entries, whose values are arrays or what JSON can hold."""
        return Fingerprint(self.entries | {name: _text(value) for name, value in values.items()})

    def differences(self, stored: Mapping[str, str]) -> str:
        """Return in words how the `stored` entries differ from these, or an empty text if they do not."""
        not_compared = {_SURROUNDING_CODE}
        if self._cannot_compare_code(stored):
            not_compared.add(_USERS_CODE)
        names = [name for name in {**stored, **self.entries} if name not in not_compared]
        differing = [name for name in names if stored.get(name) != self.entries.get(name)]
        if _USERS_CODE in differing and len(differing) > 1:  # its digest changes with the rest, so it tells nothing
            differing.remove(_USERS_CODE)
        phrases = []
        for name in differing[:_MOST_DIFFERENCES_NAMED]:
            there, here = stored.get(name, "absent"), self.entries.get(name, "absent")
            if there.startswith(_DIGEST_MARK) or here.startswith(_DIGEST_MARK):
                phrases.append(f"{name} differs")
            else:
                phrases.append(f"{name} is {there} there and {here} here")
        if len(differing) > _MOST_DIFFERENCES_NAMED:
            phrases.append(f"and {len(differing) - _MOST_DIFFERENCES_NAMED} more")
        return "; ".join(phrases)

    def warn_if_code_is_unchecked(self, stored: Mapping[str, str], path: Path) -> None:
        """Warn if the run has a user's scheme, and the checkpoint at `path` cannot tell if its code has changed."""
        if self._cannot_compare_code(stored) or (_USERS_CODE in self.entries and _USERS_CODE not in stored):
            warn(
                f"{path}: another version of jaxepi or JAX began this run, so it cannot tell whether the code of "
                "your scheme has changed since. If it has, start afresh."
            )

    def _cannot_compare_code(self, stored: Mapping[str, str]) -> bool:
        if _USERS_CODE not in stored or _USERS_CODE not in self.entries:
            return False
        return stored.get(_SURROUNDING_CODE) != self.entries[_SURROUNDING_CODE]


def _settings_and_model(settings: Settings) -> dict[str, object]:
    """Return the values of the entries that describe the settings and the model's tables, without its prose."""
    tables = settings.model.to_dict()
    tables["parameters"] = dict(settings.model.parameters)  # a matrix as it was given, however it is held
    record = settings.record()
    values = {name: record[name] for name in _SETTINGS}
    values |= _optional_settings(settings)
    values |= {f"the list of {key}": list(tables[key]) for key in _ORDERED_TABLES if key in tables}
    values |= {"the list of save times": settings.time.saves, "the sweep": settings.points.sizes}
    values |= {f"the sweep of {name}": labels for name, (_, labels) in settings.points.coords.items()}
    for key, table in tables.items():
        if key not in _TABLES_LEFT_OUT:
            named = table.items() if isinstance(table, Mapping) else enumerate(table, 1)
            values |= {f"{_ENTRY_NAMES.get(key, key)} {name}": value for name, value in named}
    return values


def _optional_settings(settings: Settings) -> dict[str, object]:
    """Return the settings that have an entry only where they are used, as checkpoints of format 1 have none of them."""
    model, draws = settings.model, settings.sampling.draws
    values: dict[str, object] = {}
    if settings.sampling.method != "random":
        values["sampling"] = settings.sampling.method
    if settings.time.t_start:
        values["t_start"] = settings.time.t_start
    if settings.time.observe_every:
        values["observe_every"] = settings.time.observe_every
    if model.start:
        values["the start date"] = [model.start, model.time_unit]
    if settings.outputs.by != list(model.strata):
        values["by"] = f"[{', '.join(settings.outputs.by)}]"
    if settings.outputs.baseline:
        values["baseline"] = settings.outputs.baseline
    if draws and draws.names:
        values["the list of draws"] = draws.names
    values |= {f"the scenarios' {key}": column for key, column in settings.points.by_scenario.items()}
    if draws:
        # A distribution is known by its quantiles, in single precision so that SciPy's last digits do not matter.
        columns = draws.rows or draws.quantiles_at(np.linspace(0.01, 0.99, 128))
        for name, column in columns.items():
            values[f"the draw of {name}"] = column.astype(np.float32) if draws.quantiles else column
    return values


def _text(value: object) -> str:
    """Return a value as JSON, or as a digest if that would be long."""
    if isinstance(value, np.ndarray) and value.dtype.kind != "U":
        value = value.astype("<f8")
        if value.size > _LONGEST_TEXT:
            return _digest(value.tobytes())
    text = json.dumps(value, ensure_ascii=False, default=lambda array: array.tolist())
    return text if len(text) <= _LONGEST_TEXT else _digest(text.encode())


def _digest(content: bytes) -> str:
    return _DIGEST_MARK + hashlib.sha256(content).hexdigest()[:32]


def _spelled(value: object, users_objects: list[object]) -> str:
    """Return the call that builds a scheme or one of its fields. What brings a user's code joins `users_objects`."""
    if value is None or isinstance(value, bool | str):
        return repr(value)
    if isinstance(value, Real):
        return repr(float(value))
    if isinstance(value, tuple):
        return f"({', '.join(_spelled(item, users_objects) for item in value)})"
    if not type(value).__module__.startswith("jaxepi."):
        users_objects.append(value)
    if not is_dataclass(value) or isinstance(value, type):
        return "a function" if callable(value) else type(value).__name__
    arguments = [f"{field.name}={_spelled(getattr(value, field.name), users_objects)}" for field in fields(value)]
    return f"{type(value).__name__}({', '.join(arguments)})"


def _code_digest(plan: Plan, scheme: Scheme) -> str:
    """Return a digest of the operations in one step of `scheme`. Its source text would miss closures and globals."""
    program = replace(plan.program, stepper=replace(plan.program.stepper, scheme=scheme), most_parts=1)

    def step(data: TileData, dt: jax.Array) -> TileState:
        tile = Tile(program, Layout(1, 1), data)
        return tile.step(tile.start(), dt, dt, jax.numpy.int32(1))

    data = plan.data(TileId(0, 0))
    with jax.enable_x64(True):
        swept, drawn = jax.tree.map(lambda values: values[:1], (data.swept, data.drawn))
        traced = jax.make_jaxpr(step)(data._replace(swept=swept, drawn=drawn), 1.0)
    return _digest(" ".join(_operations(traced)).encode())


def _operations(value: object) -> Iterator[str]:
    """Yield a jaxpr's content as words. Its printed form depends on what was traced before, and leaves out arrays."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        for constant in getattr(value, "consts", ()):
            yield _digest(np.asarray(constant).tobytes())
        jaxpr = getattr(value, "jaxpr", value)
        results = [variable for equation in jaxpr.eqns for variable in equation.outvars]
        numbers = {variable: str(k) for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars, *results])}
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from _operations([item for name, item in sorted(equation.params.items()) if name != "name"])
        operands = [variable for equation in jaxpr.eqns for variable in equation.invars]
        for variable in [*operands, *jaxpr.outvars]:
            yield np.asarray(variable.val).tobytes().hex() if isinstance(variable, Literal) else numbers[variable]
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _operations(item)
    elif isinstance(value, Real | str | np.dtype):
        yield str(value)
