"""A fit takes the cheapest scheme and step that are accurate wherever it goes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi
from jaxepi import Model
from tests.inference.models import IN_BED, SCHOOL, SWISS, SWISS_POSTERIOR, swiss_data
from tests.support import assert_within

DECAY = Model(compartments={"X": 100}, parameters={"k": 1}, flows={"loss": "X ->: k * X"})


def assert_is_the_posterior(found, name, grid, log_density):
    weights = np.exp(log_density - log_density.max())
    draws, row = found.draws[name], found.summary().loc[name]
    for share in (0.1, 0.5, 0.9, 0.99):
        quantile = np.interp(share, weights.cumsum() / weights.sum(), grid)
        error = np.sqrt(share * (1 - share) / min(row["ess"], row["ess_tail"]))
        assert_within((draws < quantile).mean(), share, error)


def test_the_working_step_is_long_and_right_at_every_draw():
    found = jaxepi.fit(SCHOOL, IN_BED, method="posterior")
    dt, draws = found.settings["working_dt"], found.draws[::20]
    assert found.settings["working_scheme"] == "rk4" and dt >= 0.25 and found.model.run["dt"] <= 0.014
    coarse, fine = (jaxepi.loglik(SCHOOL, IN_BED, sweep=draws, scheme="rk4", dt=own) for own in (dt, 0.01))
    assert abs(coarse - fine).max() < 0.1


def test_a_long_tail_towards_fast_rates_is_not_cut_off_where_the_step_would_be_unstable():
    model = DECAY.with_tables(observations={"y": "normal(X, 3)"}, priors={"k": "lognormal(1, 1.2)"})
    times, grid = np.arange(1.0, 21), np.linspace(-2, 9, 4000)
    found = jaxepi.fit(model, pd.DataFrame({"t": times, "y": np.where(times == 1, 4, 0)}), method="posterior")
    residuals = np.where(times == 1, 4, 0) - 100 * np.exp(-np.exp(grid)[:, None] * times)
    assert_is_the_posterior(found, "k", np.exp(grid), stats.norm.logpdf(grid, 1, 1.2) - (residuals**2).sum(1) / 18)
    assert found.draws["k"].max() > 50


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_that_no_step_of_rk4_covers_is_drawn_with_the_default_scheme(seed):
    model = DECAY.with_tables(observations={"y": "normal(X, 3)"}, priors={"k": "lognormal(1, 2.5)"})
    times, grid = np.arange(1.0, 9), np.linspace(-2, 16, 8000)
    found = jaxepi.fit(model, pd.DataFrame({"t": times, "y": 0}), method="posterior", seed=seed, target_accept=0.99)
    residuals = 100 * np.exp(-np.exp(grid)[:, None] * times)
    assert_is_the_posterior(found, "k", np.exp(grid), stats.norm.logpdf(grid, 1, 2.5) - (residuals**2).sum(1) / 18)
    assert found.settings["working_scheme"] == "patankar" and found.draws["k"].max() > 3000


def test_a_stiff_model_keeps_the_default_scheme():
    model = Model(
        compartments={"A": 100, "B": 0},
        parameters={"k": 1},
        flows={"slow": "A -> B: k * A", "fast": "B ->: 1e6 * B"},
        observations={"y": "normal(A, 1)"},
    )
    times = np.arange(1.0, 9)
    found = jaxepi.fit(model, pd.DataFrame({"t": times, "y": 100 * np.exp(-0.3 * times)}), priors={"k": (0, 2)})
    assert found.settings["working_scheme"] == "patankar" and found.params["k"] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize("rate", ["doses", "doses * S / (S + 1e-9)"])
def test_a_flow_that_rk4_would_overdraw_keeps_the_default_scheme(rate):
    model = Model(
        compartments={"S": 100, "V": 0},
        parameters={"doses": 10},
        flows={"vaccination": f"S -> V: {rate}"},
        observations={"y": "normal(V, 1)"},
    )
    times = np.arange(1.0, 9)
    found = jaxepi.fit(model, pd.DataFrame({"t": times, "y": np.minimum(22 * times, 100)}), priors={"doses": (1, 50)})
    assert found.settings["working_scheme"] == "patankar" and found.params["doses"] == pytest.approx(22, rel=1e-3)


def test_a_pulse_that_long_steps_would_pass_over_is_seen():
    model = Model(
        compartments={"X": 0},
        parameters={"size": 1},
        flows={"pulse": "-> X: size * exp(-((t - 7.13) / 0.02)^2 / 2) / (0.02 * sqrt(2 * pi))"},
        observations={"y": "normal(X, 1)"},
    )
    data = pd.DataFrame({"t": np.arange(1, 21), "y": [0] * 7 + [30] * 13})
    found = jaxepi.fit(model, data, method="posterior", priors={"size": (0, 100)})
    assert_within(found.draws["size"].mean(), 30, 1 / np.sqrt(13 * found.summary().loc["size", "ess"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(diverged|is taken to cover|have not mixed)")
def test_the_swiss_posterior_is_stans(shared_data):
    found = jaxepi.fit(SWISS, swiss_data(shared_data), method="posterior")
    summary = found.summary().loc[SWISS_POSTERIOR.index]
    assert (abs(summary["mean"] - SWISS_POSTERIOR["mean"]) < 0.25 * SWISS_POSTERIOR["sd"]).all()
    assert summary["r_hat"].max() < 1.01 or "unmixed" in [finding.kind for finding in found.findings]
