import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxepi.errors import ModelError
from jaxepi.tables import read_array

AGES, NUMERIC = ["0-19", "20-64", "65+"], ["0", "20", "65"]
MATRIX = np.arange(16.0).reshape(4, 4) + 0.5
PREM = Path(__file__).parents[3] / "shared/data/contacts_uk_prem2021"


@pytest.mark.parametrize("labels", [[*AGES, "care home"], [*NUMERIC, "80"], ["0", "1", "2", "3"]])
@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
@pytest.mark.parametrize(("header", "index"), [(True, True), (True, False), (False, True), (False, False)])
def test_matrices_with_and_without_labels(write, labels, size, sep, decimal, header, index):
    labels, matrix = labels[:size], MATRIX[:size, :size]
    frame = pd.DataFrame(matrix, labels, labels)
    if header or index:
        frame = frame.iloc[::-1, ::-1]
    text = frame.to_csv(sep=sep, decimal=decimal, header=header, index=index)
    np.testing.assert_array_equal(read_array(write(text), labels), matrix)
    np.testing.assert_array_equal(read_array(write("Contacts\n\n" + text), labels), matrix)


@pytest.mark.parametrize(
    "content",
    [
        ",65+,0-19,20-64\n20-64,6,4,5\n0-19,3,1,2\n65+,9,7,8\n",
        '"X0.19" "X20.64" "X65."\n"0 to 19" 1 2 3\n"20 to 64" 4 5 6\n"65+" 7 8 9\n',
        '"","V1","V2","V3"\n"1",1,2,3\n"2",4,5,6\n"3",7,8,9\n',
        "0,1,2\n1,2,3\n4,5,6\n7,8,9\n",
        "# 65+ 20-64 0-19\n9 8 7\n6 5 4\n3 2 1\n",
        "Year,2021\n,age,0–19,20–64,65+,\n,0–19,1,2,3,\n,20–64,4,5,6,\n,65+,7,8,9,\n",
    ],
)
def test_other_matrices(write, content):
    assert read_array(write(content), AGES).tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


@pytest.mark.parametrize(
    ("content", "labels", "options"),
    [
        ("1.5\n2\n3\n", AGES, {}),
        ("1.5,2,3\n", AGES, {}),
        ("people\n1.5\n2\n3\n", AGES, {}),
        ("1,5\n2,0\n3,0\n", AGES, {"decimal": ","}),
        ("65+,3\n0-19,1.5\n20-64,2\n", AGES, {}),
        (",0\n0,1.5\n1,2\n2,3\n", AGES, {}),
        (",age,n\n0,65+,3\n1,0-19,1.5\n2,20-64,2\n", AGES, {}),
        ("n,age\n3,65+\n1.5,0-19\n2,20-64\n", AGES, {}),
        ("age,n,note\n65+,3,\n0-19,1.5,a guess\n20-64,2,\n", AGES, {}),
        ("65+,0-19,20-64\n3,1.5,2\n", AGES, {}),
        ("65,0,20\n3,1.5,2\n", NUMERIC, {}),
        ("age,n\n65,3\n0,1.5\n20,2\n", NUMERIC, {}),
        ("age,m,f\n65,9,3\n0,9,1.5\n20,9,2\n", NUMERIC, {"column": "f"}),
        ("m,f\n9,1.5\n9,2\n9,3\n", AGES, {"column": "f"}),
        ("m,f\n1.5,9\n2,9\n3,9\n", AGES, {"column": "m"}),
        ("age,2020,2021\n65+,9,3\n0-19,9,1.5\n20-64,9,2\n", AGES, {"column": "2021"}),
    ],
)
def test_vectors(write, content, labels, options):
    assert read_array(write(content), labels, **options).tolist() == [1.5, 2, 3]


def test_one_and_two_strata(write):
    assert read_array(write("all,7\n"), ["all"]).tolist() == [7]
    assert read_array(write("age,n\n1,7\n0,5\n"), ["0", "1"]).tolist() == [5, 7]
    assert read_array(write("1,5\n2,7\n"), ["a", "b"]).tolist() == [[1, 5], [2, 7]]


def test_numeric_labels_in_a_workbook(workbook):
    assert read_array(workbook(a=[[None, 20, 0], [20, 4, 3], [0, 2, 1]]), ["0", "20"]).tolist() == [
        [1, 2],
        [3, 4],
    ]


@pytest.mark.parametrize(
    ("content", "labels", "message"),
    [
        ("0-19,1\n20-59,2\n60+,3\n", AGES, 'line 2: the label "20-59" is not one of the model\'s'),
        ("0-19,1\n0-19,2\n65+,3\n", AGES, 'line 2: the label "0-19" appears twice'),
        ("a,b,c\n1,2,3\n4,5,6\n7,8,9\n", AGES, 'line 1: the label "a"'),
        ("age,n\n0,1\n1,2\n2,3\n", ["1", "2", "3"], 'the label "0"'),
        ("1,5\n2,5\n3,5\n", AGES, 'set decimal=","'),
        ("1\n2\n3\n4\n", AGES, "3 strata, but the file has 4 rows"),
        ("1\n2\n", AGES, "3 strata, but the file has 2 rows"),
        ("0-4,9\n0-19,1\n20-64,2\n65+,3\n", AGES, "3 strata, but the file has 4 rows"),
        (",9\n0-19,1\n20-64,2\n65+,3\n", AGES, "3 strata, but the file has 4 rows"),
        ("NA\n1\n2\n3\n", AGES, "3 strata"),
        ("age,n\n-,-\n0-19,1\n20-64,2\n65+,3\n", AGES, 'line 2 ("-, -") is not a header'),
        ("a,b\n1,2\n3,4\na,b\n5,6\n7,8\n", ["a", "b"], "2 strata, but the file has 4 rows"),
        ("0,20,65\n1,2,3\n4,5,6\n", NUMERIC, "could be a label or a number"),
        ("0,5\n1,7\n", ["0", "1"], "could be a label or a number"),
        ("1,2,3\n4,5\n7,8,9\n", AGES, "line 2, column 3: the cell is blank"),
        ("1,2,3\nx,5,6\n7,8,9\n", AGES, 'line 2, column 1: "x" is not a number'),
        ("age,m,f\n0-19,1,1\n20-64,2,2\n65+,3,3\n", AGES, "set column"),
        ("1\n2\n3\nSource: a census\n", AGES, "line 4"),
    ],
)
def test_refusals(write, content, labels, message):
    with pytest.raises(ModelError, match=f"^t.csv: .*{re.escape(message)}"):
        read_array(write(content), labels)


@pytest.mark.skipif(not PREM.is_dir(), reason="the Prem 2021 matrices are not in ../shared/data")
def test_published_contacts():
    for path in PREM.glob("contacts_matrix_*.csv"):
        matrix = read_array(path, [f"{5 * i}-{5 * i + 4}" for i in range(16)])
        np.testing.assert_array_equal(matrix, np.loadtxt(path, delimiter=","))
    people = read_array(PREM / "age_distribution.csv", [*map(str, range(84)), "84+"])
    assert (people[0], people[-1]) == (690701, 2112820)
