"""`simulate`: many paths at many parameter points, returned as statistics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
from numpy.typing import ArrayLike, DTypeLike

from jaxepi.aliases import PlainData, ThirdPartyData
from jaxepi.engine.accuracy import Choice, choose_step
from jaxepi.engine.execution.checkpoint import open_checkpoint
from jaxepi.engine.execution.runner import RunTiles, run_to_completion, temporary_totals
from jaxepi.engine.execution.threads import run_tiles_on_threads
from jaxepi.engine.planning.arguments import resolve_settings
from jaxepi.engine.planning.backend import choose_backend, local_devices, suits_accelerator
from jaxepi.engine.planning.plan import Plan
from jaxepi.engine.planning.settings import Settings
from jaxepi.engine.planning.warnings import warn_of_likely_mistakes
from jaxepi.errors import ModelError, quietly, quote, require_known
from jaxepi.loading import xarray_loading_meanwhile
from jaxepi.model import Model, require_model
from jaxepi.model.schema import RUN_KEYS
from jaxepi.model.times import Time
from jaxepi.results import Result
from jaxepi.schemes import Scheme
from jaxepi.tables import PathLike

if TYPE_CHECKING:
    from distributed import Client


def simulate(
    model: Model,
    t_end: Time | None = None,
    dt: float | None = None,
    *,
    scheme: str | Scheme | None = None,
    noise: str | None = None,
    paths: int | None = None,
    seed: int | None = None,
    params: Mapping[str, object] | None = None,
    initial: Mapping[str, object] | None = None,
    sweep: Mapping[str, object] | PathLike | ThirdPartyData | None = None,
    save_every: float | None = None,
    save_at: ArrayLike | None = None,
    variables: Sequence[str] | None = None,
    outcomes: Mapping[str, str] | Sequence[str] | None = None,
    quantiles: ArrayLike | None = None,
    covariance: bool | None = None,
    keep_paths: int | None = None,
    dtype: DTypeLike | None = None,
    workers: int | None = None,
    antithetic: bool | None = None,
    rtol: float | None = None,
    brownian_dt: float | None = None,
    backend: str | None = None,
    sampling: str | None = None,
    check_step: bool | None = None,
    accuracy: float | None = None,
    extrapolate: bool | None = None,
    t_start: Time | None = None,
    by: Sequence[str] | None = None,
    observe_every: float | None = None,
    draws: Mapping[str, object] | PathLike | ThirdPartyData | None = None,
    scenarios: Mapping[str, PlainData] | Sequence[str] | None = None,
    baseline: str | None = None,
    checkpoint: PathLike | None = None,
    executor: Client | None = None,
    progress: bool | None = None,
    **unknown: object,
) -> Result:
    """Run many paths of a model, and return their statistics over time.

    An argument that is left out comes from the model's [run] table, or else has the default given here in brackets.

    Args:
        model: The model to run.
        t_end: When the run ends. If the model has a `start`, this and any other time may be a date.
        dt: The longest step. A shorter one has less bias and costs more. Steps land on saves and events. If it is
            left out, it is a thousandth of the run, or less if a check of its bias demands that.
        scheme: The numerical method, as a name or an object from `jaxepi.schemes` ("patankar").
        noise: "environmental" (the [noise] table, and the default if there is one), "demographic", "both" or "none".
        paths: How many paths to run at each point (1,000 with noise, 1 without). Four times as many halve the
            standard errors. Path i of a seed is the same path in every run.
        seed: A whole number that fixes the random numbers (0).
        params: Values by name, in place of the model's parameters.
        initial: Starting values by compartment, in place of the model's.
        sweep: The points to run at: lists of values by name, for a full grid; or a DataFrame or a table's path, for
            one point per row. Every point gets the same random numbers.
        save_every: The time between reports (about 200 of the steps are reported).
        save_at: The times to report, in place of `save_every`.
        observe_every: Draw each observation that counts a flow this often, and report the sum of its draws since the
            save before. By default it is drawn once for each save.
        variables: What to report: compartments (all of them), derived values, or flows, for the amount moved since
            the last report.
        outcomes: One number for each path, by name, as in {"peak": "peak(I)"}. An outcome is an expression of peak,
            peak_time, trough, trough_time, first_time, total and final.
        quantiles: The levels, from 0 to 1, of the quantiles to report (none).
        covariance: Whether to report the covariance between variables (no).
        keep_paths: How many of the first paths to keep whole (0).
        dtype: The precision of the paths: "float64" (the default), or "float32", which is faster. Statistics are in
            float64 either way.
        workers: How many threads to use (enough for every core or device). They change no bit of the result.
        antithetic: Whether each odd path mirrors the noise of the one before it (no). That can lower the errors.
        rtol: Stop once every outcome's standard error is this share of its mean. `paths` is then the cap.
        brownian_dt: Build each Brownian increment from steps this long, so that runs with different `dt` share their
            paths.
        backend: "native" (one fused loop, on a CPU), "xla", or "auto" (the default) for the first wherever it wins.
        sampling: "random" (the default), or "sobol" for Brownian paths that are spread evenly, with smaller errors.
        check_step: Whether to estimate the step's bias, as `result.step_error` (only if no `dt` is given).
        accuracy: The relative error allowed in the means of the outcomes, or else of the variables, with 95%
            confidence. It picks the step, the sampling and the paths, of which `paths` is then the cap.
        extrapolate: Whether `accuracy` may correct the means by a pilot on finer steps, where that costs less (yes).
        t_start: When the run starts (0).
        by: The lists of strata to report by (all). The others are summed, path by path.
        draws: Uncertain parameters, drawn anew for each path: a distribution for each, as {"beta": "uniform(2, 5)"};
            or a DataFrame, a table's path or ArviZ data, whose rows the paths take in turn.
        scenarios: Changes by name, as {"none": {}, "lockdown": {"beta": 0.2}}, or names from the model.
        baseline: The scenario that `result.difference` subtracts from the others, path by path.
        checkpoint: A file that keeps the progress. The same call resumes from it, and more `paths` extend it.
        executor: A `dask.distributed.Client`, whose workers then run the paths.
        progress: Whether to show a bar (on a terminal or in a notebook).
        **unknown: Any other argument is an error, which suggests what was meant.

    Returns:
        A `Result`. Its `mean`, `var`, `sem` and other statistics are xarray arrays over the swept parameters, time
        and variable, and its `outcomes` has the same statistics for each outcome.

    Examples:
        >>> import jaxepi
        >>> decay = jaxepi.Model(compartments={"X": 100}, parameters={"k": 1}, flows={"loss": "X ->: k * X"})
        >>> result = jaxepi.simulate(decay, t_end=1, noise="demographic", paths=10_000, sweep={"k": [1, 2]})
        >>> result.mean.sel(variable="X", time=1).values.round()
        array([37., 14.])
    """
    arguments = {name: value for name, value in locals().items() if name not in ("model", "unknown")}
    return simulate_with(model, arguments | unknown)


def simulate_with(model: Model, arguments: Mapping[str, object]) -> Result:
    """Run `simulate` with keyword arguments that have not been checked, such as those that a study passes on."""
    require_model(model)
    _refuse_unknown_arguments(model, arguments)
    with xarray_loading_meanwhile():
        settings = resolve_settings(model, **{name: value for name, value in arguments.items() if name in RUN_KEYS})
        progress = arguments.get("progress")
        return _run(
            settings,
            arguments.get("checkpoint"),
            arguments.get("executor"),
            None if progress is None else bool(progress),
        )


def _refuse_unknown_arguments(model: Model, arguments: Mapping[str, object]) -> None:
    known = [*RUN_KEYS, "checkpoint", "executor", "progress"]
    unknown = [name for name in arguments if name not in known]
    if "scenario" in unknown:
        raise ModelError(f"choose the scenario first, with model.replace(scenario={quote(arguments['scenario'])}).")
    for name in unknown:
        if name in model.parameters or name in model.compartments:
            table = "params" if name in model.parameters else "initial"
            raise ModelError(f"unknown argument {quote(name)}. To set it, write {table}={{{quote(name)}: ...}}.")
    require_known("argument", unknown, known)


def _run(settings: Settings, checkpoint_file: object, executor: object, show_progress: bool | None) -> Result:
    """Plan the run, choose its step, and run its tiles on this machine or on the executor's cluster."""
    devices = local_devices(settings)
    plan = Plan.from_settings(settings, accelerator=_are_accelerators(devices) and executor is None)
    warn_of_likely_mistakes(plan)

    run_tiles: RunTiles = partial(run_tiles_on_threads, devices)
    if executor is not None:
        from jaxepi.engine.execution.cluster import Cluster  # Dask is an extra

        cluster = Cluster(executor)
        plan = plan.retiled(accelerator=cluster.has_accelerator() and suits_accelerator(settings))
        run_tiles = cluster.run

    if checkpoint_file is None:
        with temporary_totals(plan) as totals:
            plan, step_report = _choose_step_locally(choose_backend(plan), devices, resumed=False)
            return run_to_completion(plan, totals, run_tiles, show_progress, step_report)
    with open_checkpoint(checkpoint_file, plan) as checkpoint:
        plan, step_report = _choose_step_locally(checkpoint.plan, devices, checkpoint.resumed)
        checkpoint.use_plan(plan)
        return run_to_completion(plan, checkpoint, run_tiles, show_progress, step_report)


def _choose_step_locally(plan: Plan, devices: Sequence[jax.Device], resumed: bool) -> Choice:
    """Return the plan with its step checked by a pilot on this machine. A resumed run keeps its step and its tiles."""
    if plan.accelerator != _are_accelerators(devices):  # the paths run on a cluster that is unlike this machine
        local_plan = choose_backend(plan.retiled(accelerator=not plan.accelerator))
        chosen, step_report = choose_step(local_plan, devices, keep_step=resumed)
        with quietly():
            remote_plan = Plan.from_settings(chosen.settings, accelerator=plan.accelerator, layout=plan.layout)
            return Choice(choose_backend(remote_plan), step_report)
    chosen, step_report = choose_step(plan, devices, keep_step=resumed)
    if resumed:
        chosen = replace(plan, settings=chosen.settings)
    return Choice(chosen, step_report)


def _are_accelerators(devices: Sequence[jax.Device]) -> bool:
    return devices[0].platform != "cpu"
