import numpy as np
import pytest

import jaxepi
from jaxepi import JaxepiWarning, ModelError
from tests.support import changed

SIR = jaxepi.Model(
    compartments={"S": "N - 10", "I": 10, "R": 0},
    parameters={"beta": 0.6, "gamma": 0.2, "N": 1000, "s": 0.2},
    flows={"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"},
    noise={"W": {"I": "s * I"}},
    disease={"infected": ["I"], "new_infections": ["infection"]},
    run={"t_end": 30, "dt": 0.25},
)
DECAY = jaxepi.Model(
    compartments={"X": 3, "Y": 0},
    parameters={"k": 0.5, "day": 1, "cut": 0.25},
    flows={"decay": "X -> Y: k * X"},
    run={"t_end": 2, "dt": 0.02, "scheme": "rk4"},
)


def test_r0_of_nipah_in_closed_form():
    found = jaxepi.elasticities(jaxepi.load("nipah"))
    exact = {"beta": 1, "Lambda": 1, "N": -1, "alpha": 1 - 0.6 / 1.25, "delta": -0.76 / 1.35}
    exact |= {"epsilon1": -0.15 / 1.25, "epsilon2": -0.09 / 1.35, "mu": -1 - 0.5 / 1.25 - 0.5 / 1.35}
    assert found.dims == ("parameter",)
    np.testing.assert_allclose(found, [exact.get(name, 0) for name in found.parameter.values], atol=1e-9)


def test_r0_with_a_matrix_and_a_vector_scaled_whole():
    model = jaxepi.Model(
        strata={"age": ["young", "old"]},
        compartments={"S": [600, 400], "I": 0},
        parameters={"contacts": [[3, 1], [2, 0.5]], "gamma": [0.2, 0.5]},
        flows={"infection": "S -> I: S * (contacts @ I)", "recovery": "I ->: gamma * I"},
        disease={"infected": ["I"], "new_infections": ["infection"]},
    )
    np.testing.assert_allclose(jaxepi.elasticities(model, "r0", ["contacts", "gamma", "S"]), [1, -1, 1], atol=1e-9)


@pytest.mark.parametrize("run", [{"noise": "none", "scheme": "rk4"}, {"paths": 150, "seed": 2}])
def test_outcomes_against_differences_of_simulate(run):
    outcomes = {"peak": "peak(I)", "cases": "total(infection)"}
    found = jaxepi.elasticities(SIR, {**outcomes, "R0": "r0"}, **run)
    assert ("150 paths" in found.attrs["quantity"]) == ("paths" in run)
    np.testing.assert_allclose(found.sel(outcome="R0")[:2], [1, -1], atol=1e-9)
    for name, value in SIR.parameters.items():
        down, up = (
            np.log(jaxepi.simulate(SIR, params={name: value * np.exp(h)}, outcomes=outcomes, **run).outcomes.mean)
            for h in (-1e-6, 1e-6)
        )
        np.testing.assert_allclose(found.sel(parameter=name)[:2], (up - down) / 2e-6, atol=1e-6)


def test_over_time_in_strata(tmp_path):
    model = changed(DECAY, strata={"age": ["young", "old"]}, parameters={"k": [0.5, 1]})
    found = jaxepi.elasticities(model, variables=["X", "decay"], parameters=["k", "X"], save_at=[0, 0.5, 1.5])
    assert found.dims == ("parameter", "time", "variable", "age")
    spent = np.outer([0, 0.5, 1.5], [0.5, 1])
    np.testing.assert_allclose(found.sel(variable="X"), [-spent, np.ones((3, 2))], atol=1e-7)
    moved = np.diff(spent * np.exp(-spent), axis=0) / -np.diff(np.exp(-spent), axis=0)
    np.testing.assert_allclose(found.sel(variable="decay", parameter="k"), [[np.nan] * 2, *moved], atol=1e-7)
    figure = jaxepi.plot_sensitivity(found, tmp_path / "lines.png")
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), -spent[:, 1], atol=1e-7)


def test_the_time_of_an_event_that_lies_on_the_end_of_a_step():
    model = changed(DECAY, events=[{"at": "day", "set": {"k": "cut * k"}}])
    found = jaxepi.elasticities(model, "X", save_at=[0.5, 1.5], sweep={"day": [1, 1.205]})
    assert found.dims == ("day", "parameter", "time")
    assert found.attrs["derivative"] == "autodiff, with central differences for day"
    for day in (1, 1.205):
        later = -0.5 * 0.25 * (1.5 - day)
        exact = [[-0.25, -0.5 * day + later], [0, -0.5 * 0.75 * day], [0, later]]
        np.testing.assert_allclose(found.sel(day=day), exact, atol=1e-6)


def test_a_delay():
    model = jaxepi.Model(
        compartments={"X": 1}, parameters={"a": 0.5, "tau": 1}, flows={"in": "-> X: a * delay(X, tau)"}
    )
    found = jaxepi.elasticities(model, "final(X)", t_end=1.5, scheme="euler")
    value = 1 + 0.5 * 1.5 + 0.5**2 * 0.5**2 / 2  # 1 + a t + a² (t - tau)² / 2
    np.testing.assert_allclose(found, np.array([0.75 + 0.5**4, -(0.5**3)]) / value, atol=1e-3)


def test_central_differences_serve_where_autodiff_cannot():
    model = changed(DECAY, parameters={"out": 1.0}, flows={"leave": "Y ->: out * Y"})
    found = jaxepi.elasticities(model, "peak_time(Y)", ["k", "out", "X"], step=0.05, dt=1e-4)
    share = 0.5 / 0.5 - 1 / np.log(2)  # the peak is at log(out / k) / (out - k)
    np.testing.assert_allclose(found, [share, -1 - share, 0], atol=3e-3)


def test_an_outcome_of_zero_or_a_failed_path_is_reported():
    model = changed(DECAY, flows={"decay": "-> X: k * X^2"}, run={"scheme": "euler"})
    with pytest.warns(JaxepiWarning, match=r'"final\(Y\)" is 0'):
        found = jaxepi.elasticities(model, ["final(X)", "final(Y)"], params={"k": 0.01})
    assert found.isnull().values.tolist() == [[False, True]] * 3
    with pytest.warns(JaxepiWarning, match="Did a path fail"):
        assert jaxepi.elasticities(model, ["final(X)", "final(Y)"]).isnull().all()


@pytest.mark.parametrize(
    ("tables", "arguments", "message"),
    [
        ({}, {"of": "peak_time(Y)"}, r"peak_time\(\) moves a whole step.*step=0.05"),
        ({}, {"of": "final(X) < 1"}, "an outcome holds a comparison"),
        ({}, {"of": "total(X > 1)"}, "reads a compartment"),
        ({}, {"scheme": "ssa"}, "ssa moves whole individuals"),
        ({"events": [{"when": "X < 2", "set": {"k": 0}}]}, {}, "an event with a condition"),
        ({"flows": {"decay": "X -> Y: where(X > 2, k, 0)"}}, {}, "reads a compartment"),
        ({"flows": {"decay": "X -> Y: k * X * (floor(t) > day)"}}, {}, "reads day"),
        ({"compartments": {"X": "floor(10 * cut)"}}, {}, "reads cut"),
        ({"compartments": {"X": "cut"}}, {"parameters": ["X"]}, "is an expression"),
        ({}, {"noise": "demographic", "statistic": "var"}, "autodiff follows only the mean"),
        ({}, {"parameters": ["kk"]}, 'unknown parameter "kk"'),
        ({}, {"step": 5}, "write 0.05"),
        ({}, {"variables": ["X"]}, "give of or variables, not both"),
        ({}, {"of": "r0"}, r"\[disease\]"),
    ],
)
def test_refusals(tables, arguments, message):
    with pytest.raises(ModelError, match=message):
        jaxepi.elasticities(changed(DECAY, **tables), **{"of": "final(X)", **arguments})


def test_the_time_of_a_periodic_switch():
    """X decays for the first pi * day of the run."""
    flows = {"decay": "X ->: X * (sin(t / day) > 0)"}
    model = jaxepi.Model(compartments={"X": 1}, parameters={"day": 0.5}, flows=flows)
    found = jaxepi.elasticities(model, of="final(X)", t_end=2)
    assert found.values.item() == pytest.approx(-np.pi * 0.5, rel=1e-4)
