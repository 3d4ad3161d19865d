"""The count schemes against exact distributions."""

import numpy as np
import pytest
from scipy import stats

from jaxepi import JaxepiWarning, Model, ModelError, simulate
from tests.support import assert_distributed_as, assert_within

both_schemes = pytest.mark.parametrize("scheme", ["ssa", "binomial"])


def final_size_law(susceptible, infectious, beta):
    """By the embedded jump chain, with a recovery rate of 1."""
    chance = np.zeros((susceptible + 1, susceptible + infectious + 2))
    chance[susceptible, infectious] = 1
    for s in range(susceptible, -1, -1):
        for i in range(susceptible + infectious - s, 0, -1):
            infection = beta * s / (beta * s + 1)
            chance[s, i - 1] += chance[s, i] * (1 - infection)
            chance[s - 1, i + 1] += chance[s, i] * infection
    return stats.rv_discrete(values=(np.arange(susceptible + 1), chance[::-1, 0]))


def test_ssa_has_the_exact_final_size_distribution():
    model = Model(compartments={"S": 20, "I": 1}, flows={"infection": "S -> I: 0.1 * S * I", "recovery": "I ->: I"})
    outcomes = {"size": "total(infection)", "removed": "total(recovery)", "time_ill": "total(I)", "top": "peak(I)"}
    result = simulate(model, save_at=[100], scheme="ssa", paths=100_000, keep_paths=100_000, outcomes=outcomes)
    size, removed, time_ill, top = result.outcomes.paths.values
    assert_distributed_as(size, final_size_law(20, 1, 0.1))
    assert (removed == size + 1).all()
    assert_within((removed - time_ill).mean(), 0, (removed - time_ill).std() / np.sqrt(1e5))
    assert (top[size == 0] == 1).all() and (top[size > 0] >= 2).all()  # seen at every event, though saved once


def test_ssa_is_exact_where_rates_depend_on_time():
    model = Model(
        compartments={"A": 0, "B": 50, "C": 0, "D": 0},
        inputs={"u": {"times": [0, 4, 4.001, 10], "values": [0, 2000, 0, 0], "interpolation": "step"}},
        flows={"a": "-> A: 0.6 * t", "b": "B ->: 0.1 * (1 + sin(3 * t)) * B", "c": "-> C: u", "d": "-> D: 5 * (t > 9)"},
    )
    a, b, c, d = simulate(model, save_at=[10], dt=10, scheme="ssa", paths=30_000, keep_paths=30_000).paths.values[0]
    assert_distributed_as(a, stats.poisson(30))
    assert_distributed_as(b, stats.binom(50, np.exp(-1 - 0.1 * (1 - np.cos(30)) / 3)))
    assert_distributed_as(c, stats.poisson(2))
    assert_distributed_as(d, stats.poisson(5))


EXITS = Model(
    compartments={"X": 5, "A": 0, "B": 0, "C": 0, "P": 0},
    parameters={"k": 1},
    flows={"a": "X -> A: k * X", "b": "X -> B: 2 * X", "c": "X -> C: 3 * X", "in": "-> 2 P: 4"},
)


@both_schemes
@pytest.mark.parametrize("dt", [0.1, 50])
def test_no_one_leaves_twice(scheme, dt):
    result = simulate(EXITS, dt=dt, save_at=[dt], scheme=scheme, paths=20_000, keep_paths=20_000)
    ends = result.paths.values[0]
    assert (ends[:4].sum(0) == 5).all() and ends.min() >= 0
    for rate, arrived in enumerate(ends[1:4], 1):
        assert_distributed_as(arrived, stats.binom(5, rate / 6 * -np.expm1(-6 * dt)))
    assert_distributed_as(ends[4] / 2, stats.poisson(4 * dt))


@both_schemes
def test_a_negative_rate_fails_the_path(scheme):
    with pytest.warns(JaxepiWarning, match="10 of 10 paths failed"):
        result = simulate(EXITS, t_end=1, dt=0.5, scheme=scheme, paths=10, keep_paths=1, params={"k": -1})
    assert np.isnan(result.mean[-1]).all()


@both_schemes
def test_starts_must_be_whole(scheme):
    result = simulate(EXITS, t_end=0, scheme=scheme, keep_paths=1, initial={"X": 24.999999999999996})
    assert result.mean[0, 0] == 25
    with pytest.raises(ModelError, match=r'compartment "X": it starts at 24\.5'):
        simulate(EXITS, t_end=1, scheme=scheme, initial={"X": 24.5})


def test_ssa_has_no_cap_on_events():
    result = simulate(EXITS, save_at=[5000], scheme="ssa", keep_paths=1)
    assert_within(result.mean[0, 4] / 2, 20_000, np.sqrt(20_000 / 1000))


def test_binomial_has_weak_order_one():
    model = Model(compartments={"X": 1e9}, flows={"birth": "-> X: X"})
    steps = np.array([0.04, 0.02, 0.01])
    errors = [np.e - simulate(model, dt=dt, save_at=[1], scheme="binomial").mean.item() / 1e9 for dt in steps]
    np.testing.assert_allclose(errors, np.e / 2 * steps, rtol=0.05)
