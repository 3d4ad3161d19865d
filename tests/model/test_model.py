import pickle

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import Model, ModelError
from jaxepi.dynamics import Equations
from tests.support import changed

SEIR = jaxepi.load("seir")
AGES = {"age": ["young", "old"]}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"flows": {"infection": "S -> E: bta * S * I / N"}},
            r'flow "infection": unknown name "bta" in "bta \* S \* I / N". Did you mean "beta"\?',
        ),
        ({"derived": {"a": "b", "b": "c + 1", "c": "a"}}, "cycle (a -> b -> c -> a|b -> c -> a -> b|c -> a -> b -> c)"),
        ({"derived": {"a": "a"}}, "cycle a -> a"),
        ({"flows": {"f": "S => E: 1"}}, 'flow "f".*exactly one "->".*Write "SOURCE -> TARGET: rate"'),
        ({"flows": {"f": "S -> E -> I: 1"}}, 'exactly one "->"'),
        ({"flows": {"f": "S -> E"}}, 'has no ": rate"'),
        ({"flows": {"f": "->: 1"}}, "neither a source nor a target"),
        ({"flows": {"f": "S -> e: 1"}}, 'unknown compartment "e". Did you mean "E"'),
        ({"flows": {"f": "S + -> E: 1"}}, "is not a compartment"),
        ({"flows": {"f": 3}}, "a flow is a text"),
        ({"compartments": {"I": -1}}, 'compartment "I": its start is -1'),
        ({"compartments": {"I": float("nan")}}, 'compartment "I": expected a finite number'),
        ({"compartments": {"I": "1 / 0"}}, 'compartment "I": its start is inf'),
        ({"compartments": {"I": True}}, "expected a finite number"),
        ({"compartments": {"I": "N / 100"}}, "changes during a run"),
        ({"compartments": {"t": 1}}, "t is the time"),
        ({"parameters": {"population": 5}}, 'compartment "S": its start is -5'),
        ({"parameters": {"S": 1}}, "also the name of a compartment"),
        ({"parameters": {"a b": 1}}, "letters, digits and underscores"),
        ({"parameters": {"beta": "2 * gamma"}}, r"move it to \[derived\]"),
        ({"parameters": {"beta": [1, 2]}}, "use a sweep"),
        ({"noise": {"B": {"infecton": "1"}}}, 'noise "B".*Did you mean "infection"'),
        ({"noise": {"B": "0.1 * S"}}, "expected a table"),
        ({"disease": {"infected": ["X"]}}, 'unknown compartment "X"'),
        ({"disease": {"infcted": ["I"]}}, 'Did you mean "infected"'),
        ({"scenarios": {"bad": {"betta": 1}}}, 'scenario "bad".*Did you mean "beta"'),
        ({"run": {"tend": 1}}, r'\[run\].*Did you mean "t_end"'),
        ({"flow": {}}, 'Did you mean "flows"'),
        ({"history": {"I": -1}}, 'history of "I"'),
        ({"derived": {"old": "delay(I, -1)"}}, "its lag is -1"),
        ({"events": [{"at": 1}]}, "changes nothing"),
        ({"events": [{"at": 1, "when": "I > 1", "set": {"I": 0}}]}, "either a time"),
        ({"events": [{"at": "I", "set": {"I": 0}}]}, "changes during a run"),
        ({"events": [{"at": -1, "set": {"I": 0}}]}, "its time is -1"),
        ({"events": [{"at": 1, "set": {"N": 0}}]}, '"N" is derived'),
        ({"events": [{"at": 1, "set": {"X": 0}}]}, 'unknown parameter or compartment "X"'),
        ({"events": [{"at": "I > 500", "set": {"I": 0}}]}, "Write when in place of at"),
        ({"events": [{"at": "beta > 3", "set": {"I": 0}}]}, "Write when in place of at"),
        ({"events": [{"when": "beta", "set": {"I": 0}}]}, "write at in place of when"),
        ({"events": [{"when": 30, "set": {"I": 0}}]}, "write at in place of when"),
        ({"events": [{"when": "S > 1 and t == I", "set": {"I": 0}}]}, "pass over the instant"),
        ({"compartments": {"S": "population - I"}}, r"write initial\(I\)"),
        ({"history": {"N": 0}}, "history of the compartments"),
        ({"noise": "demographic"}, "a setting of simulate"),
        ({"strata": AGES, "compartments": {"I": pd.Series({"olds": 2, "young": 1})}}, 'Did you mean "old"'),
        ({"strata": AGES, "compartments": {"I": pd.Series([1, 2], [5, 7])}}, 'unknown stratum "5"'),
        ({"strata": AGES, "compartments": {"I": {"old": 2}}}, 'no value for "young"'),
        ({"strata": AGES, "parameters": {"C": pd.DataFrame(np.eye(2), columns=["a", "b"])}}, 'unknown stratum "a"'),
        ({"inputs": {"u": {"times": [1, 0], "values": [1, 2]}}}, "later than the one before"),
        ({"inputs": {"u": {"file": "absent.csv"}}}, 'input "u": absent.csv'),
        ({"strata": AGES, "compartments": {"I": [1, 2, 3]}}, "there are 2 strata"),
        ({"strata": AGES, "parameters": {"beta": [[1, 2], [3, 4]]}}, 'write "@"'),
        ({"strata": AGES, "events": [{"when": "I > 5", "set": {"I": 0}}]}, r"Use sum\(\)"),
        ({"strata": {"age": ["a", "a"]}}, "listed twice"),
        ({"strata": {"age": list(range(50_001))}}, "200,004 state variables and the limit is 200,000"),
    ],
)
def test_a_mistake_is_named_with_its_place(tables, message):
    with pytest.raises(ModelError, match=message) as caught:
        changed(SEIR, **tables)
    assert str(caught.value).startswith('model "seir"')


@pytest.mark.parametrize(
    ("flow", "change"),
    [
        ("S + I -> 2 I: 1", {0: -1, 2: 1}),
        ("-> 5 E: 1", {1: 5}),
        ("2S->:1", {0: -2}),
        ("S + S → 0.5 * R: 1", {0: -2, 3: 0.5}),
    ],
)
def test_a_flow_acts_by_its_net_change(flow, change):
    assert dict(changed(SEIR, flows={"f": flow}).declared.flows[-1].change) == change


def test_replace_applies_the_scenario_first_and_leaves_the_model_alone():
    mild = SEIR.replace(scenario="mild", params={"gamma": 1}, initial={"E": 3})
    assert (mild.parameters["beta"], mild.parameters["gamma"], mild.compartments["E"]) == (0.15, 1, 3)
    assert SEIR.replace(scenario="mild", params={"beta": 2}).parameters["beta"] == 2
    assert mild != SEIR == jaxepi.load("seir") == Model(**SEIR.to_dict()) == pickle.loads(pickle.dumps(SEIR))
    with pytest.raises(TypeError):
        SEIR.parameters["beta"] = 1


@pytest.mark.parametrize(
    "given",
    [pd.Series({"old": 2, "young": 1}), pd.Series({"Old": 2, "Young": 1}), {"old": 2, "young": 1}, pd.Series([1, 2])],
)
def test_labelled_values_follow_their_labels(given):
    assert changed(SEIR, strata=AGES, compartments={"I": given}).compartments["I"] == [1, 2]
    assert changed(SEIR, strata=AGES).replace(initial={"I": given}).compartments["I"] == [1, 2]


def test_a_matrix_labelled_on_one_side_has_the_same_order_on_the_other():
    contacts = pd.DataFrame([[4, 3], [2, 1]], columns=["old", "young"])
    for given in (contacts, contacts.set_axis(["old", "young"])):
        assert changed(SEIR, strata=AGES, parameters={"C": given}).parameters["C"] == [[1, 2], [3, 4]]


def test_a_row_of_a_design_serves_as_params():
    row = pd.DataFrame({"beta": [1, 2], "gamma": [3, 4]}).iloc[1]
    assert SEIR.points(params=row, sweep={"sigma": [1]})[0] == SEIR.replace(params={"beta": 2, "gamma": 4})


@pytest.mark.parametrize(
    ("rate", "sweep", "reversible"),
    [
        ("beta * (1 + 0.3 * cos(t)) * S * I / N", None, False),
        ("beta * (1 + 1.3 * cos(t)) * S", None, True),
        ("beta * (S - I)", None, True),
        ("beta * S", {"beta": [0, 1]}, False),
        ("beta * S", {"beta": [-1, 1]}, True),
        ("(1 - gamma) * S", None, False),
        ("(0.5 - gamma) * S", None, True),
    ],
)
def test_a_flow_is_one_way_only_if_its_rate_is_never_negative(rate, sweep, reversible):
    model = changed(SEIR, flows={"f": f"S -> E: {rate}"}, events=[{"at": 1, "set": {"gamma": 0.9}}])
    assert Equations.of(*model.points(sweep=sweep)).reversible[-1] == reversible


def test_a_long_chain_of_derived_values_resolves():
    derived = {f"d{i}": f"d{i + 1} + 1" for i in range(3000)} | {"d3000": "0"}
    model, points = changed(SEIR, derived=derived, compartments={"I": "d0"}).points()
    assert np.ravel(points.evaluator(model.values())(model.declared.starts[2])) == [3000]


@pytest.mark.parametrize("heading", ["time", "Time (days)", "t [d]"])
def test_an_inputs_times_are_a_frames_column_and_not_its_row_numbers(heading):
    frame = pd.DataFrame({heading: [0, 10, 30], "work": [1, 0.5, 0.8]})
    model = Model(compartments={"X": 0}, inputs={"u": {"values": frame, "column": "work"}})
    assert model.series["u"].times.tolist() == [0, 10, 30]


def test_an_input_that_has_lost_its_dates_gets_a_warning_and_periods_count_from_their_starts():
    def times(entry):
        return Model(start="2021-01-01", compartments={"X": 0}, inputs={"u": entry}).series["u"].times.tolist()

    column = pd.Series([1, 0.5, 0.8])
    with pytest.warns(jaxepi.JaxepiWarning, match="may only count its rows"):
        assert times(column) == [0, 1, 2]
    assert times(column.rename_axis("time")) == [0, 1, 2]
    assert times(column.set_axis(pd.period_range("2021-01-04", periods=3, freq="W"))) == [3, 10, 17]
    with pytest.raises(ModelError, match='"values": frame'):
        times({"file": column})
