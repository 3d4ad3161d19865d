"""compare() without noise, on an SIS model: a logistic equation, whose discrete maps are well known."""

import numpy as np
import pytest

import jaxepi
from jaxepi.schemes import PrintedDenominator, ThetaMilstein
from jaxepi.studies.comparison import Comparison, grids

SIS = jaxepi.Model(  # I' = I (1 - 2 I)
    compartments={"S": "1 - start", "I": "start"},
    parameters={"beta": 2, "start": 0.1},
    flows={"infection": "S -> I: beta * S * I", "recovery": "I -> S: I"},
    disease={"infected": ["I"], "new_infections": ["infection"]},
)


def judged(scheme, dt, **run):
    return jaxepi.compare(SIS, scheme, dt, timed=False, **{"t_end": 600, **run}).iloc[0]


def test_errors_and_orders_against_the_logistic_curve():
    dts = [0.05, 0.1, 0.2]
    table = jaxepi.compare(SIS, ["euler", "rk4"], dts, t_end=2, save_at=[2], timed=False)
    exact = 0.5 / (1 + 4 * np.exp(-2))
    for dt, error in zip(dts, table.strong_error):
        infected = 0.1
        for _ in range(round(2 / dt)):
            infected += dt * infected * (1 - 2 * infected)
        assert error == pytest.approx(abs(infected / exact - 1), rel=1e-6)
    assert table.weak_order[[0, 3]].tolist() == pytest.approx([1, 4], abs=0.15)
    assert (table.var_error == 0).all()
    assert set(table.verdict) == {"converges"}


def test_euler_through_the_logistic_maps_regimes():
    table = jaxepi.compare(SIS, "euler", [1.9, 2.3, 3.5, 600, 5000], t_end=600, timed=False)
    assert table.verdict.tolist() == ["converges", "diverges", "diverges", "diverges", "diverges"]
    assert "cannot stay at the model's stable equilibrium" in table.reason[1]  # a cycle of period 2
    assert table.failed.tolist() == [0, 0, 1, 0, 1]
    assert "within 200 steps" in table.reason[3]
    assert table.spectral_radius[1:].tolist() == pytest.approx([1.3, 2.5, 599, 4999])


def test_a_spurious_fixed_point_of_rk4_is_a_wrong_limit():
    row = judged("rk4", 3.3)
    assert (row.verdict, row.reason) == ("wrong limit", "it comes to rest away from where the model does")


def test_a_slowed_clock_is_a_wrong_limit():
    assert judged(ThetaMilstein(0, PrintedDenominator()), 0.1, t_end=2).verdict == "wrong limit"


def test_a_scheme_that_makes_people_leaves_the_feasible_region():
    row = judged("nsfd_printed", 100, params={"beta": 10, "start": 0.5})
    assert row.verdict == "leaves the feasible region"
    assert "stays within 1" in row.reason


def test_growth_is_not_a_fault_but_a_model_that_blows_up_is_reported():
    model = jaxepi.Model(compartments={"X": 1}, parameters={"c": 0}, flows={"birth": "-> X: X + c * X * X"})
    run = {"t_end": 10, "timed": False, "reference": "euler"}
    assert set(jaxepi.compare(model, "euler", [0.1, 20], **run).verdict) == {"converges"}
    with pytest.warns(jaxepi.JaxepiWarning, match="the model itself may blow up"):
        row = jaxepi.compare(model, "euler", 0.1, params={"c": 1}, **run).iloc[0]
    assert (row.verdict, row.failed) == ("diverges", 1)
    assert np.isnan(row.mean_error)


@pytest.mark.parametrize("dts", [[0.3, 0.1], [0.01, 0.1, 1, 10, 100, 1000], np.geomspace(0.01, 7, 9).tolist()])
def test_every_step_is_made_of_whole_reference_steps(dts):
    fine = grids.reference_steps(dts, 1000, 0.05)
    for dt, times in grids.check_times(dts, 1000, None).items():
        assert dt / (2 * fine[dt]) == pytest.approx(round(dt / (2 * fine[dt])))
        assert fine[dt] <= min(dt / 4, 0.05)
        assert times / dt == pytest.approx(np.round(times / dt))
        assert 1000 - dt < times[-1] <= 1000 * (1 + 1e-9)


def test_the_cheapest_row_is_sound_and_surely_accurate():
    table = Comparison(
        [
            ("printed", "wrong limit", 1, 0.001, 0, 0.001),
            ("unsure", "converges", 2, 0.009, 0.001, 0.001),
            ("mean only", "converges", 3, 0.001, 0, 0.5),
            ("dear", "converges", 5, 0.001, 0, 0.001),
            ("best", "converges", 4, 0.005, 0.001, 0.001),
        ],
        columns=["scheme", "verdict", "cost_per_path", "mean_error", "mean_error_sem", "var_error"],
    ).assign(var_error_sem=0)
    assert table.cheapest(0.01).scheme == "best"
    assert table.cheapest(0.01, of="mean").scheme == "mean only"
    assert table.cheapest(1e-4) is None
    with pytest.raises(jaxepi.ModelError, match="timed=True"):
        table.assign(cost_per_path=np.nan).cheapest(0.01)
