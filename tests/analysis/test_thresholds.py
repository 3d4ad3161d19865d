"""R0, growth rates and equilibria with delayed removal, empty strata, imports and a distant start."""

import numpy as np
import pytest
from scipy import optimize

import jaxepi
from jaxepi import JaxepiWarning, Model, ModelError, equilibrium, growth_rate, r0
from jaxepi.errors import quietly
from tests.support import changed, slow

DISEASE = {"infected": ["I"], "new_infections": ["infection"]}
SIR = Model(
    compartments={"S": 990, "I": 10, "R": 0},
    parameters={"beta": 0.5, "tau": 4, "mu": 0, "iota": 1},
    derived={"inc": "beta * S * I / 1000", "N": "S + I + R"},
    flows={"infection": "S -> I: inc", "recovery": "I -> R: 0.2 * I"},
    disease=DISEASE,
)
TURNOVER = {"birth": "-> S: mu * 1000", **{f"death_{name}": f"{name} ->: mu * {name}" for name in "SIR"}}
FIXED_STAY = changed(SIR, flows={"recovery": "I -> R: exp(-mu * tau) * delay(inc, tau)", **TURNOVER})


def test_r0_with_a_fixed_infectious_period():
    found = r0(FIXED_STAY, sweep={"tau": [1, 4, 20], "mu": [0, 0.01]})
    np.testing.assert_allclose(found.sel(mu=0), [0.5, 2, 10], rtol=1e-12)
    assert found.sel(tau=4, mu=0.01) == pytest.approx(1.960528, abs=1e-6)
    slopes = jaxepi.r0_gradient(FIXED_STAY, params={"mu": 0.01}).sel(parameter=["beta", "tau"])
    np.testing.assert_allclose(slopes, [-np.expm1(-0.04) / 0.01, 0.5 * np.exp(-0.04)], rtol=1e-6)


@pytest.mark.parametrize(
    ("flows", "infected", "expected"),
    [
        ({"recovery": "I -> R: beta * delay(S, tau) * delay(I, tau) / 1000"}, "I", 2),
        ({"recovery": "I -> R: 0.75 * delay(infection, 2) + 0.25 * delay(infection, 6)"}, "I", 1.5),
        ({"infection": "-> I: beta * I", "recovery": "I ->: delay(beta * I, tau)"}, "I", 2),
        ({"infection": "S -> E: inc", "onset": "E -> I: delay(inc, 3)"}, "EI", 2.5),
        (
            {"infection": "S -> E: inc", "onset": "E -> I: delay(inc, 3)", "recovery": "I -> R: delay(inc, 8)"},
            "EI",
            2.5,
        ),
        ({"infection": "S -> E: inc", "onset": "E -> I: 0.3 * E", "recovery": "I -> R: delay(onset, tau)"}, "EI", 2),
        ({"recovery": "I -> R: 0.2 * delay(I, 1)"}, "I", 2.5),
        ({"recovery": "I -> R: 0.9 * delay(inc, tau)"}, "I", np.inf),
    ],
)
def test_other_stays(flows, infected, expected):
    model = changed(SIR, compartments={"E": 0}, flows=flows, disease={"infected": list(infected)})
    assert r0(model) == pytest.approx(expected, rel=1e-10)


def test_a_delayed_flow_that_takes_more_than_went_in_is_refused():
    with pytest.raises(ModelError, match="no next-generation matrix"):
        r0(changed(SIR, flows={"recovery": "I -> R: 1.5 * delay(inc, tau)"}))


@pytest.mark.parametrize("mu", [0, 0.01])
def test_the_growth_rate_solves_lotkas_equation_on_both_sides_of_the_threshold(mu):
    def lotka(tau):
        return optimize.brentq(lambda r: 0.5 * -np.expm1(-r * tau) / r - 1, -9, 1.1) - mu

    found = growth_rate(FIXED_STAY, params={"mu": mu}, sweep={"tau": [1, 1.9, 4, 20]})
    np.testing.assert_allclose(found, [lotka(tau) for tau in found.tau.values], rtol=1e-6)


CONTACTS = np.array([[8, 4, 1], [2, 7, 1], [1, 3, 3]])


@pytest.mark.parametrize("rate", ["0.05 * S / N * (C @ I)", "0.05 * S * (C @ (I / N))"])
def test_an_empty_stratum(rate):
    model = changed(
        SIR,
        strata={"age": [0, 1, 2]},
        compartments={"S": [199990, 0, 200000], "I": [10, 0, 0]},
        parameters={"C": CONTACTS},
        flows={"infection": f"S -> I: {rate}"},
    )
    assert r0(model) == pytest.approx(2.0481456, abs=1e-7)
    assert growth_rate(model) == pytest.approx(0.2 * 1.0481456, abs=1e-7)
    assert jaxepi.r0_gradient(model).sel(parameter="C") == pytest.approx(2.0481456, abs=1e-7)
    waning = equilibrium(changed(model, flows={"waning": "R -> S: 0.01 * R"}))
    np.testing.assert_allclose(waning.sum("variable"), [200000, 0, 200000])


@pytest.mark.parametrize(
    "rate",
    [
        "0.5 * S * (I + iota) / 1000",
        "0.5 * S * (iota + I) / N",
        "0.5 * S * I / N + iota * S / N",
        "S * (1 - exp(-0.5 * (I + iota) / N))",
        "0.5 * (S + 0 * I) * (I + 2 * iota + iota^2) / 1000",
    ],
)
def test_imported_infection_is_left_out_with_a_note(rate):
    found = r0(changed(SIR, flows={"infection": f"S -> I: {rate}"}), sweep={"iota": [0.1, 0.3, 1, 7, 20]})
    np.testing.assert_allclose(found, 2.5, rtol=1e-12)
    assert "without what reaches" in found.attrs["notes"]


def test_a_start_far_from_the_disease_free_state():
    model = changed(
        SIR,
        compartments={"V": 0},
        flows={"vaccination": "S -> V: 0.001 * S", "breakthrough": "V -> I: 0.1 * V * I / 1000"},
        disease={"new_infections": ["infection", "breakthrough"]},
    )
    for analysis, settled in ((r0, 0.5), (growth_rate, -0.1)):
        with pytest.warns(JaxepiWarning, match='the start is far from that state.*at="start"'):
            assert analysis(model) == pytest.approx(settled)
    assert r0(model, at="start", initial={"S": 1000, "I": 0}) == pytest.approx(2.5)
    assert r0(model, at="start") == pytest.approx(2.5)
    assert growth_rate(model, at="start") == pytest.approx(0.3)


def test_the_steady_state_that_a_start_leads_to():
    swap = Model(compartments={"A": 9, "B": 0, "turns": 0}, flows={"a": "A -> B + turns: 2 * A", "b": "B -> A: B"})
    np.testing.assert_allclose(equilibrium(swap, "steady"), [3, 6, np.inf])
    np.testing.assert_allclose(jaxepi.eigenvalues(swap, "steady"), [0, 0, -3], atol=1e-12)
    bistable = Model(compartments={"X": 1}, flows={"f": "-> X: X * (X - 1) * (4 - X)"})
    np.testing.assert_allclose(equilibrium(bistable, "steady", sweep={"X": [0.99, 1.01, 50]})[:, 0], [0, 4, 4])
    left = optimize.brentq(lambda s: np.log(s / 990) + 2.5 * (1000 - s) / 1000, 1, 900)
    np.testing.assert_allclose(equilibrium(SIR, "steady"), [left, 0, 1000 - left], rtol=1e-7)
    endemic = changed(SIR, flows=TURNOVER).replace(params={"mu": 1e-4})
    np.testing.assert_allclose(equilibrium(endemic, "steady"), equilibrium(endemic), rtol=1e-6)


@pytest.mark.parametrize(
    "flows", [{"f": "-> X: X"}, {"f": "X ->: 1"}, *slow({"f": "-> X: X", "g": "X -> Y: X * Y", "h": "Y ->: Y"})]
)
def test_a_start_that_leads_nowhere(flows):
    with pytest.warns(JaxepiWarning, match="leads to no steady state"):
        assert np.isnan(equilibrium(Model(compartments={"X": 2, "Y": 1}, flows=flows), "steady")).all()


@pytest.mark.parametrize("seed", [*range(6), *slow(*range(6, 24))])
def test_r0_is_above_one_exactly_where_a_rare_infection_grows(seed):
    random = np.random.default_rng(seed)
    fixed_latency, fixed_stay, empty = seed % 2, seed // 2 % 2, seed % 3 == 0
    onset = "exp(-mu * 2) * delay(infection, 2)" if fixed_latency else "0.4 * E"
    late = "exp(-mu * 5) * delay(infection, 5)" if fixed_latency else "exp(-mu * 3) * delay(onset, 3)"
    people = random.uniform(1e5, 1e6, 3) * [1, not empty, 1]
    model = Model(
        strata={"age": [0, 1, 2]},
        compartments={"S": people, "E": 0, "I": 0, "R": 0, "cases": 0},
        parameters={
            "beta": 1,
            "mu": random.choice([0, 0.02]),
            "C": random.random((3, 3)),
            "people": people,
            "spark": 0,
        },
        derived={"N": "S + E + I + R"},
        flows={
            "infection": "S -> E: beta * S * (C @ ((I + spark * (t > 0 and t < 1) * people) / N))",
            "onset": f"E -> I + cases: {onset}",
            "recovery": f"I -> R: {late if fixed_stay else '0.3 * I'}",
            "birth": "-> S: mu * people",
            **{f"death_{name}": f"{name} ->: mu * {name}" for name in "SEIR"},
        },
        disease={"infected": ["E", "I"], "new_infections": ["infection"]},
    )
    with quietly():
        sweep = {"beta": np.array([0.8, 0.95, 1.05, 1.2]) / float(r0(model))}
        rates = growth_rate(model, sweep=sweep).values
    run = {"dt": 0.02, "save_at": [50, 51, 70, 71], "variables": ["infection"], "scheme": "rk4"}
    daily = jaxepi.simulate(model, params={"spark": 1e-10}, sweep=sweep, **run).mean.sum(["variable", "age"]).values
    simulated = np.log(daily[:, 3] / daily[:, 1]) / 20
    assert (simulated > 0).tolist() == [False, False, True, True]
    np.testing.assert_allclose(rates, simulated, atol=2e-3)
