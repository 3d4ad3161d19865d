import pytest

import jaxepi
from jaxepi import ModelError
from jaxepi.formats import catalog

TEXT = catalog.locate("seir").read_text(encoding="utf-8").replace("beta = ", '"β" = ').replace("beta *", "β *")


def load(tmp_path, content):
    path = tmp_path / "mine.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxepi.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    model = load(tmp_path, TEXT.replace("\n", "\r\n").encode(encoding))
    assert model.parameters["β"] == 0.5
    assert model == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("β * S", "bta * S", '^mine.toml, flow "infection": unknown name "bta"'),
        ("[flows]", "[flow]", '^mine.toml: unknown table or key "flow". Did you mean "flows"'),
        ("gamma = 0.2", "gamma = 0,2", "^mine.toml.*line 16.*decimal point"),
        ("gamma = 0.2", "gamma =\u00a00.2", "no-break space"),
        ("gamma = 0.2", "gamma = 1/5", "double quotes"),
        ("gamma = 0.2", "gamma = .2", "a digit on each side"),
        ("gamma = 0.2", "γ = 0.2", 'in quotes: "γ"'),
        ("gamma = 0.2", "sigma = 0.2", "given twice"),
        ("gamma = 0.2", "gamma = nan", '^mine.toml, parameter "gamma"'),
        ('"S + E + I + R"', "“S + E”", "straight quotes"),
        ('name = "seir"', "format = 2", "Upgrade jaxepi"),
        ('name = "seir"', 'source = "x"', "unknown table or key"),
        pytest.param("gamma = 0.2", "gamma = " + "[" * 5000, "mine.toml", id="nested"),
    ],
)
def test_a_mistake_names_the_file_the_entry_and_the_fix(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(ModelError, match=message):
        load(tmp_path, TEXT.replace(old, new))


def test_an_empty_a_missing_and_an_oversize_file_are_refused(tmp_path):
    with pytest.raises(ModelError, match="there are none"):
        load(tmp_path, "")
    with pytest.raises(ModelError, match=r"absent\.toml"):
        jaxepi.load(tmp_path / "absent.toml")
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(ModelError, match="limit of 50,000,000 bytes"):
        jaxepi.load(tmp_path / "big.toml")


def test_files_are_found_beside_the_model_and_recorded_in_it(tmp_path):
    (tmp_path / "contacts.csv").write_text(";old;young\nold;4;3\nyoung;2;1,5\n")
    (tmp_path / "work.csv").write_text("date,work\n2020-03-02,1\n2020-03-04,0.5\n")
    model = load(
        tmp_path,
        """
        strata = { age = ["young", "old"] }
        compartments = { X = 1 }
        parameters = { contacts = { file = "contacts.csv" } }
        inputs = { work = { file = "work.csv", start = 2020-03-01 } }
        """,
    )
    assert model.parameters["contacts"] == [[1.5, 2], [3, 4]]
    assert model.to_dict()["inputs"]["work"] == {"times": [1, 3], "values": [1, 0.5], "interpolation": "linear"}


def test_a_name_without_its_suffix_and_text_in_place_of_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sirs.toml").touch()
    with pytest.raises(ModelError, match=r'Did you mean "sirs\.toml"'):
        jaxepi.load("sirs")
    with pytest.raises(ModelError, match="path, not its text"):
        jaxepi.load("[compartments]\nS = 1")
