from math import factorial

import numpy as np
import pytest
from scipy import optimize

import jaxepi
from jaxepi import Model, simulate
from tests.support import assert_within, both_back_ends, changed, slope, slow

# X' = -X(t - tau) / 2, and Y gathers X at a second lag.
LINEAR = Model(
    compartments={"X": 1, "Y": 0},
    parameters={"tau": 0.5},
    flows={"loss": "X ->: 0.5 * delay(X, tau)", "echo": "-> Y: delay(X, 1)"},
)
LAGS = [0, 0.003, 0.25, 1 / 3, 0.7]


def by_steps(t, tau, history=1, integral=0):
    """The method of steps, for a history of 1 or of 0."""
    terms = range(30)
    return (
        sum(
            (-0.5) ** k * max(t - (k - history) * tau, 0) ** (k + integral) / factorial(k + integral) for k in terms[1:]
        )
        + t**integral
    )


@pytest.mark.parametrize("history", [1, 0])
def test_patankar_has_second_order_at_any_lag(history):
    model = LINEAR if history else changed(LINEAR, history={"X": 0})
    steps = 2.0 ** -np.array([3, 5, 7])
    exact = [[by_steps(2, tau, history), history + by_steps(1, tau, history, 1)] for tau in LAGS]
    errors = np.array(
        [abs(simulate(model, dt=dt, save_at=[2], sweep={"tau": LAGS}).mean[:, 0] - exact) for dt in steps]
    )
    for error in errors.max(-1).T:
        assert slope(steps, error) == pytest.approx(2, abs=0.25)
        assert error[-1] < 1e-5


@pytest.mark.parametrize("scheme", ["nsfd", "theta_milstein", *slow("euler", "rk4", "nsfd_printed")])
def test_every_continuous_scheme_converges_with_uneven_steps(scheme):
    result = simulate(LINEAR, dt=0.001, save_at=[0.0004, 0.77, 0.7701, 2], scheme=scheme, sweep={"tau": LAGS})
    np.testing.assert_allclose(result.mean[:, -1, 0], [by_steps(2, tau) for tau in LAGS], atol=5e-4)


@pytest.mark.parametrize("scheme", ["patankar", "binomial", *slow("euler")])
def test_with_noise_a_linear_equation_keeps_its_mean(scheme):
    model = changed(LINEAR, compartments={"X": 1000})
    result = simulate(model, dt=0.002, save_at=[2], scheme=scheme, noise="demographic", paths=500, variables=["X"])
    assert_within(result.mean, 1000 * by_steps(2, 0.5), result.sem)


def test_each_path_sees_its_own_past():
    model = Model(
        compartments={"X": 100}, derived={"then": "delay(X, 0.5)"}, noise={"W": {"X": 1}}, history={"X": "-t"}
    )
    paths = simulate(model, t_end=40, dt=0.125, save_every=0.25, variables=["X", "then"], keep_paths=9).paths.values
    np.testing.assert_allclose(paths[2:, 1], paths[:-2, 0], rtol=1e-13)
    assert (paths[:2, 1].T == [0.5, 0.25]).all()


def test_the_delayed_logistic_equation_starts_to_oscillate_at_half_pi():
    model = Model(
        compartments={"X": 1.01}, parameters={"tau": 1}, flows={"in": "-> X: X", "out": "X ->: X * delay(X, tau)"}
    )
    lags = np.pi / 2 + np.array([-0.01, 0.01])
    x = simulate(model, t_end=400, dt=0.01, save_every=0.1, sweep={"tau": lags}).mean.sel(variable="X")
    growth = np.log(x.sel(time=slice(337, 400)).std("time") / x.sel(time=slice(37, 100)).std("time")).values
    assert growth[0] < 0 < growth[1]
    assert np.interp(0, growth, lags) == pytest.approx(np.pi / 2, abs=1e-3)


def test_the_lag_of_semir_drives_euler_below_zero_but_not_patankar():
    model = jaxepi.load("semir_delayed")
    assert simulate(model, t_end=5, dt=0.01, scheme="euler").negative == 1
    held = simulate(model, t_end=5, dt=0.01, sweep={"tau": [0, 1]})
    assert (held.negative == 0).all()
    plain = simulate(jaxepi.load("semir"), t_end=5, dt=0.01, params={"tau": 0})
    np.testing.assert_allclose(held.mean.sel(tau=0), plain.mean, rtol=1e-10)


def test_a_condition_reads_the_history_at_the_start():
    model = Model(
        compartments={"X": 10, "fired": 0, "peak": 0},
        history={"X": 0},
        events=[{"when": "delay(X, 2) > 5", "set": {"fired": "fired + 1"}}, {"at": 0, "set": {"peak": "delay(X, 1)"}}],
    )
    result = simulate(model, dt=0.25, save_at=[0, 1, 3], scheme="euler")
    np.testing.assert_array_equal(result.mean[:, 1:], [[0, 0], [0, 0], [1, 0]])


FIXED_STAY = Model(
    compartments={"S": 990, "I": 10, "R": 0},
    derived={"inc": "0.5 * S * I / 1000"},
    flows={"infection": "S -> I: inc", "recovery": "I -> R: delay(inc, 4)"},
    history={"I": 0},
    events=[{"at": 4, "set": {"I": "I - 10", "R": "R + 10"}}],
)


@both_back_ends
def test_a_fixed_infectious_period_has_its_final_size(backend):
    exact = optimize.brentq(lambda s: np.log(s / 990) + 2 * (1000 - s) / 1000, 1, 900)
    steps = [0.2, 0.1, 0.05]
    errors = [abs(simulate(FIXED_STAY, dt=dt, save_at=[400], backend=backend).mean[0, 0] - exact) for dt in steps]
    assert slope(steps, errors) == pytest.approx(2, abs=0.15)
    assert simulate(FIXED_STAY, t_end=400, backend=backend).mean[-1, 0] == pytest.approx(exact, abs=1e-3 * 990)


def test_a_checkpoint_keeps_the_default_step_that_it_began_with(tmp_path):
    run = {"save_at": [400], "checkpoint": tmp_path / "run.ckpt"}
    with pytest.warns(jaxepi.JaxepiWarning, match="The checkpoint keeps that step"):
        assert simulate(FIXED_STAY, dt=0.4, **run).mean.equals(simulate(FIXED_STAY, **run).mean)


@pytest.mark.parametrize(
    "event", [{"at": [0, 0.33, 0.35, 1.5]}, {"at": 0.21, "every": 0.3}, {"when": "mod(t, 0.45) > 0.2"}], ids=str
)
@pytest.mark.parametrize("lag", [0.01, 0.77])
def test_the_past_keeps_its_jumps_so_the_order_stays_two(event, lag):
    """The integral of the delayed X is that of X, a lag earlier."""
    model = Model(
        compartments={"X": 1, "now": 0, "late": 0},
        parameters={"lag": lag},
        flows={"decay": "X ->: X", "a": "-> now: X", "b": "-> late: delay(X, lag)"},
        events=[{**event, "set": {"X": "X + 1"}}],
    )
    exact = lag + simulate(model, dt=1e-3, save_at=[2 - lag], scheme="rk4").mean[0, 1].item()
    for dt in (0.1, 0.025, 0.005):
        assert abs(simulate(model, dt=dt, save_at=[2]).mean[0, 2].item() - exact) < 0.6 * dt**2


def test_switches_in_a_history_and_in_a_delayed_input_end_steps():
    model = Model(
        compartments={"X": 0, "A": 0, "B": 0},
        inputs={"u": {"times": [0, 1.1, 1.2], "values": [0, 1, 0], "interpolation": "step"}},
        flows={"a": "-> A: delay(X, 3) * (t > -1.3)", "b": "-> B: delay(u, 1.33)"},
        history={"X": "t > -1.3 and t < -1.25"},
    )
    np.testing.assert_allclose(simulate(model, dt=1, save_at=[5]).mean[0], [0, 0.05, 0.1], atol=1e-11)
