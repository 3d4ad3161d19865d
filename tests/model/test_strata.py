"""Several lists of strata, and values over any of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxepi import JaxepiWarning, Model, ModelError, simulate
from tests.support import assert_within, both_back_ends

AGES, TOWNS = ["0-19", "20-64", "65+"], ["Leeds", "York"]
PEOPLE = np.array([[1.0, 2], [30, 40], [500, 600]])
WIDE = pd.DataFrame(PEOPLE, pd.Index(AGES, name="age"), pd.Index(TOWNS, name="town"))
LONG = WIDE.stack().rename("people").reset_index().iloc[::-1]


def model(strata=None, **tables):
    return Model(strata=strata or {"age": AGES, "town": TOWNS}, **{"compartments": {"X": PEOPLE}} | tables)


def value_of(entry, **tables):
    return model(parameters={"p": entry}, **tables).values()["p"]


@pytest.mark.parametrize(
    "entry",
    [
        *(PEOPLE, PEOPLE.T.tolist(), {"values": PEOPLE.T, "over": ["town", "age"]}),
        *(WIDE, WIDE.T, WIDE.iloc[::-1, ::-1], WIDE.stack().iloc[::-1], WIDE.reset_index(), WIDE.to_dict()),
        *(xr.DataArray(WIDE.iloc[::-1]).T, xr.DataArray(PEOPLE, dims=["age", "town"])),
        *(LONG, {"values": LONG.assign(other=1), "column": "people"}),
    ],
    ids=lambda entry: type(entry).__name__,
)
def test_every_form_of_a_value_over_two_lists(entry):
    assert value_of(entry).tolist() == PEOPLE.ravel().tolist()


@pytest.mark.parametrize(
    ("frame", "index", "options"),
    [
        (LONG, False, {}),
        (LONG, True, {}),
        (LONG.assign(area=7), False, {"column": "people"}),
        (LONG.rename(columns=str.upper).assign(note="estimate"), False, {}),
        (WIDE, True, {}),
        (WIDE.reset_index().assign(note="estimate").iloc[:, ::-1], True, {}),
        (WIDE.T.rename_axis(None), True, {}),
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_long_and_wide_files(frame, index, options, suffix, tmp_path):
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path := tmp_path / f"a{suffix}", index=index)
    assert value_of({"file": path, **options}).tolist() == PEOPLE.ravel().tolist()


def test_other_files(tmp_path):
    def file(text, **options):
        (path := tmp_path / "a.csv").write_text(text)
        return {"file": path, **options}

    assert value_of(file("1,2\n30,40\n500,600\n", over=["age", "town"])).tolist() == PEOPLE.ravel().tolist()
    assert value_of(file("town,x\nYork,2\nLeeds,1\n")).tolist() == [1, 2] * 3
    assert value_of(file("0,1\n2,0\n", over=["town", "town"])).tolist() == [[0, 1], [2, 0]]
    assert value_of(file("to,from,rate\nLeeds,York,2\nYork,Leeds,1\n")).tolist() == [[0, 1], [2, 0]]
    assert value_of(file("a,b,rate\nYork,Leeds,2\n", over=["town", "town"])).tolist() == [[0, 0], [2, 0]]
    towns = model({"town": file("id,name\n1,York\n2,Leeds\n3,York\n", column="name")}, compartments={"X": 1})
    assert towns.strata["town"] == ["York", "Leeds"]
    for text, message in (
        (LONG[1:].to_csv(index=False), 'no row for age "65\\+", town "York"'),
        (pd.concat([LONG, LONG[:1]]).to_csv(index=False), "line 8 has the same labels as line 2"),
        (LONG.replace("York", "Yrok").to_csv(index=False), 'line 2, column "town": "Yrok" is not a label.*"York"'),
        (LONG.assign(area=7).to_csv(index=False), "Set column to one of"),
        ("from,to,rate\nYork,Hull,2\n", '"Hull" is not a label of town'),
        ("1\n2\n3\n4\n", "it fits no list of strata"),
    ):
        with pytest.raises(ModelError, match=f'parameter "p": a.csv: .*{message}'):
            value_of(file(text))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ([1, 2], r'could be over \["a"\] or \["b"\]. Say which'),
        (np.ones((2, 2)), "could be over"),
        ([1, 2, 3], r"it has 3 numbers, and needs one for each label of some of a \(2\) by b \(2\)"),
        ({"values": [1, 2, 3], "over": "a"}, r"it has 3 numbers, but over a \(2\)"),
        ({"values": [1, 2], "over": "c"}, 'unknown list of strata "c"'),
        ({"x": 1, "z": 2}, 'unknown label of a "z"'),
        (xr.DataArray([1, 2], {"a": ["u", "v"]}), 'unknown label of a "u"'),
    ],
)
def test_what_is_ambiguous_or_does_not_fit_is_refused(entry, message):
    with pytest.raises(ModelError, match=f'parameter "p": .*{message}'):
        Model(strata={"a": ["x", "y"], "b": ["u", "v"]}, compartments={"X": 1}, parameters={"p": entry})


def test_a_new_value_keeps_the_lists_of_the_old():
    old = Model(
        strata={"a": [1, 2], "b": [3, 4]}, compartments={"X": 1}, parameters={"p": {"values": [1, 2], "over": "b"}}
    )
    assert old.replace(params={"p": [5, 6]}).values()["p"].tolist() == [5, 6, 5, 6]
    assert old.replace(params={"p": 7}).parameters["p"] == {"values": [7, 7], "over": ["b"]}


@pytest.mark.parametrize(
    ("text", "by", "expected"),
    [
        ("sum(X, age)", ["age", "town"], [PEOPLE.sum(0)] * 3),
        ("sum(X, age)", [], PEOPLE.sum()),
        ("sum(X, age)", ["town"], PEOPLE.sum(0)),
        ("sum(X, age)", ["age"], [PEOPLE.sum()] * 3),
        ("sum(X)", ["town"], [PEOPLE.sum()] * 2),
        ("sum(sum(X, town)) + sum(X, town, age)", [], 2 * PEOPLE.sum()),
        ("sum(X * (age == '65+'))", [], 1100),
        ("X * (age >= '20-64' and \"York\" != town)", ["age"], [0, 30, 500]),
        ("sum(p)", [], 3),
        ("sum(arrival) + sum(sum(steady, age))", [], 9 + 6),
        ("steady", ["town"], [3, 3]),
        ("m @ X", ["age", "town"], PEOPLE[:, ::-1] * [1, 2]),
    ],
)
def test_sums_and_totals(text, by, expected):
    flows, parameters = {"arrival": "-> X: p", "steady": "-> X: 1"}, {"p": [1, 2], "m": [[0, 1], [2, 0]]}
    result = simulate(model(parameters=parameters, flows=flows, derived={"y": text}), 0, variables=["y"], by=by)
    assert result.mean.dims[2:] == tuple(by)
    np.testing.assert_allclose(result.mean[0, 0], expected)


@both_back_ends
def test_totals_have_their_true_variance_and_quantiles(backend):
    shared = model(noise={"W": {"X": "0.1 * X"}}, flows={"death": "X ->: X"})
    run = {
        "dt": 0.1,
        "save_at": [1],
        "scheme": "euler",
        "quantiles": [0.1],
        "variables": ["X", "death"],
        "backend": backend,
    }
    paths = simulate(shared, noise="both", keep_paths=1000, **run).paths.sum("age")
    result = simulate(shared, noise="both", by=["town"], **run)
    np.testing.assert_allclose(result.var, paths.var("path", ddof=1), rtol=1e-6)
    np.testing.assert_allclose(result.quantiles[..., 0], paths.quantile(0.1, "path"), rtol=1e-6)
    assert list(result.to_dataframe())[:3] == ["time", "variable", "town"]
    assert_within(result.mean[0, 0], PEOPLE.sum(0) * 0.9**10, result.sem[0, 0].values)


def test_adding_up_a_ratio_gets_a_warning_and_a_users_own_name_wins():
    with pytest.warns(JaxepiWarning, match='adds up "share", which is a ratio'):
        simulate(model(derived={"share": "X / sum(X, age)"}), 0, variables=["share"], by=["age"])
    own = model(parameters={"age": [10, 40, 70]}, derived={"years": "sum(age * X, age)"})
    np.testing.assert_allclose(simulate(own, 0, variables=["years"], by=["town"]).mean[0, 0], [10, 40, 70] @ PEOPLE)
    for text, message in (
        ("age == '65'", 'Did you mean "65\\+"'),
        ("2 * age", "can only be compared"),
        ("sum(X, 2)", "lists of strata"),
    ):
        with pytest.raises(ModelError, match=message):
            model(derived={"y": text})
    with pytest.raises(ModelError, match=r"it is over town \(2\), and its new value varies over age \(3\) by town"):
        model(parameters={"p": [1, 2]}, events=[{"at": 1, "set": {"p": "X"}}])


@both_back_ends
def test_inputs_by_stratum(backend, tmp_path):
    wide = pd.DataFrame(
        {"York": [0, 8.0], "Leeds": [1, 3]}, pd.Index(pd.to_datetime(["2020-01-01", "2020-01-05"]), name="date")
    )
    long = wide.rename_axis(columns="town").stack().rename("value").reset_index()
    wide.to_csv(tmp_path / "wide.csv")
    extra = pd.DataFrame({"date": pd.to_datetime(["2020-01-02"]), "town": "York", "value": 2})
    pd.concat([long, extra]).to_csv(tmp_path / "long.csv", index=False)
    for entry in (
        {"file": tmp_path / "wide.csv"},
        {"file": tmp_path / "long.csv", "over": "town"},
        {"times": [0, 4], "values": [[1, 0], [3, 8]]},
        *(wide, long, xr.DataArray(wide.rename_axis(columns="town"))),
    ):
        own = model(compartments={"X": "u"}, start="2020-01-01", inputs={"u": entry}, flows={"a": "-> X: u"})
        result = simulate(own, t_start=1, save_at=[5], dt=1, backend=backend)
        np.testing.assert_allclose(result.mean[0, 0], [[1.5 + 6.75 + 3, 2 + 15 + 8]] * 3)
    with pytest.raises(ModelError, match='needs one column for town "Leeds"'):
        model(inputs={"u": wide.drop(columns="Leeds")})


def test_the_limit_on_state_variables():
    large = Model(strata={"a": range(100), "b": range(1000)}, compartments={"X": 1, "Y": 0}, flows={"f": "X -> Y: X"})
    assert simulate(large, 1, 0.5, scheme="euler", by=[]).mean[-1].values.tolist() == [25_000, 75_000]
    with pytest.raises(ModelError, match="1,000,000,000 state variables and the limit is 200,000"):
        Model(strata=dict.fromkeys("abc", range(1000)), compartments={"X": 1})
