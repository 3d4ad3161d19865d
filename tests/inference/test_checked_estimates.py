"""The checks behind an estimate: its gradient, its step, that it is a maximum, its intervals and its priors."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxepi
from jaxepi import Model
from jaxepi.inference.diagnostics import check_chains
from jaxepi.inference.optimisers.bfgs import Bfgs

RUN = {"scheme": "rk4", "dt": 1}
TENS = pd.DataFrame({"day": [1, 2, 3, 4], "y": 10})


def arrivals(prior="lognormal(3, 2)", rate="k", observed="poisson(total(f))", **tables):
    tables = {"parameters": {"k": 10}, "priors": {"k": prior}} | tables
    return Model(compartments={"X": 0}, flows={"f": f"-> X: {rate}"}, observations={"y": observed}, **tables)


def interval(fit, name):
    return fit.summary().loc[name, ["lower", "upper"]].tolist()


def profile_interval(profile, estimate, low, high):
    def excess(value):
        return profile(estimate) - profile(value) - stats.chi2.ppf(0.95, 1) / 2

    return [optimize.brentq(excess, low, estimate), optimize.brentq(excess, estimate, high)]


def sir(observed):
    return Model(
        compartments={"S": 9990, "I": 10, "R": 0},
        parameters={"beta": 0.5, "rho": 0.3},
        flows={"infection": "S -> I: beta * S * I / 10000", "recovery": "I -> R: 0.2 * I"},
        observations={"y": observed},
        priors={"beta": "lognormal(-1, 0.5)", "rho": "beta(2, 2)"},
    )


def sir_data():
    cases = jaxepi.simulate(sir("poisson(rho * total(infection))"), 40, variables=["y"], save_every=1, paths=1, **RUN)
    return pd.DataFrame({"day": range(41), "y": np.append(np.nan, cases.mean.values[1:, 0] + 1)})


def test_a_logarithm_that_is_unused_at_the_start_does_not_stop_the_search():
    texts = ["log(rho * total(infection))", "log(rho) + log(total(infection))", "0.5 * log((total(infection) * rho)^2)"]
    fits = [jaxepi.fit(sir(f"lognormal({text}, 0.2)"), sir_data(), starts=2, **RUN) for text in texts]
    for fit in fits:
        np.testing.assert_allclose(fit.summary(), fits[1].summary(), rtol=1e-4)
    assert interval(fits[0], "beta")[0] < 0.51 and fits[0].params["beta"] == pytest.approx(0.5, rel=0.1)


def test_an_impossible_row_above_a_floor_leaves_the_gradient_finite():
    data = pd.DataFrame({"day": [0, 1, 2], "y": 10})
    assert jaxepi.fit(arrivals(), data, floor=1e-12, **RUN).params["k"] == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize(
    "rate", ["k + where(X > 1e9, k * log(0 * X), 0)", "min(k, k * 1e9 / X)", "min(k, k / (0 * k))"]
)
def test_a_rate_may_pass_through_an_infinite_value(rate):
    assert jaxepi.fit(arrivals(rate=rate), TENS.assign(y=30), starts=1, **RUN).params["k"] == pytest.approx(30)


class WithoutGradient(jaxepi.schemes.Scheme):
    """Euler's scheme, with a term that is 0 and whose slope is NaN."""

    def step(self, system, t, x, dt, dw):
        return (x + dt * system.drift(t, x)).map(lambda value: value + jnp.sqrt(0 * value))


def test_a_gradient_that_is_not_finite_is_reported_and_the_maximum_is_still_found():
    with pytest.warns(UserWarning, match="the gradient by k is not finite"):
        fit = jaxepi.fit(arrivals(), TENS.assign(y=1000), starts=1, scheme=WithoutGradient(), dt=1)
    assert fit.loglik == pytest.approx(4 * stats.poisson.logpmf(1000, 1000), abs=0.01)


def test_a_gradient_that_is_not_finite_is_reported_by_nuts():
    with pytest.warns(UserWarning) as caught:
        jaxepi.fit(arrivals(), TENS, method="posterior", draws=20, warmup=20, scheme=WithoutGradient(), dt=1)
    assert any("the gradient by k is not finite" in str(warning.message) for warning in caught)


def test_an_optimiser_that_stops_short_is_caught(monkeypatch):
    right = jaxepi.fit(sir("poisson(rho * total(infection))"), sir_data(), starts=2, **RUN)
    maximise = Bfgs.maximise

    def stopping_short(self, stage, *arguments):
        optima = maximise(self, stage, *arguments)
        if stage != "search":
            return optima
        return optima._replace(
            points=optima.points + 0.5, values=self.posterior.gradient(False).at(optima.points + 0.5)[0]
        )

    monkeypatch.setattr(Bfgs, "maximise", stopping_short)
    found = jaxepi.fit(sir("poisson(rho * total(infection))"), sir_data(), starts=2, **RUN)
    np.testing.assert_allclose(found.summary(), right.summary(), rtol=1e-4)


def test_a_size_that_runs_off_to_its_limit_gains_nothing():
    model = arrivals(observed="beta_binomial(100, 0.546, k)")
    with pytest.warns(UserWarning, match="bound|not identified"):
        fit = jaxepi.fit(model, TENS.assign(y=[54, 55, 53, 56]), **RUN)
    assert fit.loglik == pytest.approx(stats.binom.logpmf([54, 55, 53, 56], 100, 0.546).sum(), abs=1e-3)
    assert interval(fit, "k")[1] == np.inf


def test_the_step_is_checked_on_the_likelihood():
    model = Model(
        compartments={"S": 6e7 - 10, "E": 0, "I": 10, "R": 0},
        parameters={"beta": 0.6},
        flows={
            "infection": "S -> E: beta * S * I / 6e7",
            "onset": "E -> I: 0.5 * E",
            "recovery": "I -> R: 0.25 * I",
            "waning": "R -> S: R / 200",
        },
        observations={"y": "poisson(0.1 * total(onset))"},
    )

    def slopes(t, x):
        infection, onset, recovery, waning = 0.6 * x[0] * x[2] / 6e7, 0.5 * x[1], 0.25 * x[2], x[3] / 200
        return waning - infection, infection - onset, onset - recovery, recovery - waning, onset

    days = 7 * np.arange(157)
    solution = integrate.solve_ivp(
        slopes, (0, days[-1]), [6e7 - 10, 0, 10, 0, 0], "DOP853", days, rtol=1e-12, atol=1e-9
    )
    means = 0.1 * np.diff(solution.y[-1])
    data = pd.DataFrame({"day": days[1:], "y": np.random.default_rng(0).poisson(means)})
    exact = stats.poisson.logpmf(data["y"], means).sum()
    assert jaxepi.loglik(model, data) == pytest.approx(exact, abs=0.1)
    assert jaxepi.loglik(model, data, sweep={"beta": [0.59, 0.6]})[1] == pytest.approx(exact, abs=0.1)
    assert jaxepi.particle_filter(model, data).loglik == pytest.approx(exact, abs=0.1)
    with pytest.warns(UserWarning, match="too long for the likelihood"):
        jaxepi.loglik(model, data, scheme="rk4", dt=1, check_step=True)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 7))])
def test_a_maximum_on_a_kink_gets_the_interval_of_its_profile(seed):
    days = np.arange(1, 31)

    def means(r, s):
        return np.diff(10 * np.exp(r * np.maximum(np.arange(31) - s, 0))) + 0.1

    model = Model(
        compartments={"I": 0},
        parameters={"r": 0.15, "s": 8.4},
        flows={"f": "-> I: r * I"},
        events=[{"at": "s", "set": {"I": "I + 10"}}],
        observations={"y": "poisson(total(f) + 0.1)"},
        priors={"r": "lognormal(-2, 1)", "s": "uniform(0, 20)"},
    )
    counts = np.random.default_rng(seed).poisson(means(0.15, 8.4))
    fit = jaxepi.fit(model, pd.DataFrame({"day": days, "y": counts}), scheme="rk4", dt=0.5)

    def profile(s):
        return -optimize.minimize_scalar(
            lambda r: -stats.poisson.logpmf(counts, means(r, s)).sum(), bounds=(0.05, 0.3)
        ).fun

    grid = np.arange(3, 14, 0.02)
    values = np.array([profile(s) for s in grid])
    inside = grid[values > values.max() - 1.92]
    assert fit.loglik == pytest.approx(values.max(), abs=0.02)
    assert interval(fit, "s") == pytest.approx([inside[0], inside[-1]], abs=0.15)
    weights = np.exp(values - values.max()) / (grid * (20 - grid))  # the draws are flat on the logit scale
    spread = np.interp([0.025, 0.975], weights.cumsum() / weights.sum(), grid)
    assert np.quantile(fit.draws["s"], [0.025, 0.975]) == pytest.approx(spread, abs=0.25)


@pytest.mark.parametrize("prior", ["normal(10, 0.2)", "normal(3, 0.001)", "normal(10, 0.2, lower=0)"])
def test_a_narrow_prior_does_not_narrow_a_likelihood(prior):
    fit = jaxepi.fit(arrivals(prior), TENS, **RUN)
    exact = profile_interval(lambda k: 40 * np.log(k) - 4 * k, 10, 1, 30)
    assert interval(fit, "k") == pytest.approx(exact, abs=0.15 * 13.4 / np.sqrt(40))  # 0.15 standard errors
    assert fit.draws["k"].std() == pytest.approx(10 / np.sqrt(40), rel=0.12)


def test_a_noisy_likelihood_that_is_far_from_normal_gets_its_profile():
    model = arrivals("normal(2, 0.5, lower=0, upper=1000)", observed="binomial(total(f), 0.5)")
    fit = jaxepi.fit(model, TENS.assign(y=[1, 0, 0, 0]), scheme="binomial", dt=1, starts=2)
    exact = profile_interval(lambda k: np.log(k) - 2 * k, 0.5, 1e-3, 30)
    assert np.log(interval(fit, "k")) == pytest.approx(np.log(exact), abs=0.25)


def test_the_draws_of_an_estimate_on_its_bound_fill_its_interval():
    with pytest.warns(UserWarning, match="on its bound"):
        fit = jaxepi.fit(arrivals("uniform(0, 10)"), TENS.assign(y=0), **RUN)
    assert interval(fit, "k") == pytest.approx([0, 1.92 / 4], rel=0.03)
    assert fit.draws["k"].mean() == pytest.approx(1 / 4, rel=4 / np.sqrt(1000))  # the likelihood is exp(-4 k)


# Priors


@pytest.mark.parametrize(
    ("rate", "observed"), [("k", "poisson(total(f))"), ("10 / k", "poisson(total(f))"), ("9", "normal(9, k)")]
)
def test_a_prior_that_lets_a_positive_quantity_be_negative_is_warned_of(rate, observed):
    with pytest.warns(UserWarning, match="lower=0"):
        jaxepi.fit(arrivals("normal(0.4, 0.5)", rate, observed), TENS, **RUN)


def test_a_prior_on_what_may_be_negative_is_not_warned_of():
    fit = jaxepi.fit(arrivals("normal(0.4, 0.5)", "20 * exp(k)"), TENS, **RUN)
    assert fit.params["k"] == pytest.approx(np.log(0.5))


@pytest.mark.parametrize(
    ("bounds", "ends"), [("lower=9", (9, np.inf)), ("upper=9", (-np.inf, 9)), ("lower=9, upper=11", (9, 11))]
)
@pytest.mark.filterwarnings("ignore:.* [1-3] draws diverged")  # a normal tail is steep on a logarithmic scale
def test_a_truncated_prior_gives_a_truncated_posterior(bounds, ends):
    fit = jaxepi.fit(
        arrivals(f"normal(8, 1, {bounds})", observed="normal(total(f), 2)"), TENS, method="posterior", **RUN
    )
    sd, summary = np.sqrt(0.5), fit.summary().loc["k"]
    exact = stats.truncnorm(*((np.array(ends) - 9) / sd), 9, sd)
    assert abs(summary["mean"] - exact.mean()) < 4 * exact.std() / np.sqrt(summary["ess"])


def test_a_prior_on_a_parameter_that_differs_by_stratum():
    model = arrivals(parameters={"k": [5, 20]}, strata={"country": ["a", "b"]})
    data = pd.DataFrame({"day": 1, "country": ["a", "b"], "y": [50, 200]})
    with pytest.warns(UserWarning, match=r'"k\[country\]"'):
        jaxepi.fit(model, data, **RUN)
    each = jaxepi.fit(model, data, priors={"k[country]": "lognormal(3, 2)"}, **RUN)
    assert each.params == pytest.approx({"k[a]": 50, "k[b]": 200})


def test_a_note_goes_only_to_the_parameters_that_it_names():
    priors = dict.fromkeys("abc", "lognormal(0, 1)")
    model = arrivals(rate="a + b * c * t", parameters=dict.fromkeys("abc", 1), priors=priors)
    with pytest.warns(UserWarning, match="b and c are not separately identified"):
        fit = jaxepi.fit(model, TENS.assign(y=[1500, 2500, 3500, 4500]), **RUN)
    assert fit.summary()["note"].tolist() == ["", *["b and c are not separately identified"] * 2]
    assert interval(fit, "b") == [0, np.inf]


# Chains


@pytest.mark.parametrize(
    ("r_hat", "ess", "passes"), [(1.04, 1000, False), (1, 101, False), (1, 399, False), (1.009, 401, True)]
)
def test_the_limits_of_mixing(r_hat, ess, passes):
    assert (not check_chains(["k"], np.array([r_hat]), np.array([ess]), 0)) == passes


@pytest.mark.slow
def test_the_defaults_of_particle_mcmc_mix_on_an_easy_problem():
    model = sir("negative_binomial(rho * total(infection), 10)")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = jaxepi.fit(model, sir_data()[:21], method="posterior", scheme="binomial", dt=1)
    summary = fit.summary()
    assert summary["r_hat"].max() <= 1.01 and summary[["ess", "ess_tail"]].min().min() >= 400
    assert len(fit.draws) == 8000
