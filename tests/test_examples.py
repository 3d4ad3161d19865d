import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_boarding_school_fit_agrees_with_stan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted = runpy.run_path(str(EXAMPLES / "boarding_school.py"))["fit"].summary()[["mean", "lower", "upper"]]
    # Stan's figures have two decimals, and a sampling error of about 0.003.
    assert fitted.loc["beta"].tolist() == pytest.approx([1.74, 1.64, 1.85], abs=0.015)
    assert fitted.loc["gamma"].tolist() == pytest.approx([0.54, 0.45, 0.64], abs=0.015)
    assert Path("boarding_school.png").exists()
