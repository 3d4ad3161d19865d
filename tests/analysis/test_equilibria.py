import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import JaxepiWarning, ModelError, equilibrium
from tests.analysis.models import INFECTION, SIRS, SIS, TWO_STRAINS, VECTOR_HOST, sis_with
from tests.support import changed


@pytest.mark.parametrize(
    ("name", "scenario", "kind", "expected"),
    [
        ("fmd", "disease_free", "disease_free", [999.20064, 0.799357, 0, 0]),
        ("fmd", "disease_free", "endemic", [np.nan] * 4),
        ("fmd", "endemic", "endemic", [771.96761, 0.617571, 226.89297, 0.294591]),
        ("sir", "disease_free", "disease_free", [1, 0, 0]),
        ("sir", "disease_free", "endemic", [np.nan] * 3),  # R0 is exactly 1
        ("sir", "endemic", "endemic", [0.904762, 5 / 63, 1 / 63]),
        ("nipah", "disease_free", "disease_free", [1, 0, 0, 0]),
        ("nipah", "endemic", "endemic", [0.703125, 0.11875, 0.0527778, 0.045125]),
        ("tuberculosis", None, "endemic", [253.02408, 0, 0, 12793.367, 0, 0, 1517.9201, 5435.6891]),
        ("semir", "low", "endemic", [26.212121, 0, 0.1666667, 0.4545455, 0.4848485]),
        ("semir", "medium", "endemic", [2.985981, 9.576397, 3.358799, 2.683644, 2.686069]),
        ("semir", "high", "endemic", [1.501723, 10.203969, 3.567990, 2.823104, 2.845453]),
    ],
)
def test_the_catalogue(name, scenario, kind, expected):
    assert_allclose(equilibrium(jaxepi.load(name, scenario), kind), expected, rtol=1e-6)


def test_the_disease_free_state_leaves_out_immigration_and_says_so():
    state = equilibrium(jaxepi.load("semir"), "disease_free")
    assert_allclose(state, [25, 0, 0, 0, 0], rtol=1e-14)
    assert '"immigration_M", "immigration_I"' in state.notes


@pytest.mark.parametrize(("omega", "size"), [(0.01, 1e6), (0, 1e9), (50, 20)])
def test_sirs_from_just_above_the_threshold_to_far_beyond(omega, size):
    r0, gamma, mu = 1 + np.geomspace(1e-8, 1e4, 25), 0.2, 4e-5
    state = equilibrium(SIRS, params={"omega": omega, "size": size}, sweep={"beta": r0 * (gamma + mu)})
    infected = size * (1 - 1 / r0) / (1 + gamma / (omega + mu))
    assert_allclose(state, np.c_[size / r0, infected, infected * gamma / (omega + mu)], rtol=1e-6)


def test_at_and_below_the_threshold_there_is_none_and_the_notes_say_so():
    state = equilibrium(SIS, sweep={"beta": [0, 0.1, 0.2 - 1e-9, 0.2, 0.4]})
    assert_allclose(state.sel(variable="I"), [*[np.nan] * 4, 500])
    assert "no endemic equilibrium at 4 of 5 points" in state.notes


def test_a_closed_population_keeps_the_size_that_it_starts_with():
    state = equilibrium(SIS, sweep={"I": [0, 10, 2010]})
    assert_allclose(state, np.outer([990, 1000, 3000], [1 / 3, 2 / 3]), rtol=1e-12)
    assert_allclose(equilibrium(SIS, "disease_free", initial={"S": 0}), [10, 0], rtol=1e-14)


def test_a_sweep_may_switch_a_conservation_law_on_and_off():
    design = pd.DataFrame({"mu": [0, 0, 4e-5, 4e-5, 4e-5], "omega": [0.01, 0, 0.01, 0.01, 0.01]})
    design = design.assign(fatal=[0, 0, 0, 0.01, 0], b=[1, 1, 1, 1, 2])  # closed, SIR, balanced, dying, growing
    assert_allclose(equilibrium(SIRS, sweep=design).sum("variable", skipna=False), [1e6, np.nan, 1e6, np.nan, np.nan])


def test_vector_and_host():
    a, b, c, r, g, m = 0.3, 0.5, 0.4, 0.05, 0.1, 5
    squared = m * a**2 * b * c / (r * g)
    hosts = (squared - 1) / (squared + a * c / g)
    vectors = a * c * hosts / (a * c * hosts + g)
    assert_allclose(equilibrium(VECTOR_HOST, "disease_free"), [1000, 0, 5000, 0], rtol=1e-12)
    expected = [1000 * (1 - hosts), 1000 * hosts, 5000 * (1 - vectors), 5000 * vectors]
    assert_allclose(equilibrium(VECTOR_HOST), expected, rtol=1e-11)


def test_a_closed_sir_model_never_has_one():
    sweep = {"beta": np.geomspace(0.01, 100, 200)}
    assert equilibrium(SIRS, params={"mu": 0, "omega": 0}, sweep=sweep).isnull().all()


def test_vector_and_host_far_from_their_start_over_many_orders_of_magnitude():
    ranges = {"a": (-2, 1), "r": (-3, 0), "g": (-2, 1), "hatch": (0, 10), "Sh": (0, 7)}
    rng = np.random.default_rng(0)
    p = pd.DataFrame({name: 10 ** rng.uniform(*ends, 1000) for name, ends in ranges.items()})
    squared = p.hatch / p.g / (p.Sh + 1) * p.a**2 * 0.5 * 0.4 / (p.r * p.g)
    hosts = (p.Sh + 1) * (squared - 1) / (squared + p.a * 0.4 / p.g)
    assert_allclose(equilibrium(VECTOR_HOST, sweep=p).sel(variable="Ih"), hosts.where(squared > 1), rtol=1e-9)


def test_the_fitter_strain_excludes_the_other_even_if_absent_at_the_start():
    beta2 = np.array([0.5, 2, 3 - 1e-6, 3 + 1e-6, 50])
    best = np.maximum(beta2, 3)
    expected = np.c_[1 / best, (1 - 1 / best) * (beta2 < 3), (1 - 1 / best) * (beta2 > 3)]
    assert_allclose(equilibrium(TWO_STRAINS, sweep={"beta2": beta2}), expected, rtol=1e-10)


def test_strains_that_coexist_or_tie():
    coexisting = equilibrium(TWO_STRAINS, params={"beta1": 6, "beta2": 1.5, "takeover": 3})
    assert_allclose(coexisting, [0.4, 2 / 15, 7 / 15], rtol=1e-10)
    susceptible, first, second = equilibrium(TWO_STRAINS, params={"beta2": 3}).values
    assert_allclose([susceptible, first + second], [1 / 3, 2 / 3], rtol=1e-9)


def test_a_backward_bifurcation_gives_the_upper_state_down_to_its_fold():
    beta = np.linspace(0.3, 1.2, 91)  # beta (1 - I) (1 + 4 I) = 1 has its fold at beta = 0.64
    beta = np.append(beta[abs(beta - 0.64) > 1e-9], [0.64 - 1e-6, 0.64 + 1e-6])
    discriminant = 25 - 16 / beta
    upper = (3 + np.sqrt(np.where(discriminant > 0, discriminant, np.nan))) / 8
    state = equilibrium(sis_with("beta * S * I * (1 + 4 * I)"), sweep={"beta": beta})
    assert_allclose(state.sel(variable="I"), upper, rtol=1e-9)


def test_tuberculosis_at_random_parameters_is_where_an_integration_ends():
    model, rng = jaxepi.load("tuberculosis"), np.random.default_rng(1)
    design = pd.DataFrame(rng.uniform(1, 20, (6, 3)), columns=["beta_s", "beta_m", "beta_x"])
    states, rates = equilibrium(model, sweep=design), jaxepi.eigenvalues(model, sweep=design)
    assert (rates.real < 0).all()
    assert len({tuple(state > 0) for state in states.values}) > 1
    for state, point in zip(states.values, design.to_dict("records")):
        end = solve_ivp(_drift(model, point), (0, 2e4), np.full(8, 2500.0), "LSODA", rtol=1e-8, atol=1e-9).y[:, -1]
        assert_allclose(state, end, rtol=1e-4, atol=1e-3)


def _drift(model, point):
    """From the text of the flows, by Python's own arithmetic."""
    names, values = list(model.compartments), {**model.parameters, **point}
    derived = {name: compile(text, name, "eval") for name, text in model.derived.items()}
    rates = compile(",".join(flow.split(":")[1].strip() for flow in model.flows.values()), "rates", "eval")
    sides = [[side.strip() for side in flow.split(":")[0].split("->")] for flow in model.flows.values()]
    change = np.array([[(name == target) - (name == source) for source, target in sides] for name in names])

    def drift(_, x):
        values.update(zip(names, x))
        for name, code in derived.items():
            values[name] = eval(code, values)
        return change @ eval(rates, values)

    return drift


def test_a_running_total_is_infinite_and_spoils_nothing():
    model = changed(SIS, compartments={"cases": 7}, flows={"count": "-> cases: infection"})
    assert_allclose(equilibrium(model), [1000 / 3, 2000 / 3, np.inf])
    assert_allclose(equilibrium(model, "disease_free"), [1000, 0, 7])
    assert_allclose(jaxepi.eigenvalues(model), [0, 0, -0.4])


def test_a_quantity_with_a_derivative_may_settle_below_zero():
    model = sis_with("beta * exp(u) * S * I", compartments={"S": 1, "I": 0, "u": 1}, derivatives={"u": "-0.5 - u"})
    assert_allclose(equilibrium(model), [np.exp(0.5) / 2, 1 - np.exp(0.5) / 2, -0.5])


def test_a_search_that_fails_is_nan_with_a_warning():
    switching = sis_with("where(I < 0.2, beta, 0.5) * S * I")
    with pytest.warns(JaxepiWarning, match="search for an equilibrium failed.*1 of 2 points, first beta = 2"):
        state = equilibrium(switching, sweep={"beta": [1.1, 2]})
    assert_allclose(state.sel(variable="I"), [1 / 11, np.nan])


def test_an_equilibrium_that_the_history_decides_is_refused():
    immunity = jaxepi.Model(
        compartments={"S": 0.9, "I": 0.1, "R": 0},
        flows={"infection": "S -> I: 2 * S * I", "recovery": "I -> R: I", "waning": "R -> S: delay(I, 3)"},
        disease=INFECTION,
    )
    with pytest.raises(ModelError, match="depends on the history"):
        equilibrium(immunity)
    assert_allclose(jaxepi.r0(immunity), 2)


def test_a_point_is_the_same_alone_as_in_a_grid_which_compiles_nothing(caplog):
    model = jaxepi.load("nipah")
    alone = equilibrium(model, params={"beta": 8, "delta": 0.1})
    with jax.log_compiles():
        grid = equilibrium(model, sweep={"beta": np.linspace(2, 8, 70), "delta": np.linspace(0.1, 1, 40)})
    assert "Compiling" not in caplog.text
    assert grid.dims == ("beta", "delta", "variable")
    assert_array_equal(grid.sel(beta=8, delta=0.1), alone)
    r0 = grid.beta * 0.6 / 1.25 / (0.59 + grid.delta)
    assert_allclose(grid.sel(variable="S"), (1 / r0).where(r0 > 1), rtol=1e-12)
