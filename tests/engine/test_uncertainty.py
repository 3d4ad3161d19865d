"""Draws and scenarios."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi
from jaxepi import JaxepiWarning, ModelError, simulate
from jaxepi.model.distributions import FAMILIES, quantile_function
from tests.engine.exact import DEATH, GROWTH
from tests.fixtures.long_runs import assert_same_bits
from tests.support import assert_within, both_back_ends, changed

END = {"dt": 0.05, "save_at": [1]}
AGED = changed(DEATH, strata={"age": ["young", "65+"]})


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("normal(1, 2)", 1, 4),
        ("lognormal(log(2), 0.5)", 2 * np.exp(0.125), 4 * np.exp(0.25) * np.expm1(0.25)),
        ("uniform(1, 4)", 2.5, 0.75),
        ("loguniform(1, exp(1))", np.e - 1, (np.e**2 - 1) / 2 - (np.e - 1) ** 2),
        ("half_normal(2)", np.sqrt(8 / np.pi), 4 - 8 / np.pi),
        ("exponential(4)", 0.25, 1 / 16),
        ("gamma(3, 2)", 1.5, 0.75),
        ("beta(2, 3)", 0.4, 0.04),
        ("student_t(10, 1, 2)", 1, 5),
        ("poisson(3)", 3, 3),
        ("binomial(10, 0.3)", 3, 2.1),
        ("negative_binomial(6, 2)", 6, 24),
        ("beta_binomial(10, 0.3, 4)", 3, 2.1 * 14 / 5),
        ("rounded_normal(50, 3)", 50, 9 + 1 / 12),
    ],
)
def test_the_named_distributions(text, mean, variance):
    values = quantile_function(text)((np.arange(4000) + 0.5) / 4000)
    assert (values.mean(), values.var()) == pytest.approx((mean, variance), rel=0.01) and len(FAMILIES) == 14


@both_back_ends
def test_the_law_of_total_variance(backend):
    draws = {"k": "gamma(4, 4)", "X": stats.poisson(1000)}
    result = simulate(DEATH, scheme="binomial", draws=draws, paths=20_000, variables=["X"], backend=backend, **END)
    one, two = (1 + 1 / 4) ** -4, (1 + 2 / 4) ** -4
    assert_within(result.mean, 1000 * one, result.sem.values)
    assert_within(result.var, 1000 * one + 1000**2 * (two - one**2), result.var_sem.values)


@pytest.mark.parametrize("noise", ["none", "environmental"])
def test_drawn_parameters_take_the_first_sobol_dimensions(noise):
    run = {"draws": {"r": "normal(0.5, 0.05)", "X": "uniform(1, 3)"}, "paths": 4096, "noise": noise, **END}
    plain, even, paired = (
        simulate(GROWTH, **run, **kind) for kind in ({}, {"sampling": "sobol"}, {"antithetic": True})
    )
    assert even.sem < plain.sem / 10 and paired.sem < plain.sem / 2
    for result in (plain, even, paired):
        assert_within(result.mean, 2 * np.exp(0.5 + 0.05**2 / 2), result.sem.values + 1e-5)


@both_back_ends
@pytest.mark.parametrize("points", [2, 40])
def test_path_i_has_one_draw_in_every_scenario_at_every_point(backend, points):
    run = {"draws": {"sigma": "uniform(0, 1)"}, "variables": ["sigma"], "keep_paths": 10, "backend": backend, **END}
    alone = simulate(GROWTH, paths=5000, **run).paths.values.ravel()
    scenarios = {"a": {}, "b": {"X": 2}, "c": {"X": 3}}
    crossed = simulate(GROWTH, paths=10, sweep={"r": np.arange(points) / 50}, scenarios=scenarios, baseline="b", **run)
    assert len(set(alone)) == 10 and (crossed.paths.values.reshape(-1, 10) == alone).all()


def test_rows_are_taken_whole_and_in_turn(tmp_path):
    path = tmp_path / "posterior.csv"
    path.write_text(
        "# model = decay\nlp__,accept_stat__,k,X,R0\n# Adapted\n-7,1,0.5,10,3\n-8,0.9,1,20,3\n-9,1,2,30,3\n"
    )
    expected = np.resize([10 * np.exp(-0.5), 20 * np.exp(-1), 30 * np.exp(-2)], 7)
    frame = pd.read_csv(path, comment="#")
    posterior = xr.Dataset({name: (("chain", "draw"), [frame[name]]) for name in frame})
    for draws in (path, frame, posterior, xr.DataTree.from_dict({"posterior": posterior})):
        result = simulate(DEATH, draws=draws, paths=7, keep_paths=7, scheme="rk4", **END)
        np.testing.assert_allclose(result.paths[0, 0], expected, rtol=1e-5)
    assert simulate(DEATH, draws=frame, **END).settings["paths"] == 3
    assert simulate(DEATH, draws=frame, scheme="binomial", **END).settings["paths"] == 1002


def test_one_stratum_can_be_set_swept_drawn_or_studied():
    run = {"scheme": "rk4", "variables": ["X"], **END}
    expected = 1000 * np.exp([-1, -2])
    by_age = AGED.replace(params={"k": [1, 1]})
    posterior = xr.Dataset({"k": (("chain", "draw", "age"), [[[2, 1]]])}, {"age": ["65+", "young"]})
    for model, own in (
        (AGED, {"params": {"k[65+]": 2}}),
        (AGED, {"sweep": {"k[65+]": [2]}}),
        (AGED, {"sweep": pd.DataFrame({"k[age=65+]": [2]})}),
        (AGED, {"scenarios": {"a": {"k[65+]": 2}}}),
        (AGED, {"scenarios": {"a": {"k": [1, 2]}}}),
        (AGED, {"draws": posterior}),
        (by_age, {"draws": pd.DataFrame({"k.1": [1], "k.2": [2]})}),
    ):
        np.testing.assert_allclose(simulate(model, **run, **own).mean.values.ravel(), expected, rtol=1e-5)
    model, study = AGED.replace(params={"k": [1, 2]}), {"t_end": 1, "dt": 0.05, "scheme": "rk4"}
    slopes = -expected * [1, 2] / expected.sum()
    for step in (None, 1e-3):
        found = jaxepi.elasticities(model, "final(X)", ["k[young]", "k[65+]"], step=step, **study)
        np.testing.assert_allclose(found, slopes, rtol=1e-4)
    found = jaxepi.elasticities(
        model, "final(X)", ["k[young]", "k[65+]"], groups={"k": ["k[young]", "k[65+]"]}, **study
    )
    np.testing.assert_allclose(found.sel(parameter="k"), slopes.sum(), rtol=1e-4)


def test_sobol_indices_of_a_group():
    model, ranges = changed(AGED, parameters={"a": 0, "b": 0}), {"a": (-1, 1), "b": "uniform(-1, 1)", "X[65+]": (0, 2)}
    found = jaxepi.sobol(model, ranges, ["3^0.5 * a * b + final(X + D)"], groups={"ab": ["a", "b"]}, t_end=1, dt=1)
    np.testing.assert_allclose(found["S1"].sel(parameter=["ab", "X[65+]"]).values.ravel(), 0.5, atol=0.01)


@both_back_ends
@pytest.mark.parametrize("kind", [{}, {"antithetic": True}, {"sampling": "sobol"}], ids=str)
def test_differences_are_taken_path_by_path(backend, kind):
    run = {
        "paths": 4800,
        "keep_paths": 4800,
        "outcomes": {"last": "final(X)"},
        "quantiles": [0.025, 0.975],
        **END,
        **kind,
    }
    run |= {"backend": backend, "draws": {"sigma": "uniform(0.2, 0.4)"}, "sweep": {"X": [1, 2]}, "scheme": "euler"}
    result = simulate(GROWTH, scenarios={"more": {"r": 0.6}, "none": {}, "less": {"r": 0.1}}, baseline="none", **run)
    none, less = (simulate(GROWTH, params={"r": r}, **run).outcomes.paths for r in (0.5, 0.1))
    found, paths = result.difference.outcomes, (less - none).values[:, 0]
    own = {
        name: getattr(found, name).sel(scenario="less", outcome="last") for name in ("mean", "var", "sem", "quantiles")
    }
    np.testing.assert_allclose([own["mean"], own["var"]], [paths.mean(1), paths.var(1, ddof=1)], rtol=1e-6)
    units = paths.reshape(2, -1, 32).mean(1) if "sampling" in kind else paths.reshape(2, -1, 1 + len(kind)).mean(2)
    np.testing.assert_allclose(own["sem"], stats.sem(units, 1), rtol=1e-4)
    assert abs((paths[..., None] < own["quantiles"].values[:, None]).mean(1) - [0.025, 0.975]).max() < 0.005
    assert (result.difference.max.sel(scenario="none") == 0).all()


def test_scenarios_from_the_file_with_starts_that_are_expressions(tmp_path):
    model = changed(DEATH, compartments={"X": "500 * k"}, scenarios={"fast": {"k": 2}, "few": {"X": 10}, "usual": {}})
    result = simulate(
        model, scenarios=["usual", "fast", "few"], baseline="usual", outcomes=["final(D)"], **END, scheme="rk4"
    )
    np.testing.assert_allclose(result.mean[:, 0, 0], [500, 1000, 10] * np.exp([-1, -2, -1]), rtol=1e-5)
    result.save(tmp_path / "a.nc")
    result.save(tmp_path / "a.csv")
    assert jaxepi.open_result(tmp_path / "a.nc").difference.outcomes.mean.equals(result.difference.outcomes.mean)
    assert pd.read_csv(tmp_path / "a.difference.outcomes.csv")["mean"][2] == pytest.approx(-490 * (1 - np.exp(-1)))
    assert 'less "usual"' in repr(result) and 'less "usual"' in repr(result.difference)


def test_what_is_averted_is_the_baseline_less_each_scenario(tmp_path):
    run = {"paths": 64, "keep_paths": 64, "outcomes": ["final(X)"], "quantiles": [0.025, 0.5, 0.9], **END}
    result = simulate(GROWTH, scenarios={"none": {}, "less": {"r": 0.1}}, baseline="none", **run)
    result.averted.save(tmp_path / "averted.nc")
    averted = jaxepi.open_result(tmp_path / "averted.nc")
    assert averted.settings["quantiles"] == [0.1, 0.5, 0.975] and '"none" less each scenario' in repr(averted)
    for found, each in ((averted, result), (averted.outcomes, result.outcomes)):
        paths = each.paths.sel(scenario="none") - each.paths.sel(scenario="less")
        expected = {name: getattr(paths, name)("path") for name in ("mean", "min", "max")}
        expected |= {"var": paths.var("path", ddof=1), "paths": paths}
        expected["quantiles"] = paths.quantile([0.1, 0.5, 0.975], "path").transpose(..., "quantile")
        for name, values in expected.items():
            xr.testing.assert_allclose(getattr(found, name).sel(scenario="less", drop=True), values)
    averted.plot(tmp_path / "averted.png", kind="outcomes")


def test_checkpoints_resume_them_and_know_them(tmp_path):
    run = {
        "draws": {"sigma": "uniform(0, 1)"},
        "scenarios": {"a": {}, "b": {"r": 0}},
        "baseline": "a",
        "sampling": "sobol",
        **END,
    }
    simulate(GROWTH, paths=2500, checkpoint=tmp_path / "a", **run)
    assert_same_bits(
        simulate(GROWTH, paths=7000, checkpoint=tmp_path / "a", **run), simulate(GROWTH, paths=7000, workers=1, **run)
    )
    for change, message in (
        ({"draws": {"sigma": "uniform(0, 0.9)"}}, "the draw of sigma"),
        ({"scenarios": {"a": {}, "b": {"r": 0.1}}}, "the scenarios' r"),
        ({"baseline": "b"}, "baseline is"),
    ):
        with pytest.raises(ModelError, match=message):
            simulate(GROWTH, paths=7000, checkpoint=tmp_path / "a", **run | change)


@both_back_ends
def test_a_drawn_lag_and_a_drawn_time(backend):
    model = jaxepi.Model(
        compartments={"X": 0, "Y": 0},
        parameters={"lag": 0.1, "day": 0.5},
        flows={"a": "-> X: 1", "b": "-> Y: delay(X, lag)"},
        events=[{"at": "day", "set": {"Y": "Y + day"}}],
    )
    draws = {"lag": "uniform(0, 0.8)", "day": "uniform(0, 1.5)"}
    result = simulate(
        model, draws=draws, variables=["Y", "lag", "day"], paths=50, keep_paths=50, backend=backend, **END
    )
    y, lag, day = result.paths.values[0]
    np.testing.assert_allclose(y, (1 - lag) ** 2 / 2 + day * (day < 1), atol=5e-4)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"draws": {"k": "normal(1, 1)"}}, 'some draws of "k" make a rate negative'),
        ({"sweep": pd.DataFrame({"k": [1, 2]}), "paths": 1, "noise": "demographic"}, "For a posterior, use draws="),
    ],
)
def test_warnings(run, message):
    with pytest.warns(JaxepiWarning, match=message):
        simulate(DEATH, **END, **run)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"draws": {"k": "lognorm(0, 1)"}}, 'Did you mean "lognormal"'),
        ({"draws": {"k": "gamma(2)"}}, r"Write gamma\(shape, rate\)"),
        ({"draws": {"k": "uniform(2, 1)"}}, r"Check the arguments of uniform\(lo, hi\)"),
        ({"draws": {"k": [1, 2]}}, "expected a distribution"),
        ({"draws": {"k": np.ones(3)}}, "pass pandas.DataFrame"),
        ({"draws": {"X": "normal(1, 1)"}}, 'draws, compartment "X": its start is -'),
        ({"draws": {"X": "uniform(5, 9)"}, "scheme": "binomial"}, "counts whole individuals"),
        ({"draws": {"k": "uniform(1, 2)"}, "sweep": {"k": [1]}}, '"k" is both swept and drawn'),
        ({"draws": {"k": "uniform(1, 2)"}, "params": {"k": 1}}, '"k" is both set and drawn'),
        ({"draws": {"k": "uniform(1, 2)"}, "scenarios": {"a": {"k": 1}}}, "change a factor that multiplies it"),
        ({"draws": pd.DataFrame({"k": [1], "weight": [1]})}, "Resample them first"),
        ({"draws": pd.DataFrame({"k": [1, np.nan]})}, 'row 2, column "k"'),
        ({"draws": pd.DataFrame({"lp__": [1]})}, "no column is named after a parameter"),
        ({"scenarios": ["mild"]}, 'unknown scenario "mild"'),
        ({"scenarios": {"a": {"kk": 1}}}, 'scenario "a".*Did you mean "k"'),
        ({"scenarios": {"none": {}}, "baseline": "None"}, 'Did you mean "none"'),
        ({"baseline": "none"}, "the run has none"),
        ({"sweep": {"k[old]": [1]}}, "picks a stratum, and the model has none"),
    ],
)
def test_refusals(run, message):
    with pytest.raises(ModelError, match=message):
        simulate(DEATH, **END, **run)


def test_a_sum_must_keep_its_meaning_when_a_value_spreads_over_strata():
    with pytest.raises(ModelError, match=r"a sum\(\) would change its meaning"):
        simulate(changed(AGED, derived={"all": "sum(k)"}), sweep={"k[65+]": [2]}, **END)
