import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxepi
from jaxepi import JaxepiWarning, r0
from jaxepi.analysis import r0_gradient
from tests.analysis.models import INFECTION, SIRS, SIS, TWO_STRAINS, VECTOR_HOST, sis_with


@pytest.mark.parametrize(
    ("name", "sweep", "expected"),
    [
        ("fmd", {"beta": [150, 200]}, [0.970767, 1.294356]),
        ("sir", {"alpha": [0.6, 0.7]}, [1, 1.166667]),
        ("nipah", {"beta": [2.75, 4]}, [0.977778, 1.422222]),
        ("tuberculosis", None, 7.005821),
        (
            "semir",
            {"x": [0.1, 0.5, 0.9], "tau": [0, 1, 5]},
            [[0, 0, 0], [9.259259, 7.580840, 3.406291], [18.518519, 15.161681, 6.812582]],
        ),
    ],
)
def test_the_catalogue(name, sweep, expected):
    assert_allclose(r0(jaxepi.load(name), sweep=sweep), expected, rtol=0, atol=5e-7)


def test_closed_forms():
    assert float(r0(SIS)) == pytest.approx(3, rel=1e-14)
    assert float(r0(SIRS)) == pytest.approx(0.6 / 0.20004, rel=1e-13)
    assert float(r0(VECTOR_HOST)) == pytest.approx(np.sqrt(5 * 0.3**2 * 0.5 * 0.4 / (0.05 * 0.1)), rel=1e-13)
    assert_allclose(r0(SIS, sweep=pd.DataFrame({"beta": [0, 1, 1], "gamma": [0, 0, 4]})), [0, np.inf, 0.25])


def test_each_strain_has_its_own_number():
    numbers = r0(jaxepi.load("tuberculosis"), by_strain=True)
    assert list(numbers.strain) == ["Ls+Is", "Lm+Im", "Lx+Ix"]
    assert_allclose(numbers, [3.476646, 7.005821, 7.005821], rtol=2e-7)
    assert_allclose(r0(TWO_STRAINS, params={"beta1": 0, "takeover": 5}, by_strain=True), [0, 2])
    assert list(r0(VECTOR_HOST, by_strain=True).strain) == ["Ih+Iv"]


def test_those_who_start_immune_stay_so_only_if_immunity_lasts():
    numbers = r0(SIRS, params={"mu": 0}, initial={"R": 1e6}, sweep={"omega": [0, 0.01]})
    assert_allclose(numbers, [1.5, 3], rtol=1e-9)
    assert '"R" keeps its starting value' in numbers.notes


def test_a_population_with_no_steady_size_is_taken_at_its_start():
    with pytest.warns(JaxepiWarning, match="population at its start.*2 of 3 points"):
        assert_allclose(r0(SIRS, sweep={"b": [0, 1, 2]}), 0.6 / 0.20004)


@pytest.mark.parametrize(
    ("infection", "expected"),
    [("S * (1 - exp(-beta * max(I, 0)))", 2), ("beta * S * (I + 0.01)", 2), ("beta * S * I^1.5", 0)],
)
def test_the_slope_is_that_of_a_small_positive_infection(infection, expected):
    assert float(r0(sis_with(infection))) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_rate_with_no_slope_is_nan_with_a_warning():
    with pytest.warns(JaxepiWarning, match="no finite slope"):
        assert np.isnan(r0(sis_with("beta * S * sqrt(I)")))


def test_a_latent_period_written_as_a_lag_has_the_same_r0_whichever_flow_is_listed():
    def model(new):
        return jaxepi.Model(
            compartments={"S": 1, "E": 0, "I": 0},
            flows={
                "infection": "S -> E: 2 * S * I",
                "onset": "E -> I: 2 * exp(-0.5) * delay(S * I, 0.5)",
                "clearing": "E -> S: E",
                "recovery": "I -> S: I",
            },
            disease={"infected": ["E", "I"], "new_infections": [new]},
        )

    assert float(r0(model("onset"))) == pytest.approx(2 * np.exp(-0.5))
    assert float(r0(model("infection"))) == pytest.approx(2 * np.exp(-0.5))


def _by_age(contacts, people):
    return jaxepi.Model(
        strata={"age": [f"{5 * k}+" for k in range(len(people))]},
        compartments={"S": "people - 1", "I": 1, "R": 0},
        parameters={"people": people, "contacts": contacts, "beta": 0.03, "gamma": 0.2, "omega": 0},
        flows={
            "infection": "S -> I: beta * S * (contacts @ (I / (S + I + R)))",
            "recovery": "I -> R: gamma * I",
            "waning": "R -> S: omega * R",
        },
        disease=INFECTION,
    )


def test_the_uk_contact_matrix(shared_data):
    folder = shared_data / "contacts_uk_prem2021"
    ages = pd.read_csv(folder / "age_distribution.csv")["value"]
    people = ages.groupby(np.minimum(ages.index // 5, 15)).sum().to_numpy(float)
    contacts = np.loadtxt(folder / "contacts_matrix_all.csv", delimiter=",")
    model = _by_age({"file": folder / "contacts_matrix_all.csv"}, people)
    top = np.linalg.eigvals(contacts).real.max()
    assert_allclose(r0(model, sweep={"beta": [0.01, 0.03]}), np.array([0.01, 0.03]) / 0.2 * top, rtol=1e-12)
    assert_allclose(r0_gradient(model).sel(parameter=["contacts", "people"]), [0.15 * top, 0], atol=1e-9)
    assert jaxepi.equilibrium(model).isnull().all()

    share = np.ones(16)
    for _ in range(500):
        force = 0.03 * contacts @ share
        share = force / (0.2 + force * (1 + 0.2 / 0.01))
    state = jaxepi.equilibrium(model, params={"omega": 0.01})
    assert state.dims == ("variable", "age")
    assert_allclose(state.sel(variable="I"), share * people, rtol=1e-9)


def test_strata_that_never_meet_are_strains():
    numbers = r0(_by_age([[10, 0], [0, 20]], [100, 300]), by_strain=True)
    assert numbers.to_series().to_dict() == pytest.approx({"I[0+]": 1.5, "I[5+]": 3})
    assert_allclose(r0(_by_age([[10, 10], [10, 10]], [100, 300]), by_strain=True), [3])


def test_the_gradient_goes_through_the_disease_free_state():
    gradient = r0_gradient(VECTOR_HOST, sweep={"a": [0.3, 0.6]})
    assert gradient.dims == ("a", "parameter")
    elasticities = gradient.sel(a=0.3) * list(VECTOR_HOST.parameters.values()) / r0(VECTOR_HOST)
    assert_allclose(elasticities, [1, 0.5, 0.5, -0.5, -1, 0.5], rtol=1e-10)


def test_the_gradient_against_differences():
    model = jaxepi.load("fmd")
    values = pd.Series(dict(model.parameters), dtype=float)
    steps = np.diag(values * 1e-4)
    up, down = (r0(model, sweep=pd.DataFrame(values.to_numpy() + s, columns=values.index)) for s in (steps, -steps))
    assert_allclose(r0_gradient(model) * values, (up - down) / 2e-4, rtol=1e-6, atol=1e-11)


def test_the_gradient_goes_through_a_closed_populations_size_and_is_shared_in_a_tie():
    closed = sis_with(compartments={"S": "size - 1", "I": 1}, parameters={"beta": 2, "size": 5})
    assert_allclose(r0_gradient(closed, sweep={"beta": [0, 2]}), [[5, 0], [5, 2]], atol=1e-12)
    gradient = r0_gradient(TWO_STRAINS, sweep={"beta2": [2, 3, 4]}).sel(parameter=["beta1", "beta2"])
    assert_allclose(gradient, [[1, 0], [0.5, 0.5], [0, 1]], atol=1e-12)
