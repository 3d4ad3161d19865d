import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def study(tmp_path, monkeypatch):
    def run(name, **size):
        result = runpy.run_path(str(EXAMPLES / f"{name}.py"))["study"](**size)
        assert Path(f"{name}.png").exists()
        return result

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_the_variance_nears_that_of_the_stationary_distribution(study):
    """The shares' moments follow from the drifts of I and of log I, which are both 0 on average."""
    beta, gamma, sigma = 2, 1, 0.3
    mean = (beta - gamma - sigma**2 / 2) / (beta - sigma**2 * (beta + gamma) / (2 * beta))
    variance = 1000**2 * (mean * (beta - gamma) / beta - mean**2)
    assert study("variance", accuracy=0.02, paths=256).outcomes.mean.item() == pytest.approx(variance, rel=0.03)


def test_gamma_noise_widens_the_measles_reports(study):
    calm, noisy = study("measles", paths=32).outcomes.std.sel(outcome="reports")
    assert noisy > 5 * calm


def test_vaccinating_children_averts_the_most_cases(study):
    none, children, elderly = study("vaccination", paths=64).averted.outcomes.mean.sel(outcome="cases")
    assert children > elderly > none == 0


def test_the_outbreak_reaches_far_towns_later(study):
    peaks = study("towns", towns=70, paths=8).mean.sel(variable="I").idxmax("time")
    assert peaks[:10].median() < peaks[-10:].median()


def test_the_boarding_school_fit_agrees_with_stan(study):
    fitted = study("boarding_school").summary()[["mean", "lower", "upper"]]
    # Stan's figures have two decimals, and a sampling error of about 0.003.
    assert fitted.loc["beta"].tolist() == pytest.approx([1.74, 1.64, 1.85], abs=0.015)
    assert fitted.loc["gamma"].tolist() == pytest.approx([0.54, 0.45, 0.64], abs=0.015)
