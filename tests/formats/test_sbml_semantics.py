"""Trajectories against closed forms. Each model holds many independent features, so that it compiles once."""

import numpy as np
import pytest

import jaxepi
from tests.formats.sbml_builder import (
    compartment,
    concentration,
    element,
    event,
    function,
    initial,
    math,
    parameter,
    rate_rule,
    reaction,
    reference,
    rule,
    sbml,
    species,
    write,
)
from tests.formats.sbml_suites import roadrunner_values

T = np.arange(5.0)
DERIVATIVE = (
    '<annotation><symbols xmlns="http://sbml.org/annotations/symbols" '
    'definition="http://en.wikipedia.org/wiki/Derivative"/></annotation>'
)

QUANTITIES = sbml(
    compartment("cell", 2),
    compartment("balloon", 1),
    compartment("dot", None, spatialDimensions=0),
    *(parameter(sid, value) for sid, value in {"k": 0.5, "N": 10, "v": 1, "t": 3, "pi": 2, "not": 4}.items()),
    *map(parameter, ["total", "slope", "copasi_slope", "odd_names", "pulse", "unused"]),
    concentration("A", 3),
    concentration("Source", 5, boundaryCondition=True, constant=True),
    concentration("Twice", None),
    concentration("Drained", 1),
    concentration("Diluted", 4, compartment="balloon"),
    species("B", initialConcentration=0.5),
    species("Point", 7, compartment="dot", hasOnlySubstanceUnits=False),
    species("S"),
    species("I", 1),
    species("Dosed", 0),
    function("derivative", "lambda(a, NaN)", DERIVATIVE),
    initial("S", "N - I"),
    initial("total", "S + I + Twice + time"),
    rule("Twice", "2 * A"),
    rule("slope", "rateOf(A)"),
    rule("copasi_slope", "derivative(v)"),
    rule("odd_names", "<apply><times/><ci>t</ci><ci>pi</ci><ci>not</ci><pi/></apply>"),
    rule("pulse", "piecewise(Point, time - 1 > 0.013 && k * time < 0.51, 0)"),
    rate_rule("v", "-1"),
    rate_rule("Drained", "-1"),
    rate_rule("balloon", "1"),
    reaction("conversion", ["A", "Source"], [reference("B", 2.5, id="n")], "k * A"),
    reaction("leak", ["Diluted"], [], "k * Diluted", {"k": 1}),
    reaction("infection", ["S", "I"], ["I"], "beta * n * S", {"beta": 0.1}),
    reaction("dosing", ["Source"], ["Dosed"], "pulse"),
    reaction("idle", ["Source"], [], "Source + conversion"),
)
DECAYED = np.exp(-T / 4)
EXACT = {
    "A": 6 * DECAYED,
    "A_concentration": 3 * DECAYED,
    "B": 1 + 15 * (1 - DECAYED),
    "Source": 10,
    "Twice": 12 * DECAYED,
    "Drained": 2 - 2 * T,
    "Diluted": 4 / (1 + T),
    "S": 9 * DECAYED,
    "Dosed": 7 * 0.007 * (T > 1),
    "total": 16,
    "v": 1 - T,
    "slope": -0.75 * DECAYED,
    "copasi_slope": -1,
    "odd_names": 24 * np.pi,
    "t_": 3,
    "leak_k": 1,
    "idle": np.append(0, 5 - 6 * np.diff(DECAYED)),
}


@pytest.fixture(scope="module")
def quantities(tmp_path_factory):
    return jaxepi.load(write(tmp_path_factory.mktemp("sbml"), QUANTITIES))


def run(model, **arguments):
    return jaxepi.simulate(model, dt=0.01 / 3, save_at=T, variables=list(EXACT), **arguments)


@pytest.fixture(scope="module")
def trajectories(quantities):
    return run(quantities)


@pytest.mark.parametrize("name", EXACT)
def test_a_quantity_follows_its_closed_form(trajectories, name):
    np.testing.assert_allclose(trajectories.mean.sel(variable=name), EXACT[name], rtol=1e-5, atol=1e-12)


def test_values_are_set_under_their_ids_and_initial_assignments_follow(quantities):
    result = run(quantities, params={"N": 20, "cell": 4, "beta": 0.2}, initial={"I": 5, "v": -3, "Source": 1})
    expected = {"S": 15 * DECAYED**2, "total": 26, "A": 12 * np.sqrt(DECAYED), "v": -3 - T, "Source": 1}
    for name, values in expected.items():
        np.testing.assert_allclose(result.mean.sel(variable=name), values, rtol=1e-5, err_msg=name)
    assert result.negative == 0


def test_a_rate_rule_has_no_demographic_noise(tmp_path):
    text = sbml(species("X", 0), parameter("v", 1), rate_rule("v", "-1"), reaction("birth", [], ["X"], "100"))
    result = jaxepi.simulate(jaxepi.load(write(tmp_path, text)), dt=0.1, save_at=[3], noise="demographic", paths=50)
    np.testing.assert_allclose([result.min[0, 1], result.max[0, 1]], -2)
    assert result.std.sel(variable="X") > 10


def counter(sid, trigger, **options):
    """A parameter that adds up 100 and the time for each firing of an event."""
    return parameter(sid, 0), event(f"count_{sid}", trigger, {sid: f"{sid} + 100 + time"}, **options)


TIMING = (
    species("X", 1),
    parameter("day", 1.234),
    parameter("zero", 0),
    parameter("clock"),
    rule("clock", "2 * time"),
    *counter("plain", "time > day", extra=element("delay", math("0"))),
    *counter("solved", "5 - clock <= day"),
    *counter("twice", "(time > 1.1 && time < 1.101) || time > 3.3"),
    *counter("already", "time >= 0"),
    *counter("fresh", "X > 0", held=False),
    *counter("at_once", "time > zero"),
    *counter("instant", "time == 2.5"),
)
FIRED = {
    "plain": 101.234,
    "solved": 101.883,
    "twice": 204.4,
    "already": 0,
    "fresh": 100,
    "at_once": 100,
    "instant": 102.5,
}
INTERPLAY = (
    compartment("cell", 2),
    concentration("C", 1),
    *(parameter(sid, value) for sid, value in {"a": 1, "b": 2, "gate": 0, "k": 3}.items()),
    *map(parameter, ["k0", "q"]),
    *counter("late", "gate > 0"),  # listed before the event that sets it off
    event("open", "time >= 1.5", {"gate": "1", "a": "b", "k": "k / 2", "C": "C + 4"}),
    event("swap", "time >= 1.5", {"b": "a"}),
    *counter("persists", "time >= 1.5 && gate == 0"),
    *counter("cancelled", "time >= 1.5 && gate == 0", persistent=False),
    parameter("sees_new", 0),
    event("look", "time >= 1.5", {"sees_new": "gate"}, at_trigger=False),
    initial("k0", "k"),
    initial("q", "2 * k"),
    event("raise", "time >= 2.5", {"q": "q + k0"}),
)
AFTER = {"a": 2, "b": 1, "k": 1.5, "k0": 3, "q": 9, "C": 10, "late": 101.5, "persists": 101.5, "cancelled": 0}


@pytest.mark.parametrize(
    ("elements", "expected", "scheme"),
    [(TIMING, FIRED, "euler"), (TIMING, FIRED, "ssa"), (INTERPLAY, AFTER | {"sees_new": 1}, "euler")],
    ids=["timing", "timing under ssa", "interplay"],
)
def test_events_fire_when_and_as_sbml_says(tmp_path, elements, expected, scheme):
    model = jaxepi.load(write(tmp_path, sbml(*elements)))
    result = jaxepi.simulate(model, dt=0.4, save_at=[4], scheme=scheme, paths=1, variables=list(expected))
    assert dict(zip(expected, result.mean.values[0])) == pytest.approx(expected, rel=1e-12)


def test_the_interplay_of_events_is_that_of_libroadrunner(tmp_path):
    # SBML leaves open the order of simultaneous events, and so whether one is cancelled.
    settled = {name: value for name, value in AFTER.items() if name != "cancelled"}
    theirs, _ = roadrunner_values(write(tmp_path, sbml(*INTERPLAY)), [0, 4], list(settled))
    assert dict(zip(settled, theirs[-1])) == pytest.approx(settled)


def test_the_time_of_an_event_can_be_swept(tmp_path):
    model = jaxepi.load(write(tmp_path, sbml(species("X", 1), parameter("day", 1), *counter("y", "time > day"))))
    result = jaxepi.simulate(model, dt=1, save_at=[4], sweep={"day": [-1, 0, 0.3, 9]}, variables=["y"])
    np.testing.assert_allclose(result.mean.values.ravel(), [0, 100, 100.3, 0])
