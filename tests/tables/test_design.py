import re

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.errors import JaxepiWarning, ModelError
from jaxepi.tables import read_design

POINTS = {"beta": [0.5, 1.25], "N": [1000.0, -2.0]}


def read(source, **options):
    design = read_design(source, names=["beta", "gamma", "N"], **options)
    assert all(column.dtype == np.float64 for column in design.values())
    return {name: column.tolist() for name, column in design.items()}


@pytest.mark.parametrize(
    "content",
    [
        "beta,N\n0.5,1000\n1.25,-2",
        "beta;N\r\n0,5;1000\r\n1,25;-2\r\n",
        "beta\tN\n0,5\t1\u00a0000\n1,25\t−2\n".encode("utf-16"),
        "  beta     N\n   0.5  1e3\n  1.25    -2\n",
        "beta N\n0,5 1000\n1,25 -2\n",
        "beta, N\n.5, 1.0D+3\n125%, -2\n",
        "beta|N\n０．５|1'000\n1.25|-2\n",
        "\ufeffsep=;\nbeta;N\n0.5;1000\n1.25;-2\n",
        '"beta","N"\n"0.5","1,000"\n="1.25" , "-2"\n',
        'beta,N\n"0,5",1000\n"1,25",-2\n',
        ",,,,\n,beta,,N,\n,0.5,,1000,\n,,,,\n\n,1.25,,-2,\n",
        '#\n# a 5" note, 1, 2\n####\nbeta,N\n0.5,1000\n# 9,9\n1.25,-2\n',
        "Sweep; of beta, 2024\nYear,2024\n\nbeta,N\n0.5,1000\n1.25,-2\n",
        "beta\nbeta,N\n0.5,1000\n1.25,-2\n",
        '"A title\non two lines"\nbeta,N\n0.5,1000\n1.25,-2\n',
        "Sweep of beta and N\nbeta N\n0.5 1000\n1.25 -2\n",
        "# beta N\n0.5 1000\n1.25 -2\n",
        "# beta,N\n0.5,1000\n1.25,-2\n",
        ",beta,N\n7,0.5,1000\n3,1.25,-2\n",
        "#,beta,N\n1,0.5,1000\n2,1.25,-2\n",
        ",Unnamed: 0,beta,N\n0,0,0.5,1000\n1,1,1.25,-2\n",
        '"beta" "N"\n"1" 0.5 1000\n"2" 1.25 -2\n',
        "```csv\nbeta,N\n0.5,1000\n1.25,-2\n```\n",
    ],
)
def test_forms_of_one_design(write, content):
    assert read(write(content)) == POINTS


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("beta\n0,5\n2\n1,25\n", {}, [0.5, 2, 1.25]),
        ("beta\n1.234\n", {}, [1.234]),
        ("beta\n1,234\n", {"decimal": ","}, [1.234]),
        ("beta\n1,234\n", {"decimal": "."}, [1234]),
        ("beta;N\n1.234;1\n", {"decimal": ","}, [1234]),
        ("beta;N\n1,234;0,5\n", {}, [1.234]),
        ("beta;N\n1.234,5;1\n", {}, [1234.5]),
    ],
)
def test_decimal_marks(write, content, options, values):
    assert read(write(content), **options)["beta"] == values


def test_a_point_among_decimal_commas_warns(write):
    with pytest.warns(JaxepiWarning, match='line 3, column "beta": "1.234" was read as 1234'):
        assert read(write("beta;N\n0,5;1\n1.234;1\n"))["beta"] == [0.5, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("beta;N\n1.234;5\n", 'line 2, column "beta": "1.234" could be 1.234 or 1234. Set decimal='),
        ('beta,N\n1,"1,234"\n', 'line 2, column "N": "1,234" could be 1234 or 1.234'),
        ("beta;N\n0,5;0.5\n", '"0.5" is not a number when the decimal mark is ",", as in "0,5" on line 2'),
        ("bta,N\n1,2\n", 'line 1: unknown column "bta". Did you mean "beta"?'),
        ("Title\nbta,gama\n1,2\n", 'line 2: unknown column "bta"'),
        ("beta,beta\n1,2\n", 'two columns are named "beta"'),
        ("beta,N\n1,2\n\n3,\n", 'line 4, column "N": the cell is blank'),
        ("beta,N\n1,\n", 'line 2, column "N": the cell is blank'),
        ('beta\n1\n""\n2\n', 'line 3, column "beta": "NaN" is a missing value'),
        ("beta,N\nlow,high\n1,2\n", 'line 2, column "beta": "low" is not a number'),
        ("beta,N\n#DIV/0!,2\n1,2\n", '"#DIV/0!" is not a number'),
        ("beta,N\n####,2\n1,2\n", '"####" is not a number'),
        ("beta,N\n1e999,2\n", '"1e999" is not a finite number'),
        ("beta,N\ninf,2\n", '"inf" is not a finite number'),
        ("beta,N\n1_0,2\n", '"1_0" is not a number'),
        ("beta,N\n0,5,2\n", "line 2 has 3 cells, but the header on line 1 has 2"),
        (",beta\n0.5,2\n", 'column 1 has no name, but holds "0.5"'),
        ("1,2\nbeta,N\n3,4\n", 'line 1 ("1, 2") looks like data'),
        ("1,2\n3,4\n", "is not a header"),
        ("beta,N\n", "no rows below the header"),
        ("\n \n", "holds no table"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(ModelError, match=f"^t.csv: .*{re.escape(message)}"):
        read(write(content))


def test_data_frames():
    frame = pd.DataFrame(POINTS)
    assert read(frame) == read(frame.set_index("beta")) == read(frame.astype(str)) == POINTS
    assert read(frame.reset_index(names="Unnamed: 0")) == POINTS
    with pytest.raises(ModelError, match='row 2, column "N": "NaN" is a missing value'):
        read(frame.assign(N=pd.array([1, None], dtype="Int64")))
    with pytest.raises(ModelError, match="empty"):
        read(frame.iloc[:0])
    with pytest.raises(ModelError, match="not list"):
        read([1])


def test_workbooks(workbook):
    rows = [["My design"], [], [None, "beta", "N"], [None, 0.5, 1000], [None, "1,25", -2]]
    assert read(workbook(notes=[["Read me"]], points=rows)) == POINTS
    path = workbook(a=rows, b=[["gamma"], [1.234]])
    assert read(path, sheet="b") == {"gamma": [1.234]}
    with pytest.raises(ModelError, match='Set sheet to one of: "a", "b"'):
        read(path)
    with pytest.raises(ModelError, match='unknown sheet "c"'):
        read(path, sheet="c")


def test_a_formula_with_no_result_is_not_a_blank_row(workbook):
    with pytest.raises(ModelError, match=r"line 3.*no saved result"):
        read(workbook(a=[["beta"], [1], ["=A2*2"]]))


@pytest.mark.parametrize("content", [b"PK\x03\x04 cut short", b"\xd0\xcf\x11\xe0 old"])
def test_unreadable_workbooks(write, content):
    with pytest.raises(ModelError, match=r"^t\.xlsx: .*Save it as"):
        read(write(content, "t.xlsx"))


def test_names_in_another_case_and_columns_of_remarks(tmp_path):
    (path := tmp_path / "design.csv").write_text("Scenario,Beta,remarks,k\nlow,0.1,,1\nhigh,0.4,2nd wave,2\n")
    model = jaxepi.Model(compartments={"X": 0}, parameters={"beta": 1, "k": 1, "K": 1}, flows={"f": "-> X: beta * k"})
    result = jaxepi.simulate(model, save_at=[1], sweep=path, checkpoint=tmp_path / "run.ckpt")
    result.save(tmp_path / "run.nc")
    table = jaxepi.open_result(tmp_path / "run.nc").to_dataframe()
    assert table[["Scenario", "remarks", "beta"]].values.tolist() == [["low", "", 0.1], ["high", "2nd wave", 0.4]]
    np.testing.assert_allclose(table["mean"], [0.1, 0.8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NN,beta\n1,2\n", 'unknown column "NN"'),
        ("beta,Beta\n1,2\n", "two columns are named"),
        ("bta,nn\n5%,1\n6%,1\n", 'unknown column "bta"'),
        ("case,beta\nlow,1\nhigh,2\nTotal,3\n", "line 4.*looks like a summary"),
        ("beta,nn\nlow,1\nhigh,1\n", "is not a number"),
    ],
)
def test_what_is_no_label(tmp_path, text, message):
    (path := tmp_path / "design.csv").write_text(text)
    with pytest.raises(ModelError, match=message):
        read_design(path, names=["beta", "nn", "Nn"])
