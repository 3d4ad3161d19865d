"""Simulation-based calibration: draw parameters from the priors, draw data, fit, and see whether the intervals cover.

`python -m tests.inference.calibration` prints the table in the manual's page on fitting.
"""

import multiprocessing
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxepi
from jaxepi import Model
from jaxepi.model.distributions import quantile_function

FITS_PER_MODEL = 35
WITHOUT_NOISE, WITH_NOISE = {"scheme": "rk4", "dt": 0.5}, {"scheme": "binomial", "dt": 0.5}
METHODS = {
    "BFGS": ("mle", WITHOUT_NOISE),
    "NUTS": ("posterior", WITHOUT_NOISE),
    "IF2": ("mle", WITH_NOISE),
    "particle MCMC": ("posterior", WITH_NOISE),
}


class Study(NamedTuple):
    model: Model
    every: float  # the time between rows
    rows: int
    ahead: int  # how many rows after the data the forecast is checked


STUDIES = {
    "reported share": Study(
        Model(
            compartments={"S": 4980, "I": 20, "R": 0},
            parameters={"beta": 0.5, "rho": 0.4},
            flows={"infection": "S -> I: beta * S * I / 5000", "recovery": "I -> R: 0.25 * I"},
            observations={"cases": "negative_binomial(rho * total(infection), 20)"},
            priors={"beta": "lognormal(-0.6, 0.15)", "rho": "beta(8, 12)"},
        ),
        every=3,
        rows=8,
        ahead=2,
    ),
    "fitted date": Study(
        Model(
            compartments={"I": 50},
            parameters={"beta": 0.4, "day": 10, "contact": 1},
            flows={"infection": "-> I: beta * contact * I", "recovery": "I ->: 0.25 * I"},
            events=[{"at": "day", "set": {"contact": 0.3}}],
            observations={"cases": "negative_binomial(0.3 * total(infection), 30)"},
            priors={"beta": "normal(0.45, 0.05, lower=0)", "day": "normal(10, 2, lower=0)"},
        ),
        every=2,
        rows=10,
        ahead=2,
    ),
    "two spacings": Study(
        Model(
            compartments={"S": 19_900, "I": 100, "D": 0},
            parameters={"beta": 0.4, "fatality": 0.05},
            flows={
                "infection": "S -> I: beta * S * I / 20000",
                "recovery": "I ->: 0.25 * (1 - fatality) * I",
                "death": "I -> D: 0.25 * fatality * I",
            },
            observations={"cases": "poisson(0.1 * total(infection))", "deaths": "poisson(0.5 * total(death, 7))"},
            priors={"beta": "lognormal(-0.9, 0.1)", "fatality": "beta(5, 45)"},
        ),
        every=1,
        rows=14,
        ahead=7,
    ),
}


def one_fit(method: str, study_name: str, number: int) -> dict:
    """Return whether one fit warned, and whether its intervals cover the two parameters and a later count."""
    model, every, rows, ahead = STUDIES[study_name]
    kind, run = METHODS[method]
    rng = np.random.default_rng([list(METHODS).index(method), list(STUDIES).index(study_name), number])
    truth = {name: float(quantile_function(prior)(rng.random())) for name, prior in model.priors.items()}
    times, names = every * np.arange(1, rows + ahead + 1), list(model.observations)
    seed = int(rng.integers(1 << 30))
    drawn = jaxepi.simulate(model, save_at=times, params=truth, variables=names, paths=1, seed=seed, **run)
    data = pd.DataFrame(drawn.mean.values, columns=names).assign(day=times)
    if "deaths" in data:
        data.loc[times % 7 != 0, "deaths"] = np.nan

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxepi.errors.JaxepiWarning)
        fit = jaxepi.fit(model, data[:rows], method=kind, seed=seed + 1, workers=1, **run)
        forecast = fit.forecast(times[-1], variables=names[-1:], keep_paths=1000)
    summary, counts, later = fit.summary(), forecast.paths.isel(time=-1).values.ravel(), data[names[-1]].iloc[-1]
    # Ties among counts are broken at random, as an interval with whole ends would cover too often.
    rank = np.mean(counts < later) + rng.random() * np.mean(counts == later)
    first, second = (summary.loc[name, "lower"] <= value <= summary.loc[name, "upper"] for name, value in truth.items())
    return {
        "method": method,
        "model": study_name,
        "warned": any(issubclass(warning.category, jaxepi.errors.JaxepiWarning) for warning in caught),
        "findings": " ".join(finding.kind for finding in fit.findings),
        "first": first,
        "second": second,
        "forecast": 0.025 <= rank <= 0.975,
    }


def calibrate(method: str, fits_per_model: int = FITS_PER_MODEL) -> pd.DataFrame:
    """Return a row for each fit by this method. Processes are renewed, as each fit leaves compiled code behind."""
    jobs = [(method, study, number) for number in range(fits_per_model) for study in STUDIES]
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=27) as pool:
        return pd.DataFrame(pool.starmap(one_fit, jobs, chunksize=1))


def table_row(fits: pd.DataFrame) -> str:
    """Return how often fits warned, and how often the others covered."""
    quiet = fits[~fits["warned"]]
    covered = [f"{quiet[column].mean():.1%}" for column in ("first", "second", "forecast")]
    return "| " + " | ".join([fits["method"][0], str(len(fits)), str(fits["warned"].sum()), *covered]) + " |"


if __name__ == "__main__":
    for name in sys.argv[1:] or METHODS:
        print(table_row(calibrate(name)), flush=True)
