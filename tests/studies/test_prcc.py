import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import JaxepiWarning, ModelError

STILL = jaxepi.Model(compartments={"X": 1}, parameters={"a": 0, "b": 0, "c": 0}, run={"t_end": 0, "scheme": "euler"})
UNIT = dict.fromkeys("abc", (0, 1))
OUTCOMES = {"mixed": "exp(2 * a) - 3 * b^2", "tied": "a + c > 1", "alone": "-a^3", "fixed": "final(X)", "log": "log(b)"}


@pytest.fixture(scope="module")
def found():
    return jaxepi.prcc(STILL, ranges=UNIT, outcomes=OUTCOMES, samples=200, seed=4)


def test_it_is_the_correlation_of_the_residuals_of_ranks(found):
    points = stats.qmc.LatinHypercube(3, rng=4).random(200)
    (a, b, c), ranks = points.T, stats.rankdata(points, axis=0)
    assert found.prcc.dims == found.p_value.dims == ("parameter", "outcome")
    for outcome, values in {"mixed": np.exp(2 * a) - 3 * b**2, "tied": a + c > 1}.items():
        for i, name in enumerate(UNIT):
            others = np.column_stack([np.ones(200), np.delete(ranks, i, axis=1)])
            pair = np.column_stack([ranks[:, i], stats.rankdata(values)])
            r = np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1]
            p = 2 * stats.t.sf(abs(r) * np.sqrt(196 / (1 - r**2)), 196)
            ours = found.sel(parameter=name, outcome=outcome)
            np.testing.assert_allclose([ours.prcc, ours.p_value], [r, p], rtol=1e-8)


def test_outputs_of_one_parameter_or_of_none(found):
    np.testing.assert_allclose(found.prcc.sel(outcome="alone"), [-1, 0, 0], atol=1e-12)
    np.testing.assert_allclose(found.p_value.sel(outcome="alone"), [0, 1, 1], atol=1e-12)
    assert found.sel(outcome="fixed").to_dataarray().isnull().all()


def test_an_output_that_is_not_finite_is_named():
    with pytest.warns(JaxepiWarning, match='outcome "log" is not finite'):
        found = jaxepi.prcc(STILL, {**UNIT, "b": (-0.1, 1)}, OUTCOMES, samples=200)
    assert found.prcc.sel(outcome="log").isnull().all()
    assert found.prcc.sel(outcome="mixed").notnull().all()


def test_r0_needs_no_run():
    found = jaxepi.prcc(jaxepi.load("seir"), {"beta": (0.3, 0.6), "gamma": (0.1, 0.3), "sigma": (0.1, 1)}, "r0")
    beta, gamma, sigma = found.prcc.sel(outcome="r0").values
    assert beta > 0.9 and gamma < -0.9 and abs(sigma) < 4 / np.sqrt(1000)


def test_over_time():
    model = jaxepi.Model(compartments={"X": 1}, parameters={"k": 1}, flows={"decay": "X ->: k * X"})
    found = jaxepi.prcc(model, {"X": (1, 2), "k": (1, 2)}, samples=200, scheme="euler", save_at=[0, 20])
    assert found.prcc.dims == ("parameter", "time", "variable")
    np.testing.assert_allclose(found.prcc.sel(time=0, variable="X"), [1, 0], atol=1e-12)
    assert found.prcc.sel(time=20, variable="X", parameter="k") < -0.99


def test_the_plot_fades_what_is_not_significant(found, tmp_path):
    bars = jaxepi.plot_sensitivity(found.sel(outcome="alone"), tmp_path / "prcc.svg").axes[0].patches
    assert [(round(bar.get_width()), bar.get_alpha()) for bar in bars] == [(0, 0.3), (0, 0.3), (-1, None)]


def test_too_few_samples():
    with pytest.raises(ModelError, match="samples: it must be a whole number from 5"):
        jaxepi.prcc(STILL, UNIT, OUTCOMES, samples=4)
