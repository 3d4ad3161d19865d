import os
import pty
import select
import signal
import subprocess
import sys
import termios

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.cli import main


def test_models_lists_the_catalogue_and_prints_a_template(capsys, tmp_path):
    assert main(["models"]) == 0
    listing = capsys.readouterr().out
    assert all(name in listing for name in ("fmd", "sir", "nipah", "tuberculosis", "semir_delayed", "seir"))
    assert main(["models", "seir"]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out)
    assert jaxepi.load(tmp_path / "mine.toml") == jaxepi.load("seir")


def test_run_gives_what_the_library_gives(capsys, tmp_path):
    (tmp_path / "points.csv").write_text("My design\n\ntau;eta\n0;0,5\n0,5;0,5\n1;0,5\n", encoding="utf-16")
    common = "run nipah --scenario disease_free --scheme euler --t-end 2 --dt 0.1 --save-every 1 --paths 2e3 --seed 3"
    common += " --set I=0.05 --set mu=0.4 --outcome gone=final(I)<=0.1 --quantiles 0.05,0.95 --workers 1"
    grid = ["--sweep", "tau=0:1:3", "--sweep", "eta=0.5", "--out", f"{tmp_path}/a.nc", "--plot", f"{tmp_path}/a.png"]
    assert main([*common.split(), *grid]) == 0
    assert main([*common.split(), "--design", f"{tmp_path}/points.csv", "--out", f"{tmp_path}/b.csv"]) == 0
    expected = jaxepi.simulate(
        jaxepi.load("nipah", "disease_free"),
        scheme="euler",
        t_end=2,
        dt=0.1,
        save_every=1,
        paths=2000,
        seed=3,
        initial={"I": 0.05},
        params={"mu": 0.4},
        sweep={"tau": [0, 0.5, 1], "eta": [0.5]},
        outcomes={"gone": "final(I)<=0.1"},
        quantiles=[0.05, 0.95],
    )
    assert jaxepi.open_result(tmp_path / "a.nc").to_xarray().equals(expected.to_xarray())
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b.csv")["var"], expected.var.values.ravel(), rtol=1e-10)
    assert (tmp_path / "a.png").stat().st_size > 10_000
    printed = capsys.readouterr()
    assert "2,000 paths of euler" in printed.out and printed.err == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nipa", 'Did you mean "nipah"'),
        ("run nipah --set bta=4", 'Did you mean "beta"'),
        ("run nipah --set beta", "NAME=VALUE"),
        ("run nipah --set beta=4,5", "not a finite number"),
        ("run nipah --set beta=4 --set beta=5", "twice"),
        ("run nipah --sweep beta=1:2", "FIRST:LAST:COUNT"),
        ("run nipah --outcome peak(I)", "NAME=EXPRESSION"),
        ("run nipah --dt 0", "greater than 0"),
        ("run nipah --dt x", "--dt"),
        ("run nipah --pats 5", "--paths"),
        ("run nipah --paths 4e9 --out absent/a.csv", "does not exist"),
        ("run nipah --paths 4e9 --plot a.doc", ".png"),
        ("run absent.toml", "absent.toml"),
        ("walk", "No such command"),
        ("analyse", 'Did you mean "analyze"'),
        ("run nipah --quantiles 0.5 --quantiles 0.1,0.5", "0.5 is listed twice"),
    ],
)
def test_a_mistake_gets_status_two_and_one_message(capsys, arguments, message):
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.out == ""


def test_a_terminal_shows_progress_and_ctrl_c_stops_cleanly(tmp_path):
    (tmp_path / "a.csv").write_text("earlier")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    # A shell that runs the tests in the background makes its children ignore Ctrl-C.
    script = "import signal; signal.signal(2, signal.default_int_handler); from jaxepi.cli import main; main()"
    command = [sys.executable, "-c", script, "run", "sir", "--scheme", "euler", "--paths", "1e9", "--out", "a.csv"]
    process = subprocess.Popen(command, cwd=tmp_path, stderr=theirs)
    try:
        seen = b""
        while b"paths/s" not in seen:
            assert select.select([ours], [], [], 120)[0], seen
            seen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        while select.select([ours], [], [], 0)[0]:
            seen += os.read(ours, 4096)
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
    assert b"interrupted" in seen and b"Traceback" not in seen
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_dates_totals_draws_and_scenarios(tmp_path):
    (tmp_path / "m.toml").write_text(
        'start = 2020-03-01\nstrata = { age = ["a", "b"] }\ncompartments = { X = 0 }\nparameters = { k = 1, c = 1 }\n'
        'flows = { f = "-> X: c * k" }\nscenarios = { usual = {}, double = { c = 2 } }\n'
    )
    options = "--t-start 2020-03-02 --save-at 2020-03-04,2020-03-12 --by none --scenarios usual,double --baseline usual"
    given = [*options.split(), "--set", "c[age=b]=3", "--draw", "k=uniform(1, 3)", "--accuracy", "0.001"]
    assert main(["run", str(tmp_path / "m.toml"), *given, "--out", str(tmp_path / "a.nc")]) == 0
    result = jaxepi.open_result(tmp_path / "a.nc")
    np.testing.assert_allclose(result.mean[0, :, 0], [16, 80], rtol=1e-3)
    assert abs(result.difference.mean[1]).max() < 1e-9  # 2 + 2 is 1 + 3
