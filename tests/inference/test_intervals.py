"""The intervals that counts cover: total(flow, length), data(column), observe_every, and the warnings of a mismatch."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi
from jaxepi import Model, ModelError

RUN = {"scheme": "rk4", "dt": 1}
BACKENDS = ["xla", "native"]


def arrivals(observations, rate="k", **tables):
    return Model(
        compartments={"X": 0},
        parameters={"k": 10} | tables.pop("parameters", {}),
        flows={"f": f"-> X: {rate}"},
        observations=observations,
        priors={"k": "lognormal(3, 2)"},
        **tables,
    )


def daily_and_weekly():
    days = np.arange(1, 29)
    return pd.DataFrame({"day": days, "y": 10, "z": np.where(days % 7 == 0, 70, np.nan)})


def test_a_weekly_column_beside_a_daily_one():
    with pytest.warns(UserWarning, match=r'"z" is reported every 7.*total\(f, 7\)'):
        wrong = jaxepi.fit(arrivals({"y": "poisson(total(f))", "z": "poisson(total(f))"}), daily_and_weekly(), **RUN)
    assert [finding.kind for finding in wrong.findings] == ["sparse_column"]
    right = jaxepi.fit(arrivals({"y": "poisson(total(f))", "z": "poisson(total(f, 7))"}), daily_and_weekly(), **RUN)
    assert right.params["k"] == pytest.approx(10, rel=1e-6)


def test_a_missing_week():
    data = pd.DataFrame({"day": [7, 14, 28, 35], "y": 70})
    with pytest.warns(UserWarning, match=r"at t = 28 is taken to cover 14.*total\(f, 7\)"):
        jaxepi.loglik(arrivals({"y": "poisson(total(f))"}), data)
    assert jaxepi.fit(arrivals({"y": "poisson(total(f, 7))"}), data, **RUN).params["k"] == pytest.approx(10, rel=1e-6)


WEEKDAYS = np.tile([30, 10, 10, 10, 10, np.nan, np.nan], 5)


@pytest.mark.parametrize(
    ("days", "counts", "total", "message"),
    [
        ([30, 31, 32, 33], 10, "f", r"first value .* cover 30.*total\(f, 1\)"),
        ([7, 14, 35], 70, "f", "cover 21"),
        ([7, 21, 28, 49, 63], 70, "f", "cover 14"),
        (range(1, 31), np.arange(1, 31) * 10, "f", r'cumulative=\["y"\]'),
        (range(7, 210, 7), np.arange(1, 30) * 70, "f, 7", r'cumulative=\["y"\]'),
        (range(1, 61), np.where(np.arange(60) == 40, 395, np.arange(1, 61) * 10), "f", "cumulative"),
        (range(1, 36), WEEKDAYS, "f", "higher after each blank"),
        ([7, 14, 20, 21, 28], [70, 70, np.nan, 70, 70], "f", r"every 7.*total\(f, 7\)"),
        ([3, 7, 14, 21], [np.nan, 70, 70, 70], "f", r"every 7.*total\(f, 7\)"),
        (range(1, 29), [0, 0, 0, 0, 0, 0, 70] * 4, "f", r"missing=\[0\] and write total\(f, 7\)"),
        ([3, 10], 70, "f, 7", "t_start to -4"),
    ],
)
def test_a_likely_mismatch_is_warned_of(days, counts, total, message):
    with pytest.warns(UserWarning, match=message):
        jaxepi.loglik(arrivals({"y": f"poisson(total({total}))"}), pd.DataFrame({"day": days, "y": counts}), **RUN)


def test_strata_that_report_on_different_days_are_warned_of():
    data = pd.DataFrame({"day": [3, 7, 10, 14, 17, 21], "town": ["a", "b"] * 3, "y": 70})
    with pytest.warns(UserWarning, match=r"total\(f, 7\)"):
        jaxepi.loglik(arrivals({"y": "poisson(total(f))"}, strata={"town": ["a", "b"]}), data, **RUN)


@pytest.mark.parametrize(
    ("days", "counts"),
    [
        (range(1, 9), [10, np.nan, 10, 10, np.nan, np.nan, 10, 10]),  # missed reports
        (range(1, 36), np.where(WEEKDAYS == 30, 10, WEEKDAYS)),  # no reports at weekends
        ([1, 2.5, 3, 7, 9.2], [10, 15, 5, 40, 22]),  # uneven on purpose
        ([7, 21, 28, 49, 63], [70, 140, 70, 210, 140]),
        (np.cumsum([31, 28, 31, 30, 31]), 300),
        (range(1, 41), 10),
    ],
)
def test_sound_data_get_no_warning(days, counts):
    data = pd.DataFrame({"day": days, "y": counts})
    expected = np.nansum(stats.poisson.logpmf(data["y"], 10 * np.diff(data["day"], prepend=0)))
    assert jaxepi.loglik(arrivals({"y": "poisson(total(f))"}), data, **RUN) == pytest.approx(expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_overlapping_intervals_of_several_lengths_at_uneven_times(backend):
    times = np.sort(np.random.default_rng(0).uniform(0, 30, 40))
    lengths = {"a": 7, "b": 0.3, "c": 100}
    observations = {name: f"normal(total(f, {length}), 1e-12)" for name, length in lengths.items()}
    model = arrivals(observations, "w * t", strata={"town": ["p", "q"]}, parameters={"w": [1, 3]})
    saved = jaxepi.simulate(model, save_at=times, variables=[*lengths, "f"], paths=2, backend=backend, **RUN).mean
    for name, length in lengths.items():
        expected = np.outer(times**2 - np.maximum(times - length, 0) ** 2, [1, 3]) / 2
        np.testing.assert_allclose(saved.sel(variable=name), expected, atol=1e-9)
    np.testing.assert_allclose(saved.sel(variable="f", town="p"), np.diff(times**2, prepend=0) / 2)


def test_a_small_count_after_a_large_epidemic_keeps_its_digits():
    model = arrivals({"y": "poisson(total(f, 2))"}, "where(t < 5, 1e12, 1e-9)")
    found = jaxepi.loglik(model, pd.DataFrame({"day": [9, 10], "y": 1}), **RUN)
    assert found == pytest.approx(2 * stats.poisson.logpmf(1, 2e-9), rel=1e-12)


@pytest.mark.parametrize("scheme", ["binomial", "ssa"])
def test_an_interval_goes_with_its_particle_through_resampling(scheme):
    model = arrivals({"y": "binomial(total(f), 1)", "z": "binomial(total(f, 3), 1)"}, parameters={"k": 1})
    data = pd.DataFrame({"day": [1, 2, 3, 4, 5], "y": [1, 0, 2, 1, 0], "z": [np.nan, np.nan, 3, 3, 3]})
    found = jaxepi.loglik(model, data, scheme=scheme, dt=1)  # z tells nothing that y has not
    assert abs(found - stats.poisson.logpmf(data["y"], 1).sum()) < 4 * found["sem"]


@pytest.mark.parametrize("length", ["0", "-7", "k", "t"])
def test_a_length_is_a_positive_number(length):
    with pytest.raises(ModelError, match="positive number"):
        arrivals({"y": f"poisson(total(f, {length}))"})


# data(column)


def test_an_observation_reads_another_column(tmp_path):
    model = arrivals({"positive": "binomial(data(tested), k / 100)"}, strata={"town": ["a"]})
    data = pd.DataFrame({"day": [0.1, 0.3, 5], "tested": [100, np.nan, 300], "positive": [18, np.nan, 62]})
    assert jaxepi.loglik(model, data) == pytest.approx(stats.binom.logpmf([18, 62], [100, 300], 0.1).sum())
    fit = jaxepi.fit(
        model, data.rename(columns={"tested": "n"}), columns={"tested": "n"}, priors={"k": (0, 100)}, **RUN
    )
    assert fit.params["k"] == pytest.approx(20, rel=1e-6)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(UserWarning, match="keeps its last value"):
        ahead = jaxepi.open_fit(tmp_path / "fit.nc").forecast(save_at=[6], variables=["positive"])
    assert abs(ahead.mean.values[-1].item() - 60) < 4 * ahead.sem.values[-1].item()
    with pytest.raises(ModelError, match=r'row 3 .* needs one in column "tested"'):
        jaxepi.loglik(model, data.assign(tested=[100, 100, np.nan]))
    with pytest.raises(ModelError, match="parameter or an input of that name"):
        jaxepi.simulate(model, 5, variables=["positive"])


def test_a_column_by_stratum_and_the_models_own_value_after_the_data():
    model = arrivals({"y": "normal(data(n) * X, 1e-3)"}, strata={"town": ["a", "b"]}, parameters={"n": 5})
    data = pd.DataFrame({"day": [1, 1, 2, 2], "town": ["b", "a"] * 2, "n": [1, 2, 3, 4], "y": [10, 20, 60, 80]})
    ahead = jaxepi.fit(model, data, **RUN).forecast(3, variables=["y"])
    np.testing.assert_allclose(ahead.mean.squeeze(), [[20, 10], [80, 60], [150, 150]], atol=1e-3)


# observe_every


@pytest.mark.parametrize("backend", BACKENDS)
def test_daily_draws_are_summed_to_weeks(backend):
    observations = {
        "y": "negative_binomial(where(mod(t, 7) == 0, 0.4, 1.1) * total(f), 5)",
        "z": "poisson(total(f, 7))",
        "level": "poisson(X)",
    }
    run = {"variables": list(observations), "save_every": 14, "observe_every": 1, "paths": 20_000, "backend": backend}
    result = jaxepi.simulate(arrivals(observations), 28, **run, **RUN)
    daily = np.array([4] + [11] * 6)
    means, variances = [140, 140, 280], [2 * (daily + daily**2 / 5).sum(), 140, 280]
    assert (abs(result.mean[-1] - means) < 4 * result.sem[-1]).all()
    np.testing.assert_allclose(result.var[-1], variances, rtol=4 * np.sqrt(2.2 / 20_000))


def test_draws_must_fill_the_interval_between_saves():
    model = arrivals({"y": "poisson(total(f))", "z": "poisson(total(f, 7))"})
    with pytest.raises(ModelError, match="divisor"):
        jaxepi.simulate(model, 14, variables=["y"], save_every=7, observe_every=2)
    with pytest.warns(UserWarning, match="last interval is 3 long"):
        jaxepi.simulate(model, 10, variables=["y"], save_every=7, observe_every=1, **RUN)
    with pytest.warns(UserWarning, match="t = 10 covers only 7"):
        jaxepi.simulate(model, 20, variables=["z"], save_every=10, observe_every=1, **RUN)
