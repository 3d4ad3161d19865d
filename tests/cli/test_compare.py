import pandas as pd
import pytest

from jaxepi.cli import main

DECAY = """
[compartments]
X = 1
[parameters]
k = 1
b = 0.5
[flows]
decay = "X ->: k * X"
[noise]
W = { X = "b * X" }
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.toml").write_text(DECAY)
    return "decay.toml"


def test_it_prints_verdicts_and_the_cheapest_step_and_writes_its_files(model, tmp_path, capsys):
    options = "--schemes euler --dts 0.01,0.1 --dt 1,50 --t-end 1 --accuracy 0.05 --of mean --out t.csv --plot p.png"
    assert main(["compare", model, *options.split()]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    assert "euler at dt = 50: 1,000 of 1,000 paths failed." in printed.out
    assert "Cheapest for an error of 0.05 in the mean: euler at dt = 0.1," in printed.out
    table = pd.read_csv("t.csv")
    assert table.verdict.tolist() == ["converges", "converges", "goes negative", "diverges"]
    assert table.cost_per_path[0] == pytest.approx(10 * table.cost_per_path[1])
    assert (table.cost_per_path > 0).all()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_it_says_when_nothing_is_accurate_enough_even_if_every_path_fails(model, tmp_path, capsys):
    assert main(["compare", model, *["--schemes", "euler", "--dts", "50", "--t-end", "1", "--plot", "p.png"]]) == 0
    assert "None of these is sure to reach an error of 0.01" in capsys.readouterr().out
    assert (tmp_path / "p.png").is_file()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--schemes euler,rk5", 'Did you mean "rk4"'),
        ("--dts 0.1,fast", '--dts: "fast" is not a finite number'),
        ("--accuracy 0", "--accuracy: it must be greater than 0"),
        ("--out missing/t.csv", "does not exist"),
        ("--plot p.bmp", "must end in"),
    ],
)
def test_a_mistake_gets_one_message(model, options, message, capsys):
    assert main(["compare", model, "--t-end", "1", *options.split()]) == 2
    assert message in capsys.readouterr().err
