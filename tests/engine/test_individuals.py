"""Events and rates on whole individuals keep every mean, and every total that they conserve."""

import numpy as np
import pytest
from scipy import stats

from jaxepi import JaxepiWarning, Model, ModelError, simulate
from tests.support import assert_distributed_as, assert_within, both_back_ends, slow

PATHS = 20_000


def ends(model, **run):
    run = {"scheme": "ssa", "paths": PATHS, "keep_paths": PATHS, "save_at": [10], "dt": 10} | run
    return simulate(model, **run).paths.values[0]


def assert_means(paths, expected):
    assert (paths == np.round(paths)).all() and paths.min() >= 0
    assert_within(paths.mean(-1), expected, paths.std(-1) / PATHS**0.5 + 1e-9, 4.5)


@both_back_ends
def test_ten_small_campaigns(backend):
    event = {"at": list(range(1, 11)), "set": {"S": "0.9 * S", "V": "V + 0.1 * S"}}
    paths = ends(Model(compartments={"S": 4, "V": 0}, events=[event]), backend=backend)
    assert (paths.sum(0) == 4).all()
    assert_means(paths, [4 * 0.9**10, 4 - 4 * 0.9**10])


@pytest.mark.parametrize("seed", [*range(6), *slow(*range(6, 30))])
def test_random_events_keep_their_totals_and_their_means(seed):
    random = np.random.default_rng(seed)
    names, strata = list("ABCDEFG"), [0, 3][seed % 2]
    groups = np.split(random.permutation(names), sorted(random.choice([2, 4, 5], random.integers(3), replace=False)))
    changes = dict.fromkeys(names, "")
    for group in groups:
        for source, target, share in (
            (a, b, f"{random.random() / len(group):.3f}")
            for a in group
            for b in group
            if a != b and random.random() < 0.6
        ):
            changes[source] += f" - {share} * {source}"
            changes[target] += f" + {share} * {source}"
    model = Model(
        strata={"age": [0, 1, 2]} if strata else None,
        compartments={name: random.integers(0, 5, strata or None).tolist() for name in names},
        events=[{"at": 0, "every": 5, "set": {name: name + change for name, change in changes.items()}}],
    )
    paths, start = ends(model, scheme=["ssa", "binomial"][seed // 2 % 2]), np.array(list(model.compartments.values()))
    assert_means(paths, simulate(model, save_at=[10], dt=10).mean.values[0])
    for members in ([names.index(name) for name in group] for group in groups):
        assert (paths[members].sum(0) == start[members].sum(0)[..., None]).all()


def test_ageing_keeps_each_total_over_the_strata_and_strata_round_independently():
    model = Model(
        strata={"age": [0, 1, 2]},
        compartments={"S": [3, 1, 0], "R": [1, 2, 1], "A": 1, "B": 0},
        parameters={"M": [[0.7, 0, 0], [0.3, 0.9, 0], [0, 0.1, 1]]},
        events=[{"at": 1, "set": {"S": "M @ S", "A": "A / 2", "R": "M @ R", "B": "A / 2"}}],
    )
    paths = ends(model)
    assert_means(paths, simulate(model, save_at=[10], dt=10).mean.values[0])
    assert (paths[:2].sum(1) == 4).all() and (paths[2] + paths[3] == 1).all()
    assert_distributed_as(paths[2].sum(0), stats.binom(3, 0.5))


def test_two_totals_that_share_a_compartment():
    event = {"at": 1, "set": {"C": "C + 0.3 * A", "A": "0.7 * A", "B": "B - 0.3 * A"}}
    a, b, c = ends(Model(compartments={"A": 5, "B": 7, "C": 0}, events=[event]))
    assert (a + c == 5).all() and (b + c == 7).all() and set(c) == {1, 2}


def test_a_total_that_counts_pairs_twice():
    event = {"at": 1, "set": {"A": "0.7 * A", "P": "P + 0.15 * A"}}
    paths = ends(Model(compartments={"A": 11, "P": 0}, events=[event]))
    assert (paths[0] + 2 * paths[1] == 11).all()
    assert_means(paths, [7.7, 1.65])


MOVES = Model(
    compartments={"S": 40, "V": 0, "W": 5},
    parameters={"p": 0.1},
    events=[{"at": 1, "move": {"S -> V": "p", "S -> W": 0.6, "W ->": 0.5}}],
)


@both_back_ends
def test_a_move_draws_each_individual_once(backend):
    s, v, w = ends(MOVES, backend=backend)
    for found, law in ((s, (40, 0.3)), (v, (40, 0.1)), (w - (40 - s - v), (5, 0.5))):
        assert_distributed_as(found, stats.binom(*law))
    np.testing.assert_allclose(simulate(MOVES, save_at=[1], backend=backend).mean[0], [12, 4, 26.5])


def test_a_move_of_everyone_leaves_no_one():
    everyone = MOVES.replace(params={"p": 0.4}, initial={"S": 37})
    assert 0 <= simulate(everyone, save_at=[1]).mean[0, 0] < 1e-13
    assert (ends(everyone)[0] == 0).all()


def test_a_move_on_a_condition_and_by_stratum():
    model = Model(
        strata={"age": [0, 1]},
        compartments={"S": 30, "V": 0, "I": 0},
        parameters={"uptake": [0.2, 0.9]},
        flows={"arrival": "-> I: 2"},
        events=[{"when": "sum(I) > 3", "move": {"S -> V": "uptake"}}],
    )
    for found, share in zip(ends(model)[1], (0.2, 0.9)):
        assert_distributed_as(found, stats.binom(30, share))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"move": {"S -> V": 10}}, 'a share of 10 from "S". All of it is 1'),
        ({"move": {"S -> V": 0.6, "S ->": 0.6}}, "a share of 1.2"),
        ({"move": {"S -> V": -0.1}}, "cannot be negative"),
        ({"move": {"-> V": 0.1}}, "a share of one compartment"),
        ({"move": {"S": 0.1}}, "not an arrow"),
        ({"move": {"S -> X": 0.1}}, 'unknown compartment "X"'),
        ({"move": {"S -> V": 0.1}, "set": {"V": 0}}, 'set changes "V" too'),
    ],
)
def test_bad_moves(event, message):
    with pytest.raises(ModelError, match=message):
        Model(compartments={"S": 1, "V": 0}, events=[{"at": 1, **event}])


def test_a_share_that_grows_beyond_one_fails_the_path():
    with pytest.warns(JaxepiWarning, match="failed"):
        simulate(Model(compartments={"S": 1, "V": 0}, events=[{"at": 2, "move": {"S -> V": "t"}}]), t_end=3)


@both_back_ends
@pytest.mark.parametrize("scheme", ["ssa", "binomial"])
def test_a_rate_that_is_negative_only_by_rounding_is_zero(scheme, backend):
    flows = {
        "a": "E -> A: 0.2*p*E",
        "b": "E ->: 0.2*q*E",
        "c": "E ->: 0.2*(1-p-q)*E",
        "d": "E ->: 0.3*E - 0.1*E - 0.2*E",
    }
    model = Model(compartments={"E": 100, "A": 0}, parameters={"p": 0.9, "q": 0.1}, flows=flows)
    assert_distributed_as(ends(model, scheme=scheme, backend=backend)[1], stats.binom(100, 0.9 * -np.expm1(-2)))
    with pytest.warns(JaxepiWarning, match="20,000 of 20,000 paths failed"):
        ends(model, scheme=scheme, backend=backend, params={"q": 0.1 + 1e-12})


def two_way(rate):
    return Model(compartments={"A": 100, "B": 0}, parameters={"k": 1}, flows={"swap": f"A <-> B: {rate}"})


@pytest.mark.parametrize("rate", ["k * A - B", "2 * (A - B / k) / 2", "-B + A", "100 * (A - B) / (A + B)"])
def test_a_flow_that_runs_both_ways_has_the_noise_of_both(rate):
    paths = ends(two_way(rate), variables=["A", "swap"])
    assert_distributed_as(paths[0], stats.binom(100, 0.5))
    assert (paths.sum(0) == 100).all()


def test_a_two_way_rate_that_cannot_be_split_is_refused_only_where_that_matters():
    model = two_way("tanh(A - B)")
    assert simulate(model, save_at=[100]).mean[0, 0] == pytest.approx(50)
    with pytest.raises(ModelError, match='"swap" is reversible, and its rate cannot be split'):
        simulate(model, t_end=1, noise="demographic")
