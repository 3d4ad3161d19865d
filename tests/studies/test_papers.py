"""The Nipah paper is reproduced whole in tests/cli. The other four take minutes, and are marked slow."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import jaxepi
from jaxepi.studies import papers
from jaxepi.studies.papers import sir
from jaxepi.studies.papers.findings import formula, number


@pytest.mark.parametrize(
    ("printed", "ours", "agrees"),
    [("772", 771.97, "yes"), ("772", 771.4, "no"), ("0.9708", 0.970767, "yes"), ("0.9708", 0.97074, "no")],
)
def test_a_number_agrees_to_its_printed_digits(printed, ours, agrees):
    assert number("x", printed, ours).agrees == agrees


def test_nan_agrees_with_nothing():
    assert number("x", "1.0", np.nan).agrees == formula("x", 1.0, np.nan).agrees == "no"


def test_the_sir_correlations_over_time_and_across_paths():
    def drift(t, x):
        S, I, R = x
        new = 0.7 * S * I / (1 + 0.7 * I)
        return np.array([0.5 - new - 0.5 * S, new - 0.6 * I, 0.1 * I - 0.5 * R])

    model, pairs = jaxepi.load("sir"), ([0, 1, 0], [1, 2, 2])
    table = sir.correlations(model, sir.solution(model))
    exact = solve_ivp(drift, (0, 300), [0.5, 0.3, 0.2], t_eval=np.linspace(0, 300, 30001), rtol=1e-10, atol=1e-12).y
    assert table.over_time.tolist() == pytest.approx(np.corrcoef(exact)[pairs], abs=1e-5)
    assert table.over_time.tolist() == pytest.approx(table.printed.tolist(), abs=1e-3)

    S, I, _ = rest = exact[:, -1]  # the noise is small, so the linearised equation gives the covariance
    slopes = np.array([drift(0, rest + 1e-20j * unit).imag / 1e-20 for unit in np.eye(3)]).T
    shake = 0.02 * S * I / (1 + 0.7 * I) * np.array([-1, 1, 0]) + 0.05 * I * np.array([0, -1, 1])
    cov = solve_continuous_lyapunov(slopes, -np.outer(shake, shake))
    linear = (cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())))[pairs]
    assert table.across_paths.tolist() == pytest.approx(linear, abs=4 / np.sqrt(4000))


EXPECTED = {  # from SciPy, or in closed form
    "fmd": {"A*, beta = 200": ("1.294356", "yes"), "endemic: closed form for L": ("226.893", "no")},
    "sir": {
        "stochastic R0, alpha = 0.6": ("0.99988", "no"),
        "the disease, alpha = 0.7": ("growth rate 0.09955", "yes"),
    },
    "tuberculosis": {
        "formula (10) for R0, strain s": ("3.476646", "yes"),
        "mean-square function at p = -1, q = 1": ("0.625", "no"),
    },
    "semir": {"formula (10) for the fuzzy R0": ("7.58084", "yes"), "Case 1 equilibrium: S": ("26.21212", "no")},
}


@pytest.mark.slow
@pytest.mark.parametrize("paper", EXPECTED)
def test_a_whole_paper(paper, tmp_path):
    reproduction = papers.reproduce(paper)
    found = {finding.quantity: (finding.ours, finding.agrees) for finding in reproduction.found}
    assert {quantity: found[quantity] for quantity in EXPECTED[paper]} == EXPECTED[paper]
    assert sorted(reproduction.save(tmp_path)) == sorted(tmp_path.iterdir())
