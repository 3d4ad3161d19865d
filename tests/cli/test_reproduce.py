import pandas as pd
import pytest

from jaxepi.cli import main
from tests.support import examples


def test_the_nipah_paper_beside_ours(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [(_, command)] = examples("docs/papers.md", "run by tests/cli/test_reproduce.py")
    assert main(command.split()[1:]) == 0
    folder = tmp_path / "results" / "nipah"
    printed = capsys.readouterr()
    assert printed.err == ""
    assert "Table 3 beside ours" in printed.out
    assert {path.name for path in folder.glob("*.png")} == {f"nipah_{n}.png" for n in ("ensembles", "steps", "radii")}

    table = pd.read_csv(folder / "nipah_table_3.csv").set_index(["scenario", "scheme", "dt"]).sort_index()
    assert len(table) == 36
    assert set(table.xs("euler", level="scheme").agrees) == {"yes"}
    endemic = table.loc["endemic"]
    assert endemic.loc["rk4_printed"].agrees.tolist() == ["in part", "in part", "no", "yes", "yes", "yes"]
    assert endemic.loc["nsfd_printed"].agrees.tolist() == ["in part"] * 3 + ["no"] * 3
    by_scipy = {("euler", 1): 1.668221, ("rk4_printed", 1): 0.837370, ("nsfd_printed", 100): 1.106816}
    assert endemic.spectral_radius[list(by_scipy)].tolist() == pytest.approx(list(by_scipy.values()), abs=1e-6)

    findings = pd.read_csv(folder / "nipah_findings.csv").set_index("quantity")
    assert findings.loc["formula for R0, endemic", ["ours", "agrees"]].tolist() == ["1.422222", "yes"]
    variances = findings[findings.index.str.contains("variance")]
    assert variances.ours.astype(float).tolist() == pytest.approx([0.1, 0.01], rel=0.2)  # h times the true one
    assert set(variances.agrees) == {"no"}
    assert set(pd.read_csv(folder / "nipah_steps.csv").query("scheme == 'patankar'").verdict) == {"converges"}


def test_an_unknown_paper_is_refused_before_the_folder_is_made(tmp_path, capsys):
    assert main(["reproduce", "nipa", "--out", str(tmp_path / "out")]) == 2
    assert 'Did you mean "nipah"' in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_folders_place_is_refused(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["reproduce", "--out", str(tmp_path / "taken")]) == 2
    assert "cannot be made a folder" in capsys.readouterr().err
