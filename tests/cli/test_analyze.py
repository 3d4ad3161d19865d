import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxepi.cli import main

TWO_GROUPS = """
strata = { group = ["=a", "b"] }
compartments = { S = [9, 29], I = 1 }
parameters = { beta = [2, 4], cut = 1 }
flows = { infection = "S -> I: where(t < 9, 1, cut) * beta * S * I / (S + I)", recovery = "I -> S: I" }
disease = { infected = ["I"], new_infections = ["infection"] }
"""


def analyze(capsys, arguments):
    assert main(["analyze", *arguments.split()]) == 0
    printed = capsys.readouterr()
    assert not printed.err
    return re.sub(r"\s+", " ", printed.out)


def test_the_report_and_its_table(capsys, tmp_path):
    text = analyze(capsys, f"nipah --schemes euler,nsfd --dt 1,100 --out {tmp_path}/a.csv")
    for line in ("R0 1.422222", "Growth rate 0.245 ", "S 1 0.703125", "unstable stable", "dt=100 265.8221 0.7058995"):
        assert line in text
    assert re.search(r"largest stable step 0\.7\d+ any", text)
    table = pd.read_csv(tmp_path / "a.csv")
    assert_allclose(table.query("quantity == 'reproduction_number'").value, [64 / 45])
    assert_allclose(table.query("quantity == 'equilibrium' and kind == 'endemic' and variable == 'E'").value, 0.11875)
    assert_allclose(table.query("quantity == 'spectral_radius' and dt == 1").value, [1.668221, 0.824561], rtol=1e-6)


def test_with_no_endemic_state_it_says_so_and_turns_to_the_disease_free_one(capsys):
    text = analyze(capsys, "nipah --scenario disease_free --scheme euler --mean-square")
    for words in ("dies out", "Note: there is no endemic equilibrium.", "at the disease-free", "mean square, dt=0.05"):
        assert words in text


def test_a_sweep_has_a_line_for_each_point(capsys, tmp_path):
    text = analyze(capsys, f"nipah --sweep beta=2.75,4 --scheme euler --out {tmp_path}/a.nc")
    assert "2.75 0.9777778 - - " in text
    assert "4 1.422222 0.1715278 stable 0.245 " in text
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as saved:
        assert_allclose(saved.equilibrium.sel(kind="endemic", variable="S"), [np.nan, 0.703125])
        assert "no endemic equilibrium at 1 of 2 points" in saved.notes


def test_a_delayed_model_gets_all_that_can_account_for_its_lag(capsys):
    text = analyze(capsys, "semir_delayed")
    for words in ("R0 7.58084", "unstable unstable", '"immigration_M"', "no largest stable step: a step of a model"):
        assert words in text


def test_strata_a_design_and_rates_that_depend_on_time(capsys, tmp_path):
    (tmp_path / "m.toml").write_text(TWO_GROUPS)
    (tmp_path / "d.csv").write_text("cut\n0\n0.5\n")
    text = analyze(capsys, f"{tmp_path}/m.toml --schemes none")
    for words in (
        "R0 4 I[=a] 2 I[b] 4",
        "I[b] 0 22.5",
        "eigenvalue 3 -1 which is unstable stable",
        "conserved totals",
        "keep their values at t = 0",
    ):
        assert words in text
    assert "1 0.5 4 27.5 " in analyze(
        capsys, f"{tmp_path}/m.toml --schemes none --design {tmp_path}/d.csv --out {tmp_path}/a.csv"
    )
    table = pd.read_csv(tmp_path / "a.csv").query("kind == 'endemic' and variable == 'I' and cut == 0")
    assert dict(zip(table.group, table.value)) == pytest.approx({"'=a": 5, "b": 22.5})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("{0}/plain.toml", "needs a [disease] table"),
        ("nipah --schemes euler,ssa", "no Jacobian"),
        ("nipah --schemes euler,euler", "listed twice"),
        ("nipah --dt 0", "greater than 0"),
        ("nipah --at nowhere", "unknown kind of equilibrium"),
        ("nipah --out {0}/a.txt", "must end in"),
        ("nipah --out {0}/missing/a.csv", "does not exist"),
    ],
)
def test_mistakes_get_one_message(capsys, tmp_path, arguments, message):
    (tmp_path / "plain.toml").write_text("[compartments]\nX = 1\n[flows]\ndecay = 'X ->: X'\n")
    assert main(["analyze", *arguments.format(tmp_path).split()]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert printed.err.count("\n") == 1
    assert not printed.out
