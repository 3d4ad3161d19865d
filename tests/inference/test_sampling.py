"""NUTS, the diagnostics of chains, where chains start, and what ArviZ is given."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxepi
from jaxepi import JaxepiWarning, Model
from jaxepi.inference.mixing import mixing_of
from tests.fixtures.fits import ARRIVALS, CASES, POSTERIOR, THINNED
from tests.support import assert_within, changed

with warnings.catch_warnings(action="ignore"):
    import arviz

TIMES = np.arange(1.0, 9)
POWERS = np.vander(TIMES / 4, 4, increasing=True)
CUBIC = Model(
    compartments={"X": 0},
    parameters=dict.fromkeys("abcd", 0),
    flows={"arrival": "-> X: 1"},
    observations={"y": "normal(a + b * X / 4 + c * (X / 4)^2 + d * (X / 4)^3, 0.1)"},
    priors=dict.fromkeys("abcd", "normal(0, 5)"),
    run={"scheme": "euler", "dt": 1},
)
CUBIC_DATA = pd.DataFrame({"t": TIMES, "y": [1.1, 1.3, 1.2, 1.6, 2.3, 3.1, 4.6, 6.4]})
TWO_MODES = Model(
    **CUBIC.to_dict()
    | {
        "flows": {"arrival": "-> X: a^2"},
        "observations": {"y": "normal(total(arrival), 0.1)"},
        "priors": {"a": "normal(0.3, 2)"},
    }
)


@cache
def cubic(**options):
    return jaxepi.fit(CUBIC, CUBIC_DATA, method="posterior", **options)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_strongly_correlated_normal_posterior(backend):
    covariance = np.linalg.inv(POWERS.T @ POWERS / 0.01 + np.eye(4) / 25)
    found = jaxepi.fit(CUBIC, CUBIC_DATA, method="posterior", draws=5000, backend=backend)
    errors = found.draws.to_numpy() - covariance @ POWERS.T @ CUBIC_DATA["y"] / 0.01
    scores = np.linalg.solve(np.linalg.cholesky(covariance), errors.T).T.reshape(4, -1, 4)
    for moment, truth in ((scores, 0), (scores**2, 1), (scores**4, 3)):
        assert_within(moment.mean((0, 1)), truth, moment.std((0, 1)) / np.sqrt(mixing_of(moment)[1]))
    assert found.summary()["ess"].min() > 10_000


def test_a_skewed_posterior_from_one_long_chain():
    found = jaxepi.fit(ARRIVALS, pd.DataFrame({"t": [1], "cases": [0]}), method="posterior", chains=1, draws=60_000)
    shares = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    is_below = 1.0 * (found.draws.to_numpy() <= stats.gamma(2).ppf(shares))[None]
    ess = [arviz.ess(own, method="mean") for own in is_below.T.swapaxes(1, 2)]
    assert_within(is_below.mean((0, 1)), shares, np.sqrt(shares * (1 - shares) / ess))
    assert found.summary().loc["rate", "r_hat"] < 1.01


def test_target_accept_sets_the_acceptance_and_the_step_size():
    low, high = (cubic(target_accept=target).to_arviz().sample_stats for target in (0.6, 0.98))
    assert low["acceptance_rate"].mean() < 0.8 and high["acceptance_rate"].mean() > 0.96
    assert high["step_size"].max() < low["step_size"].min()


def test_divergent_draws_are_made_again_with_shorter_steps_unless_the_target_is_given():
    funnel = CUBIC.to_dict() | {
        "observations": {"y": "normal(a * b, 0.4)"},
        "priors": dict.fromkeys("ab", "normal(1, 1.5)"),
    }
    with warnings.catch_warnings(action="ignore"):
        ours, given = (
            jaxepi.fit(Model(**funnel), CUBIC_DATA.assign(y=0), method="posterior", draws=2000, **more)
            .to_arviz()
            .sample_stats
            for more in ({}, {"target_accept": 0.9})
        )
    assert ours["acceptance_rate"].mean() > 0.96 > given["acceptance_rate"].mean()
    assert ours["diverging"].sum() < given["diverging"].sum() / 3


@pytest.mark.parametrize("seed", range(8))
def test_r_hat_and_the_effective_sizes_are_arvizs(seed):
    random = np.random.default_rng(seed)
    noise = random.standard_t(3, (random.integers(2, 5), random.integers(200, 900)))
    chains = signal.lfilter([1], [1, -random.uniform(-0.5, 0.9)], noise) + random.normal(0, 0.1, (len(noise), 1))
    chains = chains.round(seed % 3)  # with ties
    expected = arviz.rhat(chains), arviz.ess(chains), arviz.ess(chains, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(np.ravel(mixing_of(chains[..., None])), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("chains", "centres", "kinds"), [(4, [2, -2, 2, -2], ["several_modes", "unmixed"]), (1, [2], ["several_modes"])]
)
def test_chains_start_in_both_of_two_modes(chains, centres, kinds):
    with pytest.warns(JaxepiWarning) as caught:
        found = jaxepi.fit(TWO_MODES, CUBIC_DATA.assign(y=4), method="posterior", chains=chains)
    assert found.draws["a"].to_numpy().reshape(chains, -1).mean(1).round().tolist() == centres
    assert [finding.kind for finding in found.findings] == kinds and "near a = 2 and -2" in str(caught[0].message)


def test_an_estimate_is_told_of_a_second_maximum():
    with pytest.warns(JaxepiWarning, match=r"about as high outside the interval of a, at (-2, as at 2|2, as at -2)\."):
        jaxepi.fit(TWO_MODES, CUBIC_DATA.assign(y=4))


def test_a_mode_that_the_prior_rules_out_gets_no_chain():
    found = jaxepi.fit(TWO_MODES, CUBIC_DATA.assign(y=4), method="posterior", priors={"a": "normal(1.5, 0.7)"})
    assert found.draws["a"].min() > 1.9


def test_loo_is_that_of_the_conjugate_posterior(tmp_path):
    jaxepi.fit(ARRIVALS, CASES, method="posterior").save(tmp_path / "fit.nc")
    tree = jaxepi.open_fit(tmp_path / "fit.nc").to_arviz()
    counts, exposures = CASES["cases"].to_numpy(), np.diff(CASES["t"], prepend=0) / 2
    rates = tree.posterior["rate"].values[..., None]
    np.testing.assert_allclose(tree.log_likelihood["cases"], stats.poisson.logpmf(counts, rates * exposures), 1e-11)
    np.testing.assert_array_equal(tree.observed_data["cases"], counts)
    assert tree.sample_stats["diverging"].dtype == bool and tree.sample_stats["n_steps"].min() >= 1
    lp = POSTERIOR.logpdf(rates[..., 0]) + np.log(rates[..., 0])
    assert np.ptp(tree.sample_stats["lp"].values - lp) < 1e-9

    others = 4.5 - exposures  # the rate of the gamma posterior without each row
    exact = stats.nbinom.logpmf(counts, 34 - counts, others / (others + exposures))
    np.testing.assert_allclose(arviz.loo(tree, pointwise=True)[LOO_BY_POINT], exact, atol=0.08)
    worse = jaxepi.fit(ARRIVALS, CASES, method="posterior", priors={"rate": "gamma(200, 100)"}).to_arviz()
    assert arviz.compare({"worse": worse, "right": tree}).index.tolist() == ["right", "worse"]


LOO_BY_POINT = "loo_i" if arviz.__version__.startswith("0.") else "elpd_i"


def test_several_observations_strata_and_blanks_make_one_list_of_points():
    model = changed(ARRIVALS, strata={"age": ["child", "adult"]}, observations={"size": "normal(sum(X), 9)"})
    cases = pd.DataFrame({"t": [1, 1, 2, 2], "age": ["child", "adult"] * 2, "cases": [3, 6, None, 2]})
    found = jaxepi.fit(
        model, {"cases": cases, "size": pd.DataFrame({"t": [1, 2], "size": [15, 33]})}, method="posterior"
    )
    tree = found.to_arviz()
    (points,) = tree.log_likelihood.data_vars.values()
    assert points["observation"].values.tolist() == ["cases[child]", "cases[adult]", "size", "cases[adult]", "size"]
    rate = found.draws["rate"][0]
    np.testing.assert_allclose(
        points[0, 0, 3:], [stats.poisson.logpmf(2, rate / 2), stats.norm.logpdf(33, 4 * rate, 9)]
    )
    assert tree.observed_data["cases"].sel(time=2, age="adult") == 2


@pytest.mark.filterwarnings("ignore:.*have not mixed")
def test_with_noise_each_row_has_a_filters_likelihood():
    tree = jaxepi.fit(THINNED, CASES, method="posterior", particles=500, iterations=5, draws=100, warmup=50).to_arviz()
    means = tree.posterior["rate"].values[..., None] * np.diff(CASES["t"], prepend=0) / 2
    errors = tree.log_likelihood["cases"].values - stats.poisson.logpmf(CASES["cases"], means)
    assert abs(errors.mean((0, 1))).max() < 0.03 and errors.std() < 0.15  # as 500 particles allow
    assert set(tree.sample_stats) == {"lp", "acceptance_rate"}
