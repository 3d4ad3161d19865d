"""From the arguments of `simulate` to checked `Settings`.

Each setting comes from the call, or else from the model's [run] table, or else has a default. An error says which.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TypeVar, cast, overload

import numpy as np

from jaxepi.engine.planning.interval_times import INTERVAL_ROUNDING
from jaxepi.engine.planning.schedule import DEFAULT_SAVES, save_times
from jaxepi.engine.planning.settings import ExecutionSettings, OutputSettings, SamplingSettings, Settings, TimeSettings
from jaxepi.errors import ModelError, located, quote, require_known, warn
from jaxepi.model import Model, Points, require_model
from jaxepi.model.checks import (
    distinct_numbers,
    flag,
    name_list,
    number_list,
    positive_number,
    refuse_repeats,
    table,
    whole_number,
)
from jaxepi.model.model import Table, with_run_values
from jaxepi.model.noise import NOISE_KINDS
from jaxepi.model.times import read_time, read_times
from jaxepi.model.variation.draws import Draws
from jaxepi.schemes import Scheme, as_scheme

DEFAULT_STEPS = 1000
DEFAULT_PATHS = 1000
MAX_PATHS = 2**32 - 2**20  # a path's number is one word of the generator's counter
_MOST_PATHS_FOR_ACCURACY = 1 << 24  # unless the user gives another cap
_SAVES_BESIDE_OUTCOMES = 20  # under `accuracy`, where 200 saves would mean at least 200 steps
_MOST_FLOAT32_STEPS_FROM_ZERO = 10_000  # further from t = 0, float32 cannot tell one step's time from the next

OFF = object()  # an argument that cancels the [run] table's entry of the same name

Checked = TypeVar("Checked")


class _Arguments:
    """The arguments of a call, with the model's [run] table in place of those that were left out."""

    def __init__(self, model: Model, arguments: Mapping[str, object]) -> None:
        self.place = model.place
        self.given = {name: value for name, value in arguments.items() if value is not None and value is not OFF}
        overruled = [name for name, value in arguments.items() if value is OFF]
        if "save_at" in self.given or "save_every" in self.given:
            overruled += ["save_at", "save_every"]
        if "accuracy" in self.given:  # it picks these itself
            overruled += ["dt", "paths", "sampling", "antithetic", "rtol"]
        if "scenarios" in self.given:
            overruled += ["baseline"]
        defaults = {name: value for name, value in model.run.items() if name not in overruled}
        self.values = defaults | self.given

    def has(self, name: str) -> bool:
        """Return whether the call or the [run] table sets `name`."""
        return self.values.get(name) is not None

    @overload
    def read(self, name: str, check: Callable[[object], Checked]) -> Checked | None: ...

    @overload
    def read(self, name: str, check: Callable[[object], Checked], default: Checked) -> Checked: ...

    def read(self, name: str, check: Callable[[object], Checked], default: Checked | None = None) -> Checked | None:
        """Return the value of `name` as `check` converts it, or `default` if it is not set."""
        if not self.has(name):
            return default
        source = name if name in self.given else f"[run] {name}"
        with located(f"{self.place}, {source}"):
            return check(self.values[name])


def resolve_settings(model: Model, **arguments: object) -> Settings:
    """Return the settings of a run with these arguments of `simulate`.

    An argument that is None counts as left out. One that is `OFF` has its default, whatever the [run] table says.
    """
    require_model(model)
    run = _Arguments(model, arguments)
    scheme = run.read("scheme", as_scheme, as_scheme("patankar"))
    noise = run.read("noise", lambda kind: _noise(kind, model, scheme)) or _default_noise(model, scheme)
    draws = run.read("draws", lambda entry: Draws.from_argument(entry, model))
    variables = run.read("variables", _variables, list(model.declared.states))
    random = noise != "none" or any(model.observable(name) for name in variables)
    noisy = random or draws is not None

    if "t_start" in run.given:
        t_start = run.read("t_start", lambda value: read_time(value, model.calendar))
        if t_start != model.declared.numbers.t_start:
            model = model.with_tables(run={"t_start": t_start})
    outcomes: dict[str, str] = run.read("outcomes", named_outcomes, {})
    accuracy = run.read("accuracy", _relative_error)
    time = _time_settings(run, model, accuracy, has_outcomes=bool(outcomes))
    paths = _paths(run, random, draws, accuracy)
    model, points = with_run_values(model).points(
        cast(Table, run.given.get("params")),
        cast(Table, run.given.get("initial")),
        run.values.get("sweep"),
        run.values.get("scenarios"),
        draws.names if draws else (),
    )

    rtol = run.read("rtol", lambda value: _rtol(value, outcomes, accuracy))
    antithetic = run.read("antithetic", lambda value: _antithetic(value, scheme, paths), False)
    quickest = "sobol" if accuracy and not antithetic and not scheme.whole_individuals else "random"
    method = run.read("sampling", lambda kind: _sampling_method(kind, scheme, antithetic), quickest)
    seed = run.read("seed", lambda value: whole_number(value, 0, 2**64 - 1), 0)
    if draws:
        draws = draws.for_run(paths, may_stop_early=bool(rtol or accuracy), seed=seed)
    sampling = SamplingSettings(
        paths=paths,
        paths_given=run.has("paths"),
        seed=seed,
        method=method if noisy else "random",
        antithetic=antithetic and noisy,
        draws=draws,
        rtol=rtol if noisy else None,
        accuracy=accuracy,
        extrapolate=run.read("extrapolate", flag, True),
    )
    outputs = OutputSettings(
        variables=variables,
        by=run.read("by", lambda names: _by(names, model), list(model.strata)),
        outcomes=outcomes,
        baseline=run.read("baseline", lambda name: _baseline(name, points)),
        quantiles=run.read("quantiles", _quantile_levels) or [],
        covariance=run.read("covariance", flag, False),
        keep_paths=min(run.read("keep_paths", lambda value: whole_number(value, 0, MAX_PATHS), 0), paths),
    )
    execution = ExecutionSettings(
        dtype=run.read("dtype", lambda dtype: _precision(dtype, scheme, time), "float64"),
        workers=run.read("workers", lambda value: whole_number(value, 1, 1024)),
        backend=run.read("backend", _backend, "auto"),
    )
    return Settings(model, points, scheme, noise, time, sampling, outputs, execution)


def _time_settings(run: _Arguments, model: Model, accuracy: float | None, has_outcomes: bool) -> TimeSettings:
    """Return when the run ends, steps and saves. A save time after the [run] table's end extends the run."""
    t_start = model.declared.numbers.t_start
    t_end = run.read("t_end", lambda value: _not_before(read_time(value, model.calendar), t_start))
    saves = run.read("save_at", lambda values: _save_at(read_times(values, model.calendar), t_start))
    save_every = run.read("save_every", positive_number)
    with located(model.place):
        if saves is not None and save_every is not None:
            raise ModelError("give save_at or save_every, not both.")
        if saves is not None and (t_end is None or saves[-1] > t_end):
            if t_end is not None and "t_end" in run.given and saves[-1] > t_end + 1e-12 * abs(t_end):
                raise ModelError(f"save_at has {saves[-1]:g}, after t_end = {t_end:g}. Raise t_end or drop that time.")
            t_end = float(saves[-1])
        if t_end is None:
            raise ModelError("how long should it run? Give t_end, as an argument or in the [run] table.")
    default_dt = (t_end - t_start) / DEFAULT_STEPS
    dt = run.read("dt", positive_number, default_dt if default_dt else 1.0)
    if saves is None:
        most_saves = _SAVES_BESIDE_OUTCOMES if accuracy and has_outcomes else DEFAULT_SAVES
        save_every = save_every or run.read("observe_every", positive_number)
        with located(model.place, ", "):
            saves = save_times(t_start, t_end, dt, save_every, most_saves)
    return TimeSettings(
        t_start=t_start,
        t_end=t_end,
        dt=dt,
        dt_given=run.has("dt"),
        check_step=run.read("check_step", flag, not run.has("dt")) or bool(accuracy),
        saves=saves,
        save_every=save_every,
        brownian_dt=run.read("brownian_dt", positive_number),
        observe_every=run.read("observe_every", lambda value: checked_observe_every(value, save_every)),
    )


def checked_observe_every(value: object, save_every: float | None) -> float:
    """Return the argument `observe_every`, of which the interval between saves must be a whole multiple."""
    every = positive_number(value)
    draws_per_save = (save_every or every) / every
    if abs(draws_per_save - round(draws_per_save)) > INTERVAL_ROUNDING * draws_per_save:
        raise ModelError(f"draws at every {every:g} cannot be summed to saves at every {save_every:g}. Use a divisor.")
    return every


def _not_before(time: float, t_start: float) -> float:
    if time < t_start:
        raise ModelError(f"a run starts at {t_start:g}, so a time cannot be {time:g}. To start earlier, set t_start.")
    return time


def _save_at(values: np.ndarray, t_start: float) -> np.ndarray:
    times = np.sort(distinct_numbers(values, "time"))
    _not_before(times[0], t_start)
    return times


def _paths(run: _Arguments, random: bool, draws: Draws | None, accuracy: float | None) -> int:
    """Return the number of paths. They are `random` if they differ even at the same parameter values."""
    noisy = random or draws is not None
    default = _MOST_PATHS_FOR_ACCURACY if accuracy and noisy else _default_paths(random, draws)
    paths = run.read("paths", lambda value: whole_number(value, 1, MAX_PATHS), default)
    if noisy or paths == 1:
        return paths
    # The [run] table's paths were meant for its noise, so a call that turns the noise off needs only one.
    noise_turned_off = "noise" in run.given and "paths" not in run.given
    if accuracy or noise_turned_off:
        return 1
    warn(f'all {paths:,} paths are the same, as this run has no noise. Try noise="demographic".')
    return paths


def _default_paths(random: bool, draws: Draws | None) -> int:
    """Return the default number of paths, which gives every row of a table of draws equally many."""
    if draws and draws.count:
        paths_per_row = math.ceil(DEFAULT_PATHS / draws.count) if random else 1
        return draws.count * paths_per_row
    return DEFAULT_PATHS if random or draws else 1


def _choice(kind: str, value: object, choices: list[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    require_known(kind, [value], choices)
    return str(value)


def _by(value: object, model: Model) -> list[str]:
    names = model.declared.scope.strata.checked_names(name_list(value))
    return [name for name in model.strata if name in names]


def _baseline(name: object, points: Points) -> str:
    if not points.scenarios:
        raise ModelError('it names one of the scenarios, and the run has none. Add scenarios={"none": {}, ...}.')
    return _choice("scenario", name, list(points.scenarios))


def _noise(value: object, model: Model, scheme: Scheme) -> str:
    kind = _choice("kind of noise", value, list(NOISE_KINDS))
    if not scheme.whole_individuals:
        return kind
    if kind in ("environmental", "both") and (model.noise or not model.overdispersion):
        raise ModelError(
            f"{scheme.name} moves whole individuals, so it cannot add the [noise] table's Wiener processes. "
            'Use scheme="patankar" with noise="both".'
        )
    return "demographic"


def _default_noise(model: Model, scheme: Scheme) -> str:
    if not scheme.whole_individuals:
        return "environmental" if model.declared.noise_terms else "none"
    if model.noise:
        warn(f'{scheme.name} brings its own noise and leaves out the [noise] table. To agree, set noise="demographic".')
    return "demographic"


def _backend(name: object) -> str:
    return _choice("back end", name, ["auto", "native", "xla"])


def _antithetic(value: object, scheme: Scheme, paths: int) -> bool:
    if not flag(value):
        return False
    if scheme.whole_individuals:
        raise ModelError(f'{scheme.name} has no Brownian path to mirror. Use scheme="patankar", or leave it off.')
    if paths % 2 == 1 and paths > 1:
        raise ModelError(f"paths come in pairs, so their number must be even. Use paths={paths + 1}.")
    return paths > 1


def _sampling_method(value: object, scheme: Scheme, antithetic: bool) -> str:
    method = _choice("kind of sampling", value, ["random", "sobol"])
    if method == "sobol" and scheme.whole_individuals:
        raise ModelError(
            f"Sobol points outline a Brownian path, and {scheme.name} has none: it draws whole individuals. "
            'Use scheme="patankar" with noise="demographic", or sampling="random".'
        )
    if method == "sobol" and antithetic:
        raise ModelError("Sobol points are already balanced, and mirroring them gains nothing. Leave out antithetic.")
    return method


def _variables(value: object) -> list[str]:
    names = name_list(value)
    if not names:
        raise ModelError('the list is empty. Name at least one, as in ["I"].')
    return names


def named_outcomes(value: object) -> dict[str, str]:
    """Return the text of each outcome by its name. An outcome that was given no name goes by its own text."""
    if isinstance(value, str | list | tuple):
        return {text: text for text in name_list(value)}
    outcomes = {}
    for name, text in table(value, '"peak": "peak(I)"').items():
        if not isinstance(name, str) or not isinstance(text, str):
            raise ModelError(f'expected a name and a text, such as "peak": "peak(I)", but got {quote(text)}.')
        outcomes[name] = text
    return outcomes


def _relative_error(value: object) -> float:
    share = positive_number(value)
    if share >= 1:
        raise ModelError(f"it is a share of the mean, so it must be below 1, but is {share:g}. For 1%, write 0.01.")
    return share


def _rtol(value: object, outcomes: Mapping[str, str], accuracy: float | None) -> float:
    rtol = _relative_error(value)
    if accuracy:
        raise ModelError("accuracy decides the number of paths too. Give one of the two.")
    if not outcomes:
        raise ModelError('it judges the outcomes, and this run has none. Add one, as in outcomes={"peak": "peak(I)"}.')
    return rtol


def _quantile_levels(value: object) -> list[float]:
    levels = number_list(value).tolist()
    for level in levels:
        if not 0 <= level <= 1:
            raise ModelError(f"a level must be from 0 to 1, but one is {level:g}. For 95%, write 0.95.")
    refuse_repeats(levels)
    return levels


def _precision(value: object, scheme: Scheme, time: TimeSettings) -> str:
    """Return the name of a precision that is given as a name, as a type or as a NumPy dtype."""
    name = "float64" if value is float else getattr(value, "__name__", str(value))
    require_known("precision", [name], ["float64", "float32"])
    if name == "float32" and scheme.whole_individuals:
        raise ModelError(
            f'float32 cannot count beyond 16 million, so {scheme.name} needs "float64". '
            'For solve, first call jax.config.update("jax_enable_x64", True).'
        )
    if name == "float32" and abs(time.t_start) / time.dt > _MOST_FLOAT32_STEPS_FROM_ZERO:
        raise ModelError(
            'float32 cannot tell such short steps apart so far from t = 0. Use "float64", or a start date.'
        )
    return name
