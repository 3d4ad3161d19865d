import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import JaxepiWarning
from jaxepi.engine.accuracy.pilot import representative_points
from jaxepi.engine.backends.native import translated
from jaxepi.engine.backends.xla import kernel as xla
from jaxepi.errors import quietly
from jaxepi.formats.catalog import names
from tests.engine.exact import DEATH, GROWTH, OUTBREAK
from tests.fixtures.long_runs import assert_same_bits
from tests.support import both_back_ends, changed, slow

CALM = GROWTH.replace(params={"sigma": 0.03})
TIMES = np.arange(0, 401.0, 4)


def outbreak_by_scipy(beta=0.6):
    def slope(_, x):
        return [-beta * x[0] * x[1] / 1e5, beta * x[0] * x[1] / 1e5 - 0.3 * x[1], 0.3 * x[1]]

    return solve_ivp(slope, (0, 400), [99_000, 1000, 0], "DOP853", TIMES, rtol=1e-11, atol=1e-9).y.T


def errors(mean, truth):
    return abs(np.asarray(mean) - truth).max(0) / abs(truth).max(0)


@both_back_ends
def test_the_default_step_is_refined_until_it_passes(backend):
    result = jaxepi.simulate(OUTBREAK, save_at=TIMES, backend=backend)
    found = errors(result.mean, outbreak_by_scipy())
    assert 1e-4 < found.max() < 1e-3 and result.settings["dt"] < 0.4
    np.testing.assert_allclose(result.step_error, found, rtol=0.1)
    assert result.step_error.dims == ("variable",)


def test_a_step_that_passes_is_kept_and_a_given_one_is_obeyed():
    assert jaxepi.simulate(DEATH, 2).settings["dt"] == 0.002
    given = jaxepi.simulate(OUTBREAK, dt=2, save_at=TIMES)
    assert given.steps == 200 and not hasattr(given, "step_error")
    assert jaxepi.simulate(OUTBREAK, save_at=TIMES, check_step=False).steps == 1000
    with pytest.warns(JaxepiWarning, match=r'steps of 2, the mean of "I" is off by about \d.*Try dt=0.\d'):
        assert jaxepi.simulate(OUTBREAK, dt=2, save_at=TIMES, check_step=True).mean.equals(given.mean)


@pytest.mark.parametrize(
    ("model", "run", "at_step", "exact"),
    [
        (GROWTH, {"scheme": "euler"}, 1.125**8, np.e),
        (GROWTH, {"scheme": "euler", "sampling": "sobol", "backend": "xla"}, 1.125**8, np.e),
        (GROWTH, {"scheme": "patankar"}, (1 + 1 / 16 + 1 / 512) ** 16, np.e),
        (GROWTH, {"scheme": "rk4", "noise": "none"}, np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], 1 / 8) ** 8, np.e),
        (DEATH, {"scheme": "euler", "noise": "demographic"}, 1000 * 0.75**8, 1000 * np.exp(-2)),
        (GROWTH.replace(initial={"X": 3}), {"scheme": "binomial", "noise": "demographic"}, 3 * 1.125**8, 3 * np.e),
    ],
)
def test_the_estimate_is_near_the_true_bias(model, run, at_step, exact):
    with quietly():
        result = jaxepi.simulate(model, dt=0.25, save_at=[2], check_step=True, **run)
    assert 0.7 < result.step_error[0] / (abs(at_step - exact) / at_step) < 1.4


def test_binomial_finds_the_final_size():
    result = jaxepi.simulate(OUTBREAK, save_at=[100], scheme="binomial", paths=200)
    assert abs(result.mean.sel(variable="R") / outbreak_by_scipy()[25, 2] - 1) < 1e-3 + 4 * result.sem[0, 2] / 8e4


def test_the_bias_need_only_be_small_beside_the_standard_error():
    few, many = (jaxepi.simulate(CALM, 8, scheme="euler", paths=n, save_every=4) for n in (10, 2000))
    assert few.steps == 1000 < many.steps


def test_a_sweep_is_checked_at_its_extremes():
    betas = np.insert(np.linspace(0.05, 0.1, 500), 217, 2)
    result = jaxepi.simulate(OUTBREAK, save_at=TIMES, sweep=pd.DataFrame({"beta": betas}))
    assert errors(result.mean[217], outbreak_by_scipy(2)).max() < 1e-3
    points = OUTBREAK.points(sweep={"beta": np.arange(1, 8), "gamma": np.arange(1, 10)})[1]
    assert {0, 8, 54, 62} <= set(representative_points(points))


def test_outcomes_are_checked_too():
    result = jaxepi.simulate(OUTBREAK, 400, save_at=[0], outcomes=["peak(I)", "peak_time(I)"])
    peak = 1e5 - 5e4 * (1 + np.log(99 / 50))
    assert abs(result.outcomes.mean[0] / peak - 1) < 1e-3


def test_an_event_on_a_condition_is_not_taken_for_converged():
    model = changed(DEATH, parameters={"level": 0}, events=[{"when": "X < level", "set": {"k": 0}}])
    for level in np.linspace(300, 400, 7):
        result = jaxepi.simulate(model, save_at=[50], params={"level": level}, variables=["X"])
        assert abs(result.mean.item() / level - 1) < 2e-3


def test_an_unstable_step_is_refined():
    stiff = changed(DEATH, flows={"birth": "-> X: 1000 * k"}).replace(params={"k": 3000}, initial={"X": 0})
    assert jaxepi.simulate(stiff, save_at=[10], scheme="euler").mean[0, 0] == pytest.approx(1000)


def test_where_no_step_will_do_it_warns_with_the_estimate():
    lorenz = {"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x * y - 8 / 3 * z"}
    with pytest.warns(JaxepiWarning, match=r"off by about \d+%.*No affordable step"):
        result = jaxepi.simulate(jaxepi.Model(compartments=dict.fromkeys("xyz", 1), derivatives=lorenz), 100)
    assert result.step_error.max() > 0.5


def test_what_cancels_or_stays_zero_asks_for_no_finer_step():
    model = changed(DEATH, compartments={"Z": 0}, derived={"lost": "X + D - 1000"})
    result = jaxepi.simulate(model, 2, variables=["lost", "Z"], outcomes=["final(X + D) - 1000"])
    assert result.steps == 1000 and (result.step_error == 0).all()


def test_workers_and_seeds_do_not_change_the_step_and_a_checkpoint_keeps_it(tmp_path):
    run = {"t_end": 8, "scheme": "euler", "save_every": 4}
    straight = jaxepi.simulate(CALM, paths=5000, workers=1, **run)
    assert_same_bits(jaxepi.simulate(CALM, paths=5000, workers=3, checkpoint=tmp_path / "a", **run), straight)
    assert_same_bits(jaxepi.simulate(CALM, paths=5000, checkpoint=tmp_path / "a", **run), straight)
    assert jaxepi.simulate(CALM, paths=5000, seed=1, **run).steps == straight.steps
    jaxepi.simulate(CALM, paths=10, checkpoint=tmp_path / "b", **run)
    with pytest.warns(JaxepiWarning, match="The checkpoint keeps that step"):
        assert jaxepi.simulate(CALM, paths=5000, checkpoint=tmp_path / "b", **run).steps == 1000


@both_back_ends
@pytest.mark.parametrize(
    "run", [{}, {"scheme": "binomial", "paths": 2, "t_end": 4}, {"noise": "demographic", "accuracy": 0.01}]
)
def test_the_check_compiles_nothing_more(backend, run):
    def compiled():
        return translated.translated_loop.cache_info().misses + xla._jitted.cache_info().misses

    before, variables = compiled(), ["recovery", "I", "infection"]  # which no other test saves
    result = jaxepi.simulate(OUTBREAK, backend=backend, variables=variables, **{"t_end": 200} | run)
    assert compiled() == before + 1 and result.steps > 200


def test_a_study_keeps_one_step_for_all_its_runs():
    found = jaxepi.elasticities(OUTBREAK, "final(S)", ["beta"], t_end=2000)
    left = outbreak_by_scipy()[-1, 0] / 1e5  # the final size obeys log(left / 0.99) = -R0 (1 - left)
    np.testing.assert_allclose(found, -2 * (1 - left) / (1 - 2 * left), rtol=2e-3)


@pytest.mark.parametrize("name", ["seir", "semir", "fmd", *slow("nipah", "sir", "tuberculosis")])
def test_the_catalogues_steps_pass(name):
    """But for that of semir_delayed, which shows its paper's point."""
    assert len(names()) == 7
    result = jaxepi.simulate(jaxepi.load(name), check_step=True)
    assert result.step_error.max() < 1e-3
