"""Models that are accepted, and must mean what they seem to."""

import numpy as np
import pytest

import jaxepi
from jaxepi import JaxepiWarning, Model, simulate
from tests.support import both_back_ends


@both_back_ends
def test_a_sum_counts_a_flow_or_a_start_once_in_each_stratum(backend):
    derived = {"a": "sum(imports)", "twice": "2 * imports", "b": "sum(twice)", "c": "sum(initial(X))", "d": "sum(a)"}
    model = Model(strata={"age": [1, 2, 3]}, compartments={"X": 5}, flows={"imports": "-> X: 1"}, derived=derived)
    outcomes = ["total(sum(imports))", "total(imports)", "peak(sum(imports) + 1)"]
    result = simulate(model, save_at=[2], variables=list("abcd"), outcomes=outcomes, backend=backend)
    assert result.mean.values[0, :, 0].tolist() == [3, 6, 15, 3]
    np.testing.assert_allclose(result.outcomes.mean, [6, 6, 4])


def test_a_flow_that_changes_nothing_gets_a_warning_unless_it_is_reported():
    model = Model(compartments={"S": 1}, flows={"idle": "S -> S: 2 * S"})
    with pytest.warns(JaxepiWarning, match='flow "idle" changes no compartment'):
        simulate(model, t_end=1)
    assert simulate(model, save_at=[1], variables=["idle"]).mean.item() == pytest.approx(2)
    assert simulate(model, t_end=1, outcomes=["peak(idle)"]).outcomes.mean.item() == 2


@both_back_ends
@pytest.mark.parametrize("scheme", ["patankar", "nsfd"])
@pytest.mark.parametrize("rate", ["X / Y", "X * Y / k + X * X / k", "1 / Y"])
def test_an_infinite_rate_fails_the_path(rate, scheme, backend):
    model = Model(compartments={"X": 1, "Y": 0}, parameters={"k": 0}, flows={"f": f"X ->: {rate}"})
    with pytest.warns(JaxepiWarning, match="1 of 1 paths failed"):
        simulate(model, t_end=1, scheme=scheme, backend=backend)


def test_a_late_first_save_of_a_flow_holds_all_since_the_start():
    model = Model(compartments={"X": 0}, flows={"f": "-> X: 1"})
    np.testing.assert_allclose(simulate(model, save_at=[30, 31], variables=["f"]).mean[:, 0], [30, 1])


def test_a_difference_that_is_zero_but_for_rounding_has_no_sobol_indices():
    model = Model(
        compartments={"S": 990, "I": 10, "R": 0},
        parameters={"beta": 0.5, "gamma": 0.2},
        flows={"infection": "S -> I: beta * S * I / 1000", "recovery": "I -> R: gamma * I"},
    )
    outcomes = ["final(S+I+R) - 1000", "peak(1000 - S - I - R)", "1000 - final(S)", "final(I)"]
    indices = jaxepi.sobol(model, {"beta": (0.4, 0.6), "gamma": (0.1, 0.3)}, outcomes, 64, t_end=400).ST
    assert np.isnan(indices).all("parameter").values.tolist() == [True, True, False, False]
