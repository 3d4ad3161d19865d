"""Fit an SIR model to the influenza outbreak of 1978 in an English boarding school.

    python examples/boarding_school.py influenza_england_1978_school.csv

The file has a column of dates and a column `in_bed`. Those counts are negative binomial around I, in a school
of 763 with one case on the day before the first row. Optimistix finds the posterior's mode through the gradient
of `jaxepi.solve`, and importance sampling around the mode, under `vmap`, gives the intervals.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd
from jax.scipy.stats import expon, nbinom, norm
from scipy.special import softmax
from scipy.stats import multivariate_t

import jaxepi
from jaxepi.tables import read_series

SIR = jaxepi.Model(
    compartments={"S": 762, "I": 1, "R": 0},
    parameters={"beta": 2.0, "gamma": 0.4},
    flows={"infection": "S -> I: beta * S * I / 763", "recovery": "I -> R: gamma * I"},
)
UNKNOWNS = ["beta", "gamma", "overdispersion"]  # a count's variance is I + overdispersion * I²
GUESS = [2.0, 0.4, 0.2]
DRAWS = 20_000

Density = Callable[[jax.Array], jax.Array]


def log_posterior(days: np.ndarray, in_bed: np.ndarray) -> Density:
    """Of the unknowns' logarithms, which may take any value."""

    def density(logs: jax.Array) -> jax.Array:
        beta, gamma, overdispersion = jnp.exp(logs)
        rates = {"beta": beta, "gamma": gamma}
        ill = jaxepi.solve(SIR, rates, dt=0.1, scheme="rk4", save_at=days, variables=["I"])[:, 0]
        likelihood = nbinom.logpmf(in_bed, 1 / overdispersion, 1 / (1 + overdispersion * ill)).sum()
        prior = norm.logpdf(beta, 2, 1) + norm.logpdf(gamma, 0.4, 0.5) + expon.logpdf(overdispersion, scale=0.2)
        return likelihood + prior + logs.sum()  # the last term changes variables

    return density


def weighted_draws(density: Density, mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Importance sampling. Each round's draws shape the next one's, from a start that is wider than needed."""
    heights_at, spread = jax.jit(jax.vmap(density)), 0.1 * np.eye(len(mode))
    for seed in range(3):
        proposal = multivariate_t(mode, spread, df=5, seed=seed)  # heavier tails than the posterior's
        logs = proposal.rvs(DRAWS)
        heights = np.nan_to_num(heights_at(logs), nan=-np.inf)  # a path fails far out in a tail
        weights = softmax(heights - proposal.logpdf(logs))
        spread = np.cov(logs.T, aweights=weights)
    if 1 / (weights**2).sum() < DRAWS / 20:
        raise SystemExit("the posterior is too far from normal for importance sampling. Use MCMC.")
    return logs, weights


def fit(days: np.ndarray, in_bed: np.ndarray) -> pd.DataFrame:
    """Posterior means and 95% intervals."""
    density, solver = log_posterior(days, in_bed), optx.BFGS(rtol=1e-8, atol=1e-8)
    mode = optx.minimise(lambda logs, _: -density(logs), solver, jnp.log(jnp.array(GUESS))).value
    logs, weights = weighted_draws(density, np.asarray(mode))
    draws = pd.DataFrame(np.exp(logs), columns=UNKNOWNS).assign(R0=lambda d: d["beta"] / d["gamma"])
    low, high = np.quantile(draws.to_numpy(), [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    return pd.DataFrame({"mean": weights @ draws, "2.5%": low, "97.5%": high})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", help="the table of counts")
    try:
        days, in_bed = read_series(parser.parse_args().path, column="in_bed")
    except jaxepi.ModelError as error:
        parser.error(str(error))
    with jax.enable_x64(True):
        print(fit(days - days[0] + 1, in_bed).round(3))


if __name__ == "__main__":
    main()
