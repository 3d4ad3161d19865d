"""compare() with noise, against the closed forms of geometric Brownian motion."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxepi
from jaxepi.schemes import Scheme
from jaxepi.studies.comparison.accuracy import Errors

A, B = -1.0, 0.5
STEPS = [1 / 32, 1 / 16, 1 / 8, 1 / 4]
GBM = jaxepi.Model(
    compartments={"X": 1},
    parameters={"k": -A, "b": B},
    flows={"decay": "X ->: k * X"},
    noise={"W": {"X": "b * X"}},
)
AT_ONE = {"t_end": 1, "save_at": [1], "paths": 4000, "timed": False}


class Heun(Scheme):
    """With no Itô correction, it tends to the Stratonovich solution. It does not say so."""

    def step(self, system, t, x, dt, dw):
        def change(y):
            return dt * system.drift(t, y) + system.diffusion(t, y, dw)

        return x + (change(x) + change(x + change(x))) / 2


@pytest.fixture(scope="module")
def table():
    return jaxepi.compare(GBM, ["euler", "patankar", "euler_printed", Heun()], STEPS, **AT_ONE)


def rows(table, scheme):
    return table[table.scheme == scheme].set_index("dt")


def test_there_is_a_row_for_each_scheme_and_step(table):
    assert isinstance(table, pd.DataFrame)
    assert table.scheme.tolist() == np.repeat(["euler", "patankar", "euler_printed", "Heun()"], 4).tolist()
    assert table["dt"].tolist() == STEPS * 4
    assert table.reference_dt.nunique() == 1  # so all rows follow the same Brownian paths


def test_eulers_errors_are_those_of_the_closed_forms(table):
    euler, h = rows(table, "euler"), np.array(STEPS)
    mean, square = (1 + A * h) ** (1 / h), ((1 + A * h) ** 2 + B**2 * h) ** (1 / h)
    true_mean, true_square = np.exp(A), np.exp(2 * A + B**2)
    product = true_mean * (1 + A * h + B**2 * h) ** (1 / h)  # the mean of Euler's value times the true one
    expected = {
        "strong": np.sqrt((square - 2 * product + true_square) / true_square),
        "mean": abs(mean - true_mean) / np.sqrt(true_square),
        "var": abs((square - mean**2) / (true_square - true_mean**2) - 1),
    }
    for kind, value in expected.items():
        sem = euler[f"{kind}_error_sem"]
        assert (abs(euler[f"{kind}_error"] - value) < 4 * sem + 0.03 * value).all(), kind  # the scale is sampled too
        assert (sem > 0).all()
    assert (euler.mean_error_sem < 0.1 * expected["mean"]).all()  # independent paths would give about 0.01


@pytest.mark.parametrize("coupled", [True, False])
def test_the_standard_errors_are_the_scatter_between_samples(coupled):
    first, second = np.random.default_rng(0).normal(size=(2, 400, 1, 1, 2000))
    references = 100 + first
    samples = 101 + 1.1 * (0.6 * first + 0.8 * second if coupled else second)
    found = np.array([Errors.between(*pair, coupled=coupled, noisy=True) for pair in zip(samples, references)])
    for values, sems in found.transpose(1, 2, 0)[not coupled :]:
        assert values.std() == pytest.approx(sems.mean(), rel=4 / np.sqrt(2 * 400))


def test_the_fitted_orders(table):
    euler = rows(table, "euler").iloc[0]
    assert euler.weak_order == pytest.approx(1, abs=0.15)
    assert 0.5 < euler.strong_order < 1  # between the noise's order and the drift's
    assert rows(table, "patankar").weak_order.iloc[0] == pytest.approx(2, abs=0.3)
    assert rows(table, "Heun()").strong_order.iloc[0] < 0.25  # nearer to none than to the lowest order, 1/2


def test_wrong_limits_are_found_whether_declared_or_not(table):
    assert set(rows(table, "euler_printed").verdict) == set(rows(table, "Heun()").verdict) == {"wrong limit"}
    assert set(rows(table, "patankar").verdict) == set(rows(table, "euler").verdict[:3]) == {"converges"}
    stratonovich = np.expm1(B**2 / 2) * np.exp(-(B**2) / 2)
    assert rows(table, "Heun()").mean_error.iloc[0] == pytest.approx(stratonovich, rel=0.05)


def test_one_error_is_drawn_in_a_users_own_axes(table):
    table, ax = table.assign(cost_per_path=1e-8 * table.steps), Figure().subplots()
    assert table.work_precision(of="var", ax=ax) is ax.figure and len(ax.get_legend().texts) == 4
    assert ax.lines[0].get_ydata().tolist() == rows(table, "euler").sort_index().var_error.tolist()
    with pytest.raises(jaxepi.ModelError, match="needs 3 of matplotlib's Axes"):
        table.work_precision(ax=ax)


def test_the_share_of_negative_paths_is_the_normal_tail():
    row = jaxepi.compare(GBM, "euler", 0.5, **AT_ONE).iloc[0]
    once = 0.0786496  # P(1 - 0.5 + 0.5 W(0.5) < 0)
    assert row.verdict == "goes negative"
    assert row.negative == pytest.approx(1 - (1 - once) ** 2, abs=4 * np.sqrt(0.15 * 0.85 / 4000))


def test_any_steps_are_taken_exactly_as_given():
    dts = [0.3, 0.1, 1 / np.pi, 1000]
    table = jaxepi.compare(GBM, "euler", dts, params={"b": 1e-9}, t_end=1, save_at=[1], timed=False)
    h, steps = np.array(dts[:3]), np.array([3, 10, 3])
    assert table.steps.tolist() == [*steps, 200]
    assert table.mean_error[:3].tolist() == pytest.approx(abs((1 - h) ** steps / np.exp(-h * steps) - 1), rel=0.11)
    last = table.iloc[-1]
    assert (last.verdict, last.failed) == ("diverges", 1)
    assert np.isnan(last.mean_error)


def test_strata_inputs_events_and_flows(tmp_path):
    (tmp_path / "rate.csv").write_text("time,rate\n0,0\n0.5,0.5\n1,1\n")
    model = jaxepi.Model(
        strata={"age": ["young", "old"]},
        compartments={"X": [1, 2]},
        inputs={"rate": {"file": str(tmp_path / "rate.csv"), "column": "rate"}},
        flows={"arrival": "-> X: rate"},
        noise={"W": {"X": "0.1 * X"}},
        events=[{"at": 0.75, "set": {"X": "2 * X"}}],
        run={"t_end": 1, "quantiles": [0.5]},
    )
    run = {"reference": "euler", "reference_dt": 1 / 256, "variables": ["arrival"], "timed": False}
    table = jaxepi.compare(model, "euler", [0.125, 0.25], **run)
    assert set(table.verdict) == {"converges"}
    # By t = 1, Euler's sum of the rate t is (1 - h) / 2.
    assert table.mean_error.tolist() == pytest.approx((table["dt"] - 1 / 256) / (1 - 1 / 256))
    with pytest.raises(jaxepi.ModelError, match=r"cut short at t = 0\.5"):
        jaxepi.compare(model, "euler", [0.3], **run)


def test_a_count_scheme_is_held_against_independent_exact_paths():
    model = jaxepi.Model(compartments={"X": 0}, flows={"arrival": "-> X: 20", "exit": "X ->: X"})
    table = jaxepi.compare(model, ["ssa", "binomial"], [1], **AT_ONE).set_index("scheme")
    assert set(table.verdict) == {"converges"}
    assert table.strong_error.isna().all()
    exact, stepped = table.loc["ssa"], table.loc["binomial"]
    assert 0 < exact.mean_error < 4 * exact.mean_error_sem
    mean = 20 * (1 - np.exp(-1))  # of a Poisson count; in one step nobody leaves
    assert stepped.mean_error == pytest.approx((20 - mean) / np.sqrt(mean**2 + mean), rel=0.04)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"schemes": ["eulr"]}, 'Did you mean "euler"'),
        ({"schemes": []}, "schemes: the list is empty"),
        ({"schemes": ["euler", jaxepi.schemes.Euler()]}, "listed twice"),
        ({"dts": []}, "dts: the list is empty"),
        ({"dts": [0.1, 0]}, "dts: it must be greater than 0"),
        ({"dts": [0.1, 0.1]}, "listed twice"),
        ({"dts": [np.nan]}, "finite number"),
        ({"dts": [1e-12]}, "the limit is"),
        ({"dt": 0.1}, r"dts=\[...\]"),
        ({"sweep": {"k": [1, 2]}}, "one parameter point"),
        ({"pathz": 5}, 'Did you mean "paths"'),
        ({"t_end": 0}, "takes no step"),
        ({"save_at": [0]}, "all schemes agree at time 0"),
        ({"variables": ["Y"]}, "unknown variable"),
        ({"dts": [0.3], "reference_dt": 0.1}, "not an even multiple"),
        ({"reference": "ssa"}, "count schemes only"),
        ({"schemes": ["ssa"], "noise": "none"}, "always has noise"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(arguments, message, monkeypatch):
    monkeypatch.setattr("jaxepi.studies.comparison.study.SteadyState", None)  # the first thing to compile
    with pytest.raises(jaxepi.ModelError, match=message):
        jaxepi.compare(GBM, **{"schemes": ["euler"], "dts": [0.1], "t_end": 1, **arguments})


def test_schemes_over_a_reference():
    model = jaxepi.Model(compartments={"X": 1}, flows={"decay": "X ->: X"})
    figure = jaxepi.plot_schemes(model, ["euler", "nsfd"], [0.5, 2], t_end=4)
    for ax, dt in zip(figure.axes, [0.5, 2], strict=True):
        reference, euler, nsfd = (line.get_xydata().T for line in ax.lines)
        np.testing.assert_allclose(reference[1], np.exp(-reference[0]), rtol=1e-4)
        np.testing.assert_allclose([euler[1], nsfd[1]], np.power([[1 - dt], [1 / (1 + dt)]], euler[0] / dt))
