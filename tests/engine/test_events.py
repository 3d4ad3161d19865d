"""Events, and inputs: the two ways in which a model changes on the way."""

import numpy as np
import pytest
from scipy import stats

from jaxepi import JaxepiWarning, Model, simulate
from tests.support import assert_within, changed

CAMPAIGN = Model(
    compartments={"S": 1000, "V": 0},
    parameters={"rate": 0, "day": 2.3},
    flows={"vaccination": "S -> V: rate * S"},
    events=[{"at": "day", "set": {"rate": 5}}, {"at": "day + 0.01", "set": {"rate": 0}}],
)


@pytest.mark.parametrize("scheme", ["patankar", "nsfd", "euler", "rk4", "theta_milstein", "ssa", "binomial"])
def test_a_campaign_shorter_than_a_step_is_never_stepped_over(scheme):
    result = simulate(CAMPAIGN, t_end=5, dt=1, save_every=1, scheme=scheme, sweep={"day": [0, 2.3, 3, 3.995, 7]})
    treated = result.mean.sel(variable="V") / (1000 * -np.expm1(-0.05))
    expected = [[0, 1, 1, 1, 1, 1], [0, 0, 0, 1, 1, 1], [0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0.506, 1], [0] * 6]
    np.testing.assert_allclose(treated, expected, rtol=0.03)
    assert result.steps.values.tolist() == [6, 7, 6, 7, 5]


@pytest.mark.parametrize("day", [0.3, 0.99999, 1])
def test_a_single_run_is_cut_exactly_at_its_event(day):
    model = changed(CAMPAIGN, parameters={"rate": 0.5, "day": day}, events=[{"at": "day", "set": {"rate": "rate / 4"}}])
    left = simulate(model, dt=0.02, save_at=[0.5, 1.5], scheme="rk4").mean[-1, 0]
    assert left == pytest.approx(1000 * np.exp(-0.5 * day - 0.125 * (1.5 - day)), rel=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_save_sees_an_event_at_its_own_time(dtype):
    model = Model(compartments={"X": 1}, events=[{"at": [0, "3 * 0.1", 0.7], "set": {"X": "2 * X"}}])
    result = simulate(model, t_end=0.7, dt=0.1, dtype=dtype)
    assert result.mean[:, 0].values.tolist() == [2, 2, 2, 4, 4, 4, 4, 8]
    assert result.steps == 7


@pytest.mark.parametrize("scheme", ["euler", "patankar"])
def test_cutting_steps_keeps_the_brownian_path_and_its_law(scheme):
    model = Model(
        compartments={"W": 100, "first": 0, "second": 0},
        parameters={"day": 1},
        noise={"B": {"W": 1}},
        events=[{"at": "day", "set": {"first": "W"}}, {"at": "day + 0.5", "set": {"second": "W"}}],
    )
    result = simulate(
        model, t_end=2, dt=1, scheme=scheme, sweep={"day": [0.2, 0.9, 1]}, paths=20_000, keep_paths=20_000
    )
    ends = result.paths.values[:, -1] - 100
    np.testing.assert_allclose(ends[:, 0], np.broadcast_to(ends[2, 0], (3, 20_000)), atol=1e-12)
    for day, values in zip([0.2, 0.9, 1], ends):
        times = np.array([2, day, day + 0.5])
        cov = np.minimum.outer(times, times)
        assert_within(np.cov(values), cov, np.sqrt((cov**2 + np.outer(times, times)) / 20_000))


@pytest.mark.parametrize("scheme", ["patankar", "ssa"])
def test_a_condition_fires_each_time_it_turns_true(scheme):
    model = Model(
        compartments={"X": 0, "resets": 0, "once": 0, "early": 0, "never": 0, "clock": 0},
        flows={"in": "-> X: 10"},
        events=[
            {"when": "X >= 10", "set": {"X": "X - 10", "resets": "resets + 1"}},
            {"when": "resets >= 1", "set": {"once": "once + 1"}},
            {"when": "X >= 0", "set": {"early": "early + 1"}},
            {"when": "X >= 0", "at_start": False, "set": {"never": 1}},
            {"when": "t > 2.345", "set": {"clock": "floor(1000 * t + 0.5)"}},
        ],
    )
    result = simulate(model, t_end=10.5, dt=0.01, save_at=[10.5], scheme=scheme, outcomes={"top": "peak(X)"})
    x, resets, *rest = result.mean.values[0]
    assert rest == [1, 1, 0, 2345]
    assert x + 10 * resets == pytest.approx(105, abs=4 * np.sqrt(105 / 1000) if scheme == "ssa" else 1e-9)
    assert 10 <= result.outcomes.min <= result.outcomes.max <= 10.11


def test_a_condition_acts_path_by_path():
    model = Model(
        compartments={"X": 0, "when": 0},
        parameters={"rate": 2},
        flows={"in": "-> X: rate"},
        events=[{"when": "X >= 3", "set": {"rate": 0, "when": "floor(1000 * t)"}}],
    )
    x, when = simulate(model, save_at=[50], scheme="ssa", paths=4000, keep_paths=4000).paths.values[0]
    assert (x == 3).all()
    assert stats.kstest((when + 0.5) / 1000, stats.gamma(3, scale=0.5).cdf).pvalue > 1e-3


def test_assignments_are_simultaneous_and_keep_counts_whole():
    half = {"at": 1, "set": {"S": "0.7 * S", "V": "V + 0.3 * S"}}
    model = Model(compartments={"S": 25, "V": 1}, flows={"idle": "S ->: 0"}, events=[half])
    assert simulate(model, save_at=[1], dt=1).mean.values.tolist() == [[17.5, 8.5]]
    ends = simulate(model, save_at=[1], dt=1, scheme="ssa", keep_paths=1000).paths.values[0]
    assert set(map(tuple, ends.T)) == {(17, 9), (18, 8)}


def test_an_event_that_overdraws_a_compartment_is_reported():
    with pytest.warns(JaxepiWarning, match="an event left a compartment below zero"):
        result = simulate(changed(CAMPAIGN, events=[{"at": 1, "set": {"S": "S - 2000"}}]), t_end=2, dt=1)
    assert result.negative == 1


@pytest.mark.parametrize("scheme", ["patankar", "rk4"])
def test_inputs_and_switches_are_integrated_exactly_across_their_corners(scheme):
    series = {"times": [0.25, 1.1, 1.3], "values": [2, 4, 1]}
    model = Model(
        compartments={"A": 0, "B": 0, "C": 0},
        inputs={"line": series, "stairs": {**series, "interpolation": "step"}},
        flows={"a": "-> A: line", "b": "-> B: stairs", "c": "-> C: where(t <= 0.6, 1, 3) + (t >= 1)"},
    )
    result = simulate(model, dt=1, save_at=[1.1, 2], scheme=scheme, variables=["A", "B", "C", "stairs"]).mean
    np.testing.assert_allclose(result[-1], [0.5 + 2.55 + 0.5 + 0.7, 2.2 + 0.8 + 0.7, 0.6 + 4.2 + 1, 1], rtol=1e-12)
    assert result[0, -1] == 4
