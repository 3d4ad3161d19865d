"""`fit`: the parameters of a model that best explain its data, or their posterior."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.engine import Fingerprint, check_executor, fingerprint_of
from jaxepi.errors import ModelError, located, warn
from jaxepi.inference import diagnostics, estimates, streams
from jaxepi.inference.checkpoint import open_fit_checkpoint
from jaxepi.inference.driver import Driver
from jaxepi.inference.estimates import Estimates
from jaxepi.inference.filters.bootstrap import log_mean_exp
from jaxepi.inference.fitted import Fit
from jaxepi.inference.maximum_likelihood import checked_estimates
from jaxepi.inference.options import FitOptions
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.priors import Priors
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.inference.posterior.reading import DataSource
from jaxepi.inference.prior_checks import check_priors, check_sign, for_each_label, priors_not_held
from jaxepi.inference.progress import Progress
from jaxepi.inference.sampling import draw_chains
from jaxepi.inference.search import find_maximum
from jaxepi.inference.stepping import Stepping
from jaxepi.model import Model
from jaxepi.model.checks import table
from jaxepi.tables import PathLike

if TYPE_CHECKING:
    from distributed import Client


def fit(
    model: Model,
    data: DataSource,
    *,
    method: str = "mle",
    priors: Mapping[str, str | Sequence[float]] | None = None,
    particles: int | None = None,
    starts: int | None = None,
    iterations: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept: float | None = None,
    floor: float = 0.0,
    checkpoint: PathLike | None = None,
    executor: Client | None = None,
    progress: bool | None = None,
    **run: object,
) -> Fit:
    """Fit the parameters that have priors to the data.

    A model without noise is fitted by BFGS or NUTS, on exact gradients. One with noise is fitted by iterated filtering
    (IF2) or particle MCMC.

    Args:
        model: A model with an [observations] table.
        data: A table's path or a DataFrame, with a column of times and a column for each observation. A dict
            gives each observation a table of its own.
        method: "mle" for the maximum of the likelihood, which takes only its bounds and its starts from the priors, or
            "posterior" for draws from the posterior.
        priors: A distribution for each parameter to fit, as in {"beta": "lognormal(0, 1)"}, in place of the model's
            [priors]. A pair of numbers stands for a uniform distribution.
        particles: The number in each particle filter, for a model with noise. More give a less noisy likelihood. The
            default is 1,000, and for particle MCMC as many as its likelihood needs.
        starts: The number of points from which the maximum is sought. More are likelier to find the highest of
            several. The default is 16, or 6 with noise.
        iterations: The number of passes that IF2 makes through the data. More get closer to the maximum. The default
            is 60.
        chains: The number of Markov chains for a posterior. More show better whether they have mixed. The default is 4.
        draws: The number of draws that each chain keeps. More give steadier intervals. The default is 1,000, or 2,000
            with noise, and chains that have not mixed by then run on and are thinned to that many.
        warmup: The number of draws with which each chain is tuned first. The default is 300, or 500 with noise.
        target_accept: The share of its proposals that a chain is tuned to accept. A higher one makes NUTS take shorter
            steps, which are slower but diverge less. The default is 0.9, and 0.98 if draws diverge at that. With
            noise it is 0.15.
        floor: A small number that is added to each row's likelihood, so that no row is impossible.
        checkpoint: A file that keeps the progress. The same call resumes from it.
        executor: A Dask client, whose workers then share the starts or the chains.
        progress: Whether to show a progress bar. By default one appears in a terminal or a notebook.
        **run: The further arguments of `loglik`, for the run and for reading the table. A parameter that `params` or
            `initial` sets is held at that value, whatever the model's [priors] say.

    Returns:
        A `Fit`, with the estimates and their intervals, and methods to forecast, plot and save.

    Examples:
        >>> import jaxepi, pandas as pd
        >>> model = jaxepi.Model(
        ...     compartments={"X": 0},
        ...     parameters={"rate": 1},
        ...     flows={"arrival": "-> X: rate"},
        ...     observations={"cases": "poisson(total(arrival))"},
        ... )
        >>> data = pd.DataFrame({"day": [1, 2, 3, 4], "cases": [8, 13, 9, 10]})
        >>> fit = jaxepi.fit(model, data, priors={"rate": "lognormal(2, 1)"}, scheme="euler", dt=1)
        >>> round(fit.params["rate"], 2)
        10.0
    """
    problem = _with_priors(InferenceProblem.from_arguments(model, data, floor, run), priors, run)
    sizes = {
        "particles": particles,
        "starts": starts,
        "iterations": iterations,
        "chains": chains,
        "draws": draws,
        "warmup": warmup,
        "target_accept": target_accept,
    }
    options = FitOptions.from_arguments(problem, method, floor, sizes)
    if executor is not None:
        check_executor(executor)

    with ExitStack() as stack:
        driver = Driver(executor, stack.enter_context(Progress(progress)))
        if checkpoint is not None:
            identity = _fingerprint(problem, options, particles), _format_1_digest(problem, options, particles)
            driver = replace(driver, checkpoint=stack.enter_context(open_fit_checkpoint(checkpoint, *identity)))
        fitted = _run(problem, options, driver)
    for finding in fitted.findings:
        if finding not in problem.findings:  # those of the data and the priors came before the work
            warn(f"{model.place}: {finding.message}")
    return fitted


def _with_priors(problem: InferenceProblem, priors: object, run: Mapping[str, object]) -> InferenceProblem:
    """Return the problem whose model's [priors] are those of the parameters to fit."""
    model = problem.model
    with located(f"{model.place}, priors"):
        if priors is None:
            chosen = priors_not_held(model, [*table(run.get("params"), ""), *table(run.get("initial"), "")])
        else:
            chosen = for_each_label(model, table(priors, '"beta": "lognormal(0, 1)"'))
        if not chosen:
            raise ModelError('there are none. Give one for each parameter to fit, as in beta = "lognormal(0, 1)".')
    tables = model.to_dict()
    tables["priors"] = chosen
    model = Model(**tables, source=model.source)
    findings = check_priors(model, Priors.from_model(model))
    for finding in findings:
        warn(f"{model.place}: {finding.message}")
    return replace(problem, model=model, findings=(*problem.findings, *findings))


def _run(problem: InferenceProblem, options: FitOptions, driver: Driver) -> Fit:
    """Find the maximum, and then check it, or for a posterior draw chains from around it."""
    search = find_maximum(Posterior.from_problem(problem, options.particles, driver.executor), options, driver)
    if options.method == "mle":
        return _report(search.stepping, options, checked_estimates(search, options.iterations, driver))
    chains, stepping, doubts = draw_chains(search, options, driver)
    found = estimates.from_chains(stepping.accurate.priors, chains)
    return _report(stepping, options, found._replace(findings=doubts + found.findings))


def _report(stepping: Stepping, options: FitOptions, found: Estimates) -> Fit:
    """Return the fit. Its likelihood is estimated afresh, as the highest of several noisy estimates is too high."""
    posterior = stepping.accurate
    problem = posterior.problem
    results = posterior.filter(found.point[None], streams.FINAL_LOGLIK, problem.repeats)
    loglik, standard_error = log_mean_exp(results.logliks)
    findings = [*problem.findings, *stepping.findings, *found.findings]
    findings += diagnostics.check_filters(problem.data.times, results.ess, posterior.particles)
    if np.isinf(loglik):
        findings.append(results.why_impossible())
    findings += diagnostics.check_gradients(problem)
    if options.method == "mle":
        findings += diagnostics.check_swarm(problem, options.particles)
    for name, lower in zip(posterior.priors, found.columns["lower"]):
        if lower < 0:  # a narrow prior is no bound on a likelihood
            findings += [own for own in check_sign(problem.model, posterior.priors, name) if own not in findings]
    record = options.record() | {"loglik": float(loglik), "sem": float(standard_error) if problem.noisy else 0.0}
    working = {"working_scheme": stepping.cheapest.problem.settings.scheme.label, "working_dt": stepping.cheapest.dt}
    record |= {"target_accept": options.target_accept, **working}
    return Fit.from_estimates(problem, record, found._replace(findings=findings))


def _fingerprint(problem: InferenceProblem, options: FitOptions, given_particles: int | None) -> Fingerprint:
    """Return all that decides a fit's answer: what decides its run, and its priors, options and data."""
    model = problem.model
    entries: dict[str, object] = {**options.record(), "the given particles": given_particles}
    if "target_accept" in options.given:
        entries["target_accept"] = options.target_accept
    entries |= {f"the given {name}": name in model.run for name in ("scheme", "dt")}
    entries |= {"check_step": model.run.get("check_step"), "the list of priors": list(model.priors)}
    entries |= {f"the prior of {name}": text for name, text in model.priors.items()}
    entries |= {f"the data of {name}": values for name, values in problem.data.values.items()}
    entries |= {f"the data beside {name}": values for name, values in problem.data.covariates.items()}
    return fingerprint_of(Posterior.from_problem(problem, options.particles).problem.settings).including(entries)


def _format_1_digest(problem: InferenceProblem, options: FitOptions, given_particles: int | None) -> str:
    """Return the digest by which a checkpoint of format 1 knows its fit."""

    def spelled(value: object) -> object:
        return value.tolist() if isinstance(value, np.ndarray) else str(value)

    run = {name: value for name, value in problem.model.run.items() if name not in ("workers", "backend")}
    tables = problem.model.to_dict() | {"run": run}
    tables.pop("day_zero", None)  # which format 1 did not know
    description: list[object] = [tables, options.record(), given_particles, problem.data.times, problem.data.values]
    if "target_accept" in options.given:  # no fit of that format had one
        description.append(options.target_accept)
    return hashlib.sha256(json.dumps(description, default=spelled).encode()).hexdigest()
