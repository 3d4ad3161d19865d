import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi
from jaxepi.cli import main


def test_the_default_is_the_elasticities_of_r0(capsys, tmp_path):
    assert main(["sensitivity", "seir", "--out", f"{tmp_path}/a.csv", "--plot", f"{tmp_path}/a.png"]) == 0
    assert "seir: elasticities for R0" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "a.csv", index_col="parameter")
    np.testing.assert_allclose(table["elasticity"][["beta", "sigma", "gamma"]], [1, 0, -1], atol=1e-9)
    assert (tmp_path / "a.png").stat().st_size > 0


@pytest.mark.parametrize("method", ["sobol", "prcc"])
def test_it_gives_what_the_library_gives(method, capsys, tmp_path):
    command = "sensitivity sir --range alpha=0.6:0.9 --range I=0.1:0.3 --samples 64 --outcome peak=peak(I)"
    command += " --outcome start=eta --variables I --save-every 1 --t-end 2 --scheme euler --paths 200 --seed 3"
    assert main([*command.split(), "--method", method, "--set", "nu=0.2", "--out", f"{tmp_path}/a.nc"]) == 0
    ranges, outcomes = {"alpha": (0.6, 0.9), "I": (0.1, 0.3)}, {"peak": "peak(I)", "start": "eta"}
    run = {"variables": ["I"], "save_every": 1, "t_end": 2, "scheme": "euler", "paths": 200, "seed": 3}
    expected = getattr(jaxepi, method)(jaxepi.load("sir"), ranges, outcomes, 64, params={"nu": 0.2}, **run)
    assert xr.load_dataset(tmp_path / "a.nc").identical(expected)
    printed = capsys.readouterr().out
    assert "the mean over 200 paths" in printed and "NaN: that output is constant" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--method sobol", "needs the range of each"),
        ("--range beta=2", "Write LOW:HIGH"),
        ("--range bta=2:5", 'Did you mean "beta"'),
        ("--range beta=2:5 --step 0.1", "--step does not apply to sobol"),
        ("--samples 10", "--samples does not apply to elasticities"),
        ("--outcome day=peak_time(I)", "step=0.05"),
        ("--out nowhere/a.csv", "does not exist"),
    ],
)
def test_mistakes(arguments, message, capsys):
    assert main(["sensitivity", "seir", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
