"""The count schemes against exact distributions."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi import JaxepiWarning, Model, ModelError, simulate
from jaxepi.engine.kernel.random import Stream, key_of
from jaxepi.schemes.counts import binomial, poisson
from jaxepi.schemes.vectorised import expm1, log1p
from tests.support import assert_within

both_schemes = pytest.mark.parametrize("scheme", ["ssa", "binomial"])


def assert_distributed_as(draws, law):
    """A chi-square test on bins of about equal probability."""
    assert (draws == np.round(draws)).all()
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 40)))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    used = expected > 1e-6
    assert observed[~used].sum() == 0
    assert stats.chisquare(observed[used], expected[used] * len(draws) / expected[used].sum()).pvalue > 1e-4


@cache
def sampler(function):
    def draw(*args):
        one = lambda path: function(Stream(jnp.asarray(key_of(3)), path, args[0] > -1), 0, *args)  # noqa: E731
        return jax.vmap(one)(jnp.arange(100_000, dtype=jnp.uint32))

    return jax.jit(draw)


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.5), (7, 0.9), (1000, 0.002), (1000, 0.14), (1000, 0.16), (60, 0.97), (200, 0.94), (5000, 0.999), (1e9, 0.3)],
)
def test_binomial_draws(n, p):
    with jax.enable_x64(True):
        draws = np.asarray(sampler(binomial)(np.float64(n), -np.log1p(-p)))
    assert_distributed_as(draws, stats.binom(int(n), p))


@pytest.mark.parametrize("mean", [0.01, 3, 159, 161, 1e7])
def test_poisson_draws(mean):
    with jax.enable_x64(True):
        assert_distributed_as(np.asarray(sampler(poisson)(np.float64(mean))), stats.poisson(mean))


def test_vectorised_functions_are_accurate():
    x = np.concatenate([10.0 ** np.linspace(-300, 2, 5000), -np.linspace(1e-9, 0.999999, 1000), [0]])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(expm1)(x), np.expm1(x), rtol=2e-15)
        np.testing.assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=2e-15)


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
