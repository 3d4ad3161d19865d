import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import JaxepiWarning, ModelError
from jaxepi.engine.accuracy import trial
from tests.engine.exact import DEATH, GROWTH, OUTBREAK, WALK
from tests.fixtures.long_runs import assert_same_bits
from tests.support import changed, slow

# GROWTH at t = 2 is lognormal. The peak of WALK is the size of a normal.
ABOVE_3 = stats.norm.sf(np.log(3), 2 * (0.5 - 0.045), 0.3 * np.sqrt(2))
BIRTHS = changed(DEATH, flows={"death": "-> X: k * X / 2"}).replace(initial={"X": 20})
CASES = {
    "a mean": (GROWTH, "final(X)", np.e, {"accuracy": 1e-3}),
    "a mean square, by euler": (GROWTH, "final(X)^2", np.exp(2.18), {"accuracy": 1e-2, "scheme": "euler"}),
    "a peak": (WALK, "peak(X)", np.sqrt(4 / np.pi), {"accuracy": 0.05, "scheme": "euler"}),
    "a probability": (GROWTH, "final(X) > 3", ABOVE_3, {"accuracy": 0.02}),
    "counts": (BIRTHS, "final(X)", 20 * np.e, {"accuracy": 0.01, "scheme": "binomial"}),
    "exact counts": (BIRTHS, "final(X)", 20 * np.e, {"accuracy": 0.005, "scheme": "ssa"}),
    "plain sampling": (GROWTH, "final(X)", np.e, {"accuracy": 0.01, "sampling": "random", "scheme": "euler"}),
    "an extrapolated peak": (WALK, "peak(X)", np.sqrt(4 / np.pi), {"accuracy": 0.005, "scheme": "euler"}),
    "the probability of a peak": (
        WALK,
        "peak(X) > 1",
        2 * stats.norm.sf(0.5**0.5),
        {"accuracy": 0.03, "scheme": "euler"},
    ),
}


@pytest.mark.parametrize("seeds", [5, *slow(200)])
@pytest.mark.parametrize("case", CASES)
def test_the_accuracy_is_met_95_times_in_100(case, seeds):
    model, outcome, truth, run = CASES[case]
    results = [jaxepi.simulate(model, 2, outcomes=[outcome], seed=seed, **run) for seed in range(seeds)]
    errors = np.array([abs(result.outcomes.mean.item() / truth - 1) for result in results]) / run["accuracy"]
    assert (errors > 1).sum() <= max(0.05 * seeds, 1)  # five seeds cannot tell a rate of 5% from none
    assert errors.max() > 0.05  # or it has done hundreds of times the work that was needed
    assert any(result.settings["extrapolated"] for result in results) == ("extrapolated" in case)


def test_a_step_that_passes_once_its_pilot_has_grown_gets_no_warning(monkeypatch):
    monkeypatch.setattr(trial, "_WORTH_FOR_PROBABILITIES", trial._WORTH_EXTRAPOLATING)  # it grows to extrapolate
    monkeypatch.setattr(trial.Trial, "needs_no_further_pilot", lambda _: False)
    model, outcome, truth, run = CASES["the probability of a peak"]
    result = jaxepi.simulate(model, 2, outcomes=[outcome], seed=17, **run)
    assert result.outcomes.mean.item() == pytest.approx(truth, rel=run["accuracy"])


def test_it_reports_what_it_picked_and_that_gives_the_same_run():
    run = {"outcomes": ["final(X)"], "save_at": [2]}
    result = jaxepi.simulate(changed(GROWTH, run={"dt": 1e-4, "paths": 10}), accuracy=1e-3, **run)
    picked = {name: result.settings[name] for name in ("dt", "paths", "sampling")}
    assert picked["sampling"] == "sobol" and picked["dt"] > 0.01 and 10 < picked["paths"] < 50_000
    assert jaxepi.simulate(GROWTH, **picked, **run).mean.equals(result.mean)
    assert "sobol sampling for an accuracy of 0.001" in repr(result)


def test_without_outcomes_it_holds_for_each_variable_at_each_point():
    result = jaxepi.simulate(GROWTH, 2, accuracy=2e-3, sweep={"r": [-1, 0.5, 1]}, scheme="euler")
    truth = np.exp(result.mean["r"] * result.mean["time"])
    assert (abs(result.mean - truth).max("time") < 2e-3 * truth.max("time")).all()


def test_without_noise_it_picks_the_step_alone():
    result = jaxepi.simulate(OUTBREAK, 100, outcomes=["final(R)", "final(S)"], accuracy=1e-6)
    recovered, left = result.outcomes.mean.values
    assert result.settings["paths"] == 1 and abs(left / (99_000 * np.exp(-2e-5 * recovered)) - 1) < 3e-6


def test_extrapolation_can_be_turned_off():
    run = {"outcomes": ["peak(X)"], "scheme": "euler", "accuracy": 0.008}
    quick, plain = (jaxepi.simulate(WALK, 2, extrapolate=on, **run) for on in (True, False))
    assert quick.settings["extrapolated"] and not plain.settings["extrapolated"] and plain.steps > 10 * quick.steps
    assert "extrapolated" in repr(quick)


def test_a_cap_or_a_given_step_that_stands_in_the_way_gets_a_warning():
    run = {"outcomes": ["final(X)"], "scheme": "euler", "accuracy": 1e-3}
    with pytest.warns(JaxepiWarning, match="accuracy = 0.001 was not reached in 64 paths"):
        assert jaxepi.simulate(GROWTH, 2, paths=64, **run).settings["paths"] == 64
    with pytest.warns(
        JaxepiWarning, match=r'not assured. With steps of 0.1, the mean of outcome "final\(X\)" may be off by 2'
    ):
        assert jaxepi.simulate(GROWTH, 2, 0.1, **run).steps == 20


def test_a_checkpoint_resumes_it_and_workers_change_nothing(tmp_path):
    run = {"t_end": 2, "outcomes": ["final(X)"], "accuracy": 3e-4}
    straight = jaxepi.simulate(GROWTH, workers=1, **run)
    for _ in range(2):
        assert_same_bits(jaxepi.simulate(GROWTH, checkpoint=tmp_path / "a", workers=3, **run), straight)


def test_a_study_takes_it():
    found = jaxepi.elasticities(GROWTH, "final(X)", ["r"], t_end=2, accuracy=1e-3)
    np.testing.assert_allclose(found, 1, rtol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"accuracy": 5}, "For 1%, write 0.01"), ({"accuracy": 0.1, "rtol": 0.1}, "Give one of the two")],
)
def test_refusals(arguments, message):
    with pytest.raises(ModelError, match=message):
        jaxepi.simulate(GROWTH, 1, outcomes=["final(X)"], **arguments)
