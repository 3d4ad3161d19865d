import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_boarding_school_fit_agrees_with_stan(shared_data, monkeypatch, capsys):
    data = shared_data / "boarding_school_1978" / "influenza_england_1978_school.csv"
    monkeypatch.setattr("sys.argv", ["boarding_school.py", str(data)])
    runpy.run_path(str(EXAMPLES / "boarding_school.py"), run_name="__main__")
    rows = map(str.split, capsys.readouterr().out.splitlines()[1:])
    fitted = {name: list(map(float, numbers)) for name, *numbers in rows}
    # Stan's figures have two decimals, and a sampling error of about 0.003.
    assert fitted["beta"] == pytest.approx([1.74, 1.64, 1.85], abs=0.015)
    assert fitted["gamma"] == pytest.approx([0.54, 0.45, 0.64], abs=0.015)
