from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxepi
from jaxepi import JaxepiWarning, Model, ModelError
from jaxepi.cli import main
from jaxepi.errors import quietly
from jaxepi.inference.diagnostics import check_chains
from tests.fixtures.fits import ARRIVALS, CASES, POSTERIOR, THINNED
from tests.inference.models import CONSETT, IN_BED, SCHOOL
from tests.support import assert_within, changed


@cache
def fitted(noisy, method):
    sizes = {"particles": 200, "iterations": 30, "draws": 1000, "warmup": 200} if noisy else {}
    return jaxepi.fit(THINNED if noisy else ARRIVALS, CASES, method=method, **sizes)


def exact_loglik(rate):
    return stats.poisson.logpmf(CASES["cases"], rate / 2 * np.diff(CASES["t"], prepend=0)).sum()


def test_the_estimate_its_interval_and_its_profile():
    found = fitted(False, "mle")
    assert found.params == {"rate": pytest.approx(8, rel=1e-6)} and found.loglik == pytest.approx(exact_loglik(8))
    interval = found.summary().loc["rate", ["lower", "upper"]]
    np.testing.assert_allclose(interval, 8 * np.exp(np.array([-1.96, 1.96]) / np.sqrt(32)), rtol=1e-3)
    profile = found.profile("rate")
    np.testing.assert_allclose(profile, [exact_loglik(rate) for rate in profile["rate"].values])
    assert jaxepi.loglik(found.model, CASES) == pytest.approx(found.loglik)


def test_many_parameters_begin_with_long_steps_and_end_at_the_runs_own():
    rates, times = dict(zip("abcde", [2.0, 3.0, 4.0, 5.0, 6.0])), np.array([0.25, 0.5, 4])
    model = Model(
        compartments=dict.fromkeys("ABCDE", 100),
        parameters=dict.fromkeys(rates, 1),
        flows={f"{name}_loss": f"{name.upper()} ->: {name} * {name.upper()}" for name in rates},
        observations={f"{name}_seen": f"normal({name.upper()}, 1)" for name in rates},
        priors=dict.fromkeys(rates, "lognormal(1, 1)"),
    )
    data = pd.DataFrame({"t": times} | {f"{name}_seen": 100 * np.exp(-rate * times) for name, rate in rates.items()})
    assert jaxepi.fit(model, data, starts=4).params == pytest.approx(rates, rel=1e-4)


def test_iterated_filtering_finds_the_same():
    found = fitted(True, "mle")
    assert exact_loglik(found.params["rate"]) > exact_loglik(8) - 0.1
    assert_within(found.loglik, exact_loglik(found.params["rate"]), found.settings["sem"])
    assert np.log(found.draws["rate"]).std() == pytest.approx(1 / np.sqrt(32), rel=0.25)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_conjugate_posterior(noisy):
    found = fitted(noisy, "posterior")
    draws, ess = found.draws["rate"], found.summary().loc["rate", "ess"]
    assert ess > 200 and found.to_arviz().posterior["rate"].shape == (4, 1000)
    assert_within(draws.mean(), POSTERIOR.mean(), POSTERIOR.std() / np.sqrt(ess))
    assert_within(draws.std(), POSTERIOR.std(), POSTERIOR.std() / np.sqrt(ess))
    again = jaxepi.simulate(found.model, draws=found, variables=["rate"], save_at=[0])
    assert again.mean.item() == pytest.approx(draws.mean())


@pytest.mark.parametrize("noisy", [False, True])
def test_a_forecast_has_every_noise_and_its_scenarios_begin_where_the_data_end(noisy):
    found = fitted(noisy, "posterior")
    scenarios = {"usual": {}, "closed": {"rate": 0}}
    ahead = found.forecast(12, save_every=4, paths=4000, scenarios=scenarios, baseline="usual", outcomes=["final(X)"])
    cases = ahead.to_xarray().sel(time=12, variable="cases", scenario="usual")
    rate = found.draws["rate"]
    assert_within(cases["mean"], 2 * rate.mean(), 2 * cases["sem"].item())
    assert_within(cases["var"], 2 * rate.mean() + 4 * rate.var(), 2 * cases["var_sem"].item())
    assert (ahead.difference.std.sel(time=slice(8)) == 0).all()
    assert_within(ahead.difference.outcomes.mean[1], -4 * rate.mean(), 3 * ahead.difference.outcomes.sem[1].item())
    if noisy:  # given the data, those seen have arrived for sure, and the unseen are Poisson
        x = ahead.to_xarray().sel(time=8, variable="X", scenario="usual")
        assert_within(x["mean"], 32 + 4 * rate.mean(), 3 * x["sem"].item())
        assert x["var"] == pytest.approx(4 * rate.mean() + 16 * rate.var(), rel=0.2)


def test_a_saved_fit_opens_whole_and_draws_its_pictures(tmp_path):
    found = fitted(False, "posterior")
    found.save(tmp_path / "a.nc")
    again = jaxepi.open_fit(tmp_path / "a.nc")
    assert repr(again) == repr(found) and again.model == found.model and again.draws.equals(found.draws)
    assert again.forecast(10).mean.equals(found.forecast(10).mean)
    assert again.plot(tmp_path / "a.png", t_end=12).axes[0].lines[1].get_ydata().tolist() == CASES["cases"].tolist()
    assert len(again.plot(tmp_path / "b.png", kind="traces").axes[0].lines) == 4
    assert sum(bar.get_height() for bar in again.plot(tmp_path / "c.png", kind="pairs").axes[0].patches) == 4000
    figure = Figure()
    for kind, ax in zip(("data", "traces", "pairs"), figure.subplots(3)):
        assert again.plot(kind=kind, ax=ax) is figure and ax.has_data() and not figure.get_suptitle()
    with pytest.raises(ModelError, match="not a saved fit"):
        jaxepi.open_fit(Path(__file__).parents[1] / "fixtures" / "format1.nc")


def test_the_time_of_an_event_and_a_start_are_fitted_and_doubts_are_told():
    model = Model(
        compartments={"X": 1},
        parameters={"rate": 2, "day": 3, "a": 1, "b": 1, "c": 0.5},
        flows={"arrival": "-> X: rate * a * b"},
        events=[{"at": "day", "set": {"rate": "rate / 3"}}],
        observations={"y": "normal(X, 0.1 + c)"},
    )
    times = np.arange(11.0)
    data = pd.DataFrame({"t": times, "y": 5 + 6 * np.minimum(times, 4.3) + 2 * np.maximum(times - 4.3, 0)})
    priors = {"day": (1, 9), "X": "lognormal(0, 1)", "a": "lognormal(0, 1)", "b": "lognormal(0, 1)", "c": (0, 1)}
    with pytest.warns(JaxepiWarning) as caught:
        found = jaxepi.fit(model, data, priors=priors, dt=0.5, scheme="euler")
    best = found.params
    np.testing.assert_allclose([best["day"], best["X"], best["a"] * best["b"]], [4.3, 5, 3], rtol=1e-4)
    told = " ".join(str(warning.message) for warning in caught)
    assert "c is on its bound, 0" in told and "a and b are not separately identified" in told
    assert found.summary()["note"].tolist()[:3] == ["", "", "a and b are not separately identified"]


def test_iterated_filtering_with_one_particle_is_told():
    with pytest.warns(JaxepiWarning) as caught:
        jaxepi.fit(THINNED, CASES, particles=1, iterations=2, floor=1e-3)
    assert any("cannot find a maximum with particles = 1" in str(warning.message) for warning in caught)


def test_unmixed_chains_and_divergences_are_told():
    with pytest.warns(JaxepiWarning, match="the chains have not mixed: rate has an R-hat"):
        jaxepi.fit(THINNED, CASES, method="posterior", particles=50, iterations=5, draws=10, warmup=1)
    assert "3 draws diverged" in check_chains(["a"], np.ones(1), np.full(1, 900), 3)[0].message


@pytest.mark.parametrize(
    ("model", "run", "message"),
    [
        (ARRIVALS, {"priors": {}}, "priors: there are none"),
        (ARRIVALS, {"priors": {"rat": (0, 1)}}, 'Did you mean "rate"'),
        (ARRIVALS, {"priors": {"rate": "poisson(3)"}}, "needs a continuous prior"),
        (
            changed(ARRIVALS, parameters={"idle": 1}, priors={"idle": (0, 1)}),
            {},
            '"idle" has a prior, but nothing reads',
        ),
        (ARRIVALS, {"method": "posterior", "target_accept": 95}, "between 0 and 1, and cannot be 95"),
        (ARRIVALS, {"target_accept": 0.9}, 'it needs method="posterior"'),
        (ARRIVALS, {"method": "posterior", "chains": 0}, "chains"),
        (ARRIVALS, {"method": "bayes"}, "unknown method"),
        (ARRIVALS, {"t_start": 1}, r'0 wherever it was tried. the table, row 1, column "cases": 3 at t = 1'),
    ],
)
def test_refusals(model, run, message):
    with pytest.raises(ModelError, match=message):
        jaxepi.fit(model, CASES, **run)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text(
        'start = 2020-03-01\ncompartments = { X = 0 }\nparameters = { rate = 1 }\nflows = { arrival = "-> X: rate" }\n'
        'observations = { cases = "binomial(total(arrival), 0.5)" }\n'
    )
    Path("d.csv").write_text("date,cases\n2020-03-02,3\n2020-03-03,6\n2020-03-05,7\n")
    options = "--scheme binomial --dt 1 --particles 200 --iterations 20 --forecast 2020-03-08 --out f.nc --plot f.png"
    assert main(["fit", "m.toml", "d.csv", "--prior", "rate=lognormal(2, 1)", *options.split()]) == 0
    assert jaxepi.open_fit("f.nc").params["rate"] == pytest.approx(8, rel=0.15) and Path("f.png").exists()
    assert "2020-03-08" in capsys.readouterr().out and pd.read_csv("f.forecast.csv")["time"].max() == 7


@pytest.mark.slow
def test_intervals_cover_as_often_as_they_claim():
    """Two parameters of 40 data sets, each drawn from the model."""
    model = changed(
        ARRIVALS, parameters={"rate": 40, "k": 0.3}, flows={"out": "X ->: k * X"}, observations={"cases": "poisson(X)"}
    )
    times, covered = np.arange(1.0, 13), []
    drawn = jaxepi.simulate(model, save_at=times, variables=["cases"], paths=40, keep_paths=40, scheme="rk4").paths
    for cases in drawn.values[:, 0].T:
        priors = {"rate": "lognormal(3, 1)", "k": "lognormal(-1, 1)"}
        table = jaxepi.fit(model, pd.DataFrame({"t": times, "cases": cases}), priors=priors, scheme="rk4").summary()
        covered.append((table["lower"] < [40, 0.3]) & (table["upper"] > [40, 0.3]))
    assert (np.sum(covered, 0) >= stats.binom.ppf(0.001, 40, 0.95)).all()


@pytest.mark.slow
def test_consett_from_a_poor_start(shared_data):
    model, data = (
        CONSETT.replace(params={"beta": 15, "rho": 0.5, "eta": 0.06}),
        shared_data / "uk_measles" / "consett_1948.csv",
    )
    with pytest.warns(JaxepiWarning, match="beta and eta are not separately identified"):
        found = jaxepi.fit(model, data, priors={"beta": "lognormal(2, 1)", "rho": (0, 1), "eta": (0, 1)})
    assert found.loglik > -104.27 - 1 and found.params["beta"] * found.params["eta"] == pytest.approx(2.22, rel=0.05)


@pytest.mark.slow
def test_the_boarding_schools_posterior_against_quadrature():
    found = jaxepi.fit(SCHOOL, IN_BED, method="posterior")
    axes = {"beta": np.linspace(1.45, 2.1, 40), "gamma": np.linspace(0.33, 0.8, 40), "k": np.linspace(0.5, 60, 60)}
    density = np.exp(jaxepi.loglik(SCHOOL, IN_BED, sweep=axes, dt=0.1, scheme="rk4"))
    for name, meanlog in {"beta": 0, "gamma": -1, "k": 2}.items():
        density = density * density[name].copy(data=stats.lognorm.pdf(axes[name], 1, scale=np.exp(meanlog)))
    table = found.summary()
    assert_within(
        table["mean"],
        [float((density * density[n]).sum() / density.sum()) for n in axes],
        table["sd"] / np.sqrt(table["ess"]),
    )


def rahman(shared_data):
    folder = shared_data / "petab" / "Rahman_MBS2016"
    parameters, rows = (
        pd.read_csv(next(folder.glob(f"{kind}_*")), sep="\t") for kind in ("parameters", "measurementData")
    )
    model = changed(jaxepi.load(next(folder.glob("*.xml"))), observations={"measurement": "normal(prevalence, 1)"})
    return model, rows[["time", "measurement"]], parameters.set_index("parameterId")


def test_rahmans_likelihood(shared_data):
    model, data, parameters = rahman(shared_data)
    assert jaxepi.loglik(model, data, params=parameters["nominalValue"]) == pytest.approx(-21.153490, abs=2e-4)
    assert jaxepi.loglik(model, data, params=parameters["nominalValue"], scheme="rk4") == pytest.approx(
        -21.153490, abs=5e-6
    )


@pytest.mark.slow
def test_a_fit_does_as_well_as_rahmans(shared_data):
    model, data, parameters = rahman(shared_data)
    priors = {name: f"loguniform({row.lowerBound}, {row.upperBound})" for name, row in parameters.iterrows()}
    poor = model.replace(params=np.sqrt(parameters["lowerBound"] * parameters["upperBound"]))
    with quietly():
        found = jaxepi.fit(poor, data, priors=priors)
    assert jaxepi.loglik(found.model, data, scheme="rk4") > -21.153490 - 1e-4 and found.warnings
