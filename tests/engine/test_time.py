"""Dates, other starts than 0, round() and first_time()."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import JaxepiWarning, Model, ModelError, simulate
from tests.engine.exact import DEATH
from tests.support import both_back_ends, changed

FILE = """
start = 2020-03-01
[compartments]
X = "level"
Y = 0
[parameters]
rate = 1
[inputs]
level = { file = "level.csv" }
[flows]
in = "-> X: rate * (t < 2020-03-30)"
[[events]]
at = 2020-03-23
set = { rate = 2 }
[[events]]
at = ["2020-03-08"]
every = 7
until = 2020-03-22
set = { Y = "Y + 1" }
[run]
t_end = 2020-04-10
"""


@pytest.fixture
def dated(tmp_path):
    (tmp_path / "level.csv").write_text("date,level\n2020-02-28,8\n2020-03-11,20\n")
    (tmp_path / "model.toml").write_text(FILE)
    return jaxepi.load(tmp_path / "model.toml")


def test_dates_in_a_model_in_the_arguments_and_in_the_result(dated, tmp_path):
    result = simulate(dated, save_every=10)
    np.testing.assert_allclose(result.mean[-1], [10 + 22 + 2 * 7, 3])
    assert result.mean["date"].values.astype("datetime64[D]").tolist()[::4] == [date(2020, 3, 1), date(2020, 4, 10)]
    assert result.to_dataframe()["date"].iloc[-1] == pd.Timestamp("2020-04-10")
    result.save(tmp_path / "a.nc")
    assert (again := jaxepi.open_result(tmp_path / "a.nc")).mean.identical(result.mean) and again.model == dated
    weekly = pd.date_range("2020-03-15", periods=2, freq="7D")
    for saves in (weekly, weekly.values, ["2020-03-15", date(2020, 3, 22)], pd.Series(weekly)):
        later = simulate(dated, date(2020, 3, 25), t_start="2020-03-09", save_at=saves)
        np.testing.assert_allclose(later.mean, [[18 + 6, 1], [18 + 13, 2]])


@pytest.mark.parametrize(("unit", "days"), [("weeks", 7), ("years", 365.25)])
def test_other_units(unit, days):
    inputs = {"u": {"times": [date(2020, 1, 1), "2020-01-29"], "values": [0, 1]}}
    model = changed(DEATH, start="2020-01-01", time_unit=unit, inputs=inputs)
    result = simulate(model, save_at=["2020-01-15"], variables=["u"])
    assert result.mean.item() == pytest.approx(0.5) and result.mean["time"] == 14 / days
    assert result.mean["date"] == np.datetime64("2020-01-15")


@both_back_ends
@pytest.mark.parametrize("t_start", [1950.0, -3.3])
def test_a_run_from_elsewhere_is_the_same_run_shifted(backend, t_start):
    def model(t0):
        return Model(
            compartments={"X": 5, "Y": 0},
            parameters={"t0": t0},
            flows={"a": "-> X: (1 + sin(t - t0)) * delay(X, 0.33) * (t < t0 + 4.01)", "b": "X -> Y: X"},
            history={"X": "1 + t - t0"},
            noise={"W": {"X": "0.1 * X"}},
            events=[{"at": "t0 + 3.5", "every": 0.4, "set": {"X": "X / 2"}}, {"when": "Y < 1", "set": {"Y": 2}}],
        )

    run = {"dt": 0.05, "save_every": 1, "paths": 3, "keep_paths": 3, "backend": backend, "outcomes": ["peak_time(X)"]}
    plain, shifted = simulate(model(0), 5, **run), simulate(model(t_start), t_start + 5, t_start=t_start, **run)
    np.testing.assert_allclose(shifted.paths, plain.paths, rtol=1e-7)
    np.testing.assert_allclose(shifted.mean["time"], t_start + np.arange(6))
    np.testing.assert_allclose(shifted.outcomes.mean, plain.outcomes.mean + t_start)
    assert shifted.steps == plain.steps


def test_the_start_reaches_solve_ssa_analysis_and_compare():
    model = changed(DEATH, flows={"death": "X -> D: X * (t - 9)"}, run={"t_start": 10, "t_end": 11})
    assert jaxepi.solve(model)[-1, 0] == pytest.approx(1000 * np.exp(-1.5), rel=1e-4)
    exact = simulate(model, scheme="ssa", save_at=[11])
    assert abs(exact.mean[0, 0] - 1000 * np.exp(-1.5)) < 4 * exact.sem[0, 0]
    with pytest.warns(JaxepiWarning, match="values at t = 10"):
        assert jaxepi.eigenvalues(model, "steady").real.min() == pytest.approx(-1)
    assert 1e-3 < jaxepi.compare(model, ["euler"], [0.1], timed=False)["mean_error"].item() < 0.05


def test_an_event_before_the_start_gets_a_warning():
    with pytest.warns(JaxepiWarning, match="event 1 comes before t_start = 2"):
        result = simulate(changed(DEATH, events=[{"at": 1.5, "set": {"X": 0}}]), t_start=2, save_at=[2])
    assert result.mean[0, 0] == 1000


@both_back_ends
def test_round_and_first_time(backend):
    model = changed(DEATH, compartments={"Z": "round(2.5) + round(3.5)"}, flows={"stairs": "-> Z: round(t)"})
    outcomes = ["first_time(X < 500)", "first_time(X < 0)", "first_time(t > 0.777)", "first_time(D < 1)", "final(Z)"]
    found = simulate(model, 2.2, 0.011, outcomes=outcomes, backend=backend).outcomes.mean.values
    assert 0 <= found[0] - np.log(2) < 0.011
    np.testing.assert_allclose(found[1:], [2.2, 0.777, 0, 6 + 1 + 2 * 0.7])


def test_under_ssa_the_first_time_is_exact():
    result = simulate(DEATH, 5, scheme="ssa", initial={"X": 4}, outcomes=["first_time(D >= 2)"], paths=20_000).outcomes
    assert abs(result.mean - (1 / 4 + 1 / 3)) < 4 * result.sem


@pytest.mark.parametrize(
    ("tables", "run", "message"),
    [
        ({}, {"t_end": "2020-03-01"}, "no start date"),
        ({"start": 5}, {}, "expected a date"),
        ({"start": "2020-02-30"}, {}, "is not a date"),
        ({"start": "2020-03-01", "time_unit": "months"}, {}, '"days", "weeks" or "years"'),
        ({"start": "2020-03-01"}, {"t_end": "03/04/2020"}, "could have the day or the month first"),
        ({"start": "2020-03-01"}, {"t_end": "2020-02-01"}, "a run starts at 0"),
        (
            {"start": "2020-03-01", "events": [{"at": 0, "every": date(2020, 3, 8), "set": {"k": 1}}]},
            {},
            "this is a date",
        ),
        ({}, {"t_start": 1950, "t_end": 1951, "dtype": "float32"}, "float32 cannot tell"),
    ],
)
def test_refusals(tables, run, message):
    with pytest.raises(ModelError, match=message):
        simulate(changed(DEATH, **tables), **run)
