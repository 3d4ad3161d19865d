"""One gradient of a log-likelihood with tangents in the lanes, against XLA's reverse mode. It shows where each wins."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from jax import lax

from benchmarks.harness import Row, race, require_agreement
from jaxepi import Model
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.problem import InferenceProblem

SIZES = [(1, 4), (1, 64), (4, 4), (16, 16), (32, 16), (32, 32), (64, 16)]  # strata and parameters
CALLS = 50


def run(scale: float) -> Iterator[Row]:
    for strata, parameters in SIZES if scale == 1 else SIZES[:1]:
        model, data = _seir(strata, parameters)
        contestants = {}
        for backend in ("native", "xla"):
            problem = InferenceProblem.from_arguments(model, data, 0, {"scheme": "rk4", "dt": 0.5, "backend": backend})
            gradient = Posterior.from_problem(problem, 1).gradient(with_prior=True)
            contestants[backend] = partial(gradient.map, lambda run, x: run(_many, x), [np.zeros(parameters)])
        ours, theirs = race(contestants).values()
        require_agreement("XLA", theirs.answer, ours.answer, 1e-8 * np.max(np.abs(ours.answer)))
        detail = f"{ours.seconds / CALLS * 1e6:.0f} and {theirs.seconds / CALLS * 1e6:.0f} µs"
        work = f"A gradient against XLA's: {parameters} parameters; strata: {strata}"
        yield Row(work, theirs.seconds / ours.seconds, None, detail)


def _many(value_and_gradient, point):
    return lax.fori_loop(0, CALLS, lambda _, last: value_and_gradient(point + 1e-15 * last)[1], point)


def _seir(strata: int, parameters: int) -> tuple[Model, pd.DataFrame]:
    """With a dense contact matrix. The parameters are rates by stratum, or without strata by period."""
    tables = {"compartments": {"S": 1000, "E": 0, "I": 2}, "observations": {"y": "poisson(total(onset))"}}
    flows = {"onset": "E -> I: 0.4 * E", "recovery": "I ->: 0.3 * I"}
    data = pd.DataFrame({"t": np.arange(1, 41), "y": 3})
    if strata == 1:
        names, width = [f"b{k}" for k in range(parameters)], 40 / parameters
        beta = " + ".join(f"{name} * exp(-(t / {width} - {k})^2)" for k, name in enumerate(names))
        flows["infection"], tables["parameters"] = f"S -> E: ({beta}) * S * I / 2000", dict.fromkeys(names, 1)
    else:
        labels = [f"a{k}" for k in range(strata)]
        names, contacts = (
            [f"beta[{label}]" for label in labels[:parameters]],
            np.random.default_rng(0).random((strata, strata)),
        )
        tables |= {"strata": {"age": labels}, "parameters": {"beta": 1, "C": contacts / strata}}
        flows["infection"], data = (
            "S -> E: beta * S * (C @ I) / 1000",
            data.merge(pd.DataFrame({"age": labels}), "cross"),
        )
    return Model(**tables, flows=flows, priors=dict.fromkeys(names, "lognormal(0, 1)")), data
