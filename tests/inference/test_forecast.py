"""Forecasts: scenarios that act or are refused, counts over whole intervals, and paths that are fair and real."""

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import Model, ModelError

RUN = {"scheme": "euler", "dt": 1}
TEN_DAYS = pd.DataFrame({"day": range(1, 11), "y": 100})


def arrivals(rate="k", parameters=None, observed="poisson(total(f))", start_of_x=0, **tables):
    return Model(
        compartments={"X": start_of_x},
        parameters={"k": 10} | (parameters or {}),
        flows={"f": f"-> X: {rate}"},
        observations={"y": observed},
        **{"priors": {"k": "lognormal(3, 2)"}} | tables,
    )


def fit_with_lockdown(day, data=TEN_DAYS, **event):
    events = [{"at": "day", "set": {"c": "c * factor"}} | event]
    parameters = {"c": 1, "day": day, "factor": 0.5, "x0": 0}
    return jaxepi.fit(arrivals("k * c", parameters, start_of_x="x0", events=events, start="2020-01-01"), data, **RUN)


def share_averted(fit, change, t_end=20):
    """Return the arrivals that a change averts, in days' worth of arrivals at the fitted rate."""
    scenarios = {"none": {}, "changed": change}
    ahead = fit.forecast(t_end, scenarios=scenarios, baseline="none", outcomes=["final(X) / k"], paths=20)
    return -ahead.difference.outcomes.mean.sel(scenario="changed").item()


@pytest.mark.parametrize(("day", "days"), [(10, 5), ("2020-01-11", 5), (10.5, 4.75), (pd.Timestamp("2020-01-15"), 3)])
def test_a_scenario_may_put_an_event_at_or_after_the_last_row(day, days):
    assert share_averted(fit_with_lockdown(100), {"day": day}) == pytest.approx(days)


def test_a_repeating_event_may_begin_at_the_last_row():
    assert share_averted(fit_with_lockdown(100, every=5), {"day": 10}) == pytest.approx(2.5 + 3.75)


@pytest.mark.parametrize(
    ("day", "change", "reason"),
    [
        (100, {"day": 9}, "can no longer act"),
        (5, {"day": 15}, "already fired at t = 5"),
        (10, {"day": 100}, "already fired at t = 10"),
        (5, {"factor": 0.1}, "an event that is over"),
        (5, {"factor": 0.1, "k": 1}, "an event that is over"),
        (100, {"x0": 5}, "read only by the start"),
        (100, {"X": 5}, "use an event"),
    ],
)
def test_a_scenario_that_comes_too_late_is_refused(day, change, reason):
    with pytest.raises(ModelError, match=reason):
        share_averted(fit_with_lockdown(day), change)


def test_a_scenario_on_a_period_that_is_over_is_refused_and_one_beyond_the_horizon_is_warned_of():
    fit = jaxepi.fit(
        arrivals("k * where(t < 5, early, where(t < 30, 1, late))", {"early": 1, "late": 1}), TEN_DAYS, **RUN
    )
    with pytest.raises(ModelError, match="early would have had to change before"):
        share_averted(fit, {"early": 0.5})
    with pytest.warns(UserWarning, match="changes nothing up to t = 20"):
        assert share_averted(fit, {"late": 0.5}) == 0


@pytest.mark.parametrize(
    ("fitted", "change", "rates"),
    [
        ("k", {"k[old]": 0}, [100, 0]),
        ("k[old]", {"k": 3}, [3, 3]),
        ("k[old]", {"k[young]": 3}, [3, 100]),
        ("k", {"k": [1, 2]}, [1, 2]),
    ],
)
def test_a_scenario_may_overlap_what_was_fitted(fitted, change, rates):
    model = arrivals(parameters={"k": 100}, observed="normal(total(f), 1e-3)", strata={"age": ["young", "old"]})
    data = pd.concat([TEN_DAYS.assign(age=age) for age in ("young", "old")])
    fit = jaxepi.fit(model, data, priors={fitted: "lognormal(3, 2)"}, **RUN)
    flows = fit.forecast(11, scenarios={"changed": change}, variables=["f"]).mean.squeeze()
    np.testing.assert_allclose(flows[-2:], [[100, 100], rates], atol=1e-3)


@pytest.mark.parametrize("total", ["total(f)", "total(f, 1)"])
def test_daily_counts_are_drawn_daily_and_summed_to_weeks(total):
    days = np.arange(1, 29)
    data = pd.DataFrame({"day": days, "y": np.where(days % 7 == 0, 4, 11)})
    fit = jaxepi.fit(arrivals(observed=f"poisson(where(mod(t, 7) == 0, 0.4, 1.1) * {total})"), data, **RUN)
    ahead = fit.forecast(42, save_every=7, variables=["y"], paths=4000)
    expected = np.array([1.1, 0.4, 7, 7]) * fit.draws["k"].mean()
    assert (abs(ahead.mean.values[-4:, 0] - expected) < 4 * ahead.sem.values[-4:, 0]).all()


def test_a_last_count_of_part_of_a_week_is_warned_of():
    fit = jaxepi.fit(arrivals(), pd.DataFrame({"day": [7, 14, 21], "y": 70}), **RUN)
    for t_end in (24, 31):
        with pytest.warns(UserWarning, match="last interval is 3 long"):
            fit.forecast(t_end)
    assert fit.forecast(31, variables=["X"]).mean["time"][-1] == 31  # which counts nothing


@pytest.mark.filterwarnings("ignore:.*(not identified|bound|one start|rising)")  # as k has no effect
def test_the_paths_of_a_noisy_forecast_are_fair_draws():
    """One row of a random walk, seen with little noise, so that only a few particles have any weight."""
    model = Model(
        compartments={"X": 50},
        parameters={"k": 1},
        derivatives={"X": "0 * k"},
        noise={"W": {"X": 1}},
        observations={"y": "normal(X, 0.3)"},
    )
    fitted = jaxepi.fit(
        model, pd.DataFrame({"t": [1], "y": 50}), priors={"k": (0, 2)}, particles=500, iterations=2, **RUN
    )
    ahead = fitted.forecast(variables=["X"], paths=20_000)
    assert ahead.var.item() == pytest.approx(0.09 / 1.09, rel=4 * np.sqrt(2 / 20_000))


def test_kept_paths_are_real_trajectories():
    model, data = arrivals(observed="poisson(total(f))"), pd.DataFrame({"day": range(1, 31), "y": [8, 13, 9] * 10})
    run = {"scheme": "binomial", "dt": 1, "particles": 200}
    report = {"variables": ["X", "f"], "keep_paths": 5}
    fit = jaxepi.fit(model, data, iterations=20, starts=2, **run)
    for result in (jaxepi.particle_filter(model, data, **run, **report), fit.forecast(35, **report)):
        sizes, flows = (result.paths.sel(variable=name).transpose("time", "path").values for name in ("X", "f"))
        np.testing.assert_array_equal(sizes, flows.cumsum(0))
        assert len(np.unique(sizes[-1])) > 1


@pytest.mark.parametrize(("fitted", "start"), [("X", 5), ("x0", "x0")])
def test_a_fitted_start_runs_under_a_scheme_that_counts(fitted, start):
    model = arrivals(parameters={"x0": 5}, observed="normal(X, 3)", start_of_x=start)
    data = pd.DataFrame({"day": [0, 1, 2], "y": [40, 52, 61]})
    fit = jaxepi.fit(model, data, priors={fitted: "lognormal(3, 1)"}, scheme="binomial", dt=1, particles=200, starts=2)
    assert fit.params[fitted] != round(fit.params[fitted])
    assert jaxepi.simulate(fit.model, paths=10).mean[0].item() == round(fit.params[fitted])
    for base in (fit.model, model):
        drawn = (
            jaxepi.simulate(base, 1, 1, scheme="binomial", draws=fit, keep_paths=20).paths.sel(time=0).values.ravel()
        )
        np.testing.assert_array_equal(drawn, fit.draws[fitted][:20].round())


def test_params_may_be_a_series():
    model = arrivals("k + b", {"b": 1}, priors={"k": "lognormal(3, 2)", "b": "lognormal(0, 1)"})
    assert jaxepi.fit(model, TEN_DAYS, params=pd.Series({"b": 40.0}), **RUN).params == pytest.approx({"k": 60})


def test_a_switch_that_is_moved_out_of_the_past_is_warned_of():
    fit = jaxepi.fit(arrivals("k * where(t > day, 1, 2)", {"day": 0.5}), TEN_DAYS, **RUN)
    with pytest.warns(UserWarning, match="the past stays as it was fitted"):
        assert share_averted(fit, {"day": 15}) == pytest.approx(-5)


def test_a_date_may_be_a_parameters_value_or_stand_in_its_prior():
    model = arrivals("where(t > day, 100, 0)", {"day": "2020-01-03"}, "normal(X, 1)", start="2020-01-01")
    data = pd.DataFrame({"date": ["2020-01-11"], "y": 550})
    fit = jaxepi.fit(model, data, priors={"day": "uniform(2020-01-02, 2020-01-09)"}, **RUN)
    assert model.parameters["day"] == 2 and fit.params["day"] == pytest.approx(4.5)
    assert jaxepi.simulate(fit.model, params={"day": "2020-01-10"}).mean[-1].item() == pytest.approx(100)
