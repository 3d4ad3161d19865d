import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import Model, simulate
from jaxepi.formats import catalog
from jaxepi.schemes import NSFD, Noise, Patankar, State
from tests.support import assert_within, changed, slow, system_of

STEPS = [0.001, 0.01, 0.1, 1, 10, 100, 1000]
both_schemes = pytest.mark.parametrize("scheme", ["patankar", "nsfd"])


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "patankar") for name in catalog.names()),
        ("fmd", "nsfd"),
        *slow(*((name, "nsfd") for name in catalog.names() if name != "fmd")),
    ],
)
def test_the_catalogue_stays_finite_and_non_negative_at_any_step(name, scheme):
    model = jaxepi.load(name)
    noise = "environmental" if name == "tuberculosis" else "both" if model.noise else "demographic"
    for dt in STEPS:
        result = simulate(model, t_end=60 * dt, dt=dt, scheme=scheme, noise=noise)
        assert result.negative == result.failed == 0
        assert result.min.min() >= 0 and np.isfinite(result.max).all()


def test_patankar_keeps_the_stationary_means_of_fmd():
    equilibrium = np.array([771.96761, 0.617571, 226.89297, 0.294591])
    for dt in STEPS:
        result = simulate(jaxepi.load("fmd"), t_end=300 * dt, dt=dt, paths=2048)
        np.testing.assert_allclose(result.mean[-50:].mean("time"), equilibrium, rtol=0.02)


def random_model(rng, closed):
    """Flows of every form between five compartments, with noise on some of them."""
    names, flows = list("ABCDE"), {}
    for f in range(rng.integers(3, 9)):
        a, b, c = rng.permutation(names)[:3]
        sides = [f"{a} -> {b}", f"{a} -> {b}", f"{a} + {c} -> 2 {b}", f"2 {a} -> {b} + {c}"]
        sides += [] if closed else [f"{a} ->", f"-> {b}", f"{a} -> 3 {b}", f"{a} + {c} -> {b}"]
        rates = [a, f"{a} * {c} / N", "1", f"min({a}, 2)", f"({a} - {b})", f"{a} * sin(t)", f"sqrt({c})"]
        flows[f"f{f}"] = f"{rng.choice(sides)}: {10 ** rng.uniform(-2, 2)} * {rng.choice(rates)}"
    noise = {"shared": {"f0": "0.5 * f0", "f1": "2"}, "own": {"f2": "A"} if closed else {"A": "A", "B": "3"}}
    return Model(compartments=dict.fromkeys(names, 1), derived={"N": "A + B + C + D + E"}, flows=flows, noise=noise)


@pytest.mark.parametrize("seed", [*range(6), *slow(*range(6, 16))])
@pytest.mark.parametrize("scheme", [Patankar(), NSFD()], ids=["patankar", "nsfd"])
def test_random_flow_graphs(scheme, seed):
    """From states that include empty compartments, at steps from 0.001 to 1000."""
    rng, closed, lanes = np.random.default_rng(seed), seed % 2 == 0, 512
    x = 10 ** rng.uniform(-6, 6, (5, lanes)) * (rng.random((5, lanes)) > 0.3)
    dt = 10 ** rng.uniform(-3, 3, lanes)
    with jax.enable_x64(True), jax.disable_jit():
        system = system_of(random_model(rng, closed), "both")
        processes = system.equations.environmental + system.equations.demographic
        dw = np.sqrt(dt) * rng.standard_normal((processes * (1 + scheme.splits_noise), lanes))
        step = jax.vmap(lambda x, dt, dw: scheme.step(system, dt, x, dt, dw))
        y = np.array(step(State(map(jnp.asarray, x)), dt, Noise(map(jnp.asarray, dw))).values)
    assert np.isfinite(y).all() and (y >= 0).all()
    if closed and scheme.name == "patankar":
        np.testing.assert_allclose(y.sum(0), x.sum(0), rtol=1e-13)


@both_schemes
def test_equilibria_are_kept_at_any_step(scheme):
    flows = {"in": "-> A: 6", "pair": "A + B -> C: A * B", "split": "C -> 3 B: 2 * C", "fixed": "B ->: 12"}
    model = Model(compartments={"A": 2, "B": 3, "C": 3}, flows=flows)
    for dt in STEPS:
        np.testing.assert_allclose(simulate(model, t_end=dt, dt=dt, scheme=scheme).mean[-1], [2, 3, 3], rtol=1e-12)


def test_a_closed_population_keeps_its_size_under_noise_on_flows():
    model = changed(jaxepi.load("seir"), flows={"waning": "R -> S: 50 * R"}, noise={"B": {"infection": "infection"}})
    for dt in STEPS:
        size = simulate(model, t_end=100 * dt, dt=dt, noise="both", variables=["N"])
        np.testing.assert_allclose([size.min, size.max], 1e6, rtol=1e-13)


def test_demographic_noise_near_zero_keeps_the_mean_and_loses_some_variance():
    model = Model(compartments={"X": 1}, flows={"in": "-> X: 1", "out": "X ->: X"})
    for dt, variance in {0.1: 0.82, 0.01: 0.91}.items():  # as the manual states; the count process has 1
        end = simulate(model, dt=dt, save_at=[8], noise="demographic", paths=40_000)
        assert end.negative == end.failed == 0
        assert_within(end.mean, 1, end.sem)
        assert end.var.item() == pytest.approx(variance, abs=0.04)


def test_noise_into_an_empty_compartment_is_not_lost_in_the_first_step():
    model = Model(compartments={"A": 1e6, "B": 0}, flows={"f": "A -> B: 0.1 * A"})
    end = simulate(model, dt=0.5, save_at=[1], noise="demographic", paths=40_000)
    variance = 1e6 * np.exp(-0.1) * -np.expm1(-0.1)
    assert_within(end.var, variance, variance * np.sqrt(2 / 40_000))


@pytest.mark.parametrize("scheme", ["patankar", "nsfd", "ssa", "binomial"])
def test_a_fixed_number_of_doses_a_day_stops_with_the_people_or_the_stock(scheme):
    model = Model(
        compartments={"V": 0, "S": 1000, "A": 1000, "stock": 300, "B": 0},
        flows={"plain": "S -> V: 100", "stocked": "A + stock -> B: 100"},
    )
    result = simulate(model, t_end=20, dt=0.05, scheme=scheme, paths=100 if scheme in ("ssa", "binomial") else 1)
    assert result.negative == 0
    np.testing.assert_allclose(result.mean[-1, :2], [1000, 0], atol=1e-6)
    np.testing.assert_allclose(result.mean[-1, 2:], [700, 0, 300], atol=15)
    assert result.mean.sel(time=2, variable="V") == pytest.approx(200, rel=0.03)


@pytest.mark.parametrize("scheme", ["patankar", "nsfd", "euler"])
def test_a_negative_rate_runs_its_flow_backwards(scheme):
    model = Model(compartments={"A": 1, "B": 3}, flows={"f": "A -> B: A - B"})
    end = simulate(model, dt=0.001, save_at=[1], scheme=scheme, variables=["A", "B", "f"]).mean[0]
    gap = np.exp(-2)
    np.testing.assert_allclose(end, [2 - gap, 2 + gap, gap - 1], atol=2e-3)


@both_schemes
@pytest.mark.parametrize("flow", ["X ->: sqrt(1 - t) - 0.5", "-> X: log(1 - t)"])
def test_a_rate_that_is_not_a_number_fails_the_path(scheme, flow):
    with pytest.warns(jaxepi.JaxepiWarning, match="1 of 1 paths failed"):
        simulate(Model(compartments={"X": 5}, flows={"f": flow}), t_end=2, dt=0.3, scheme=scheme)


def test_a_rounding_error_in_an_empty_compartment_changes_no_path():
    run = {"t_end": 0.1, "dt": 0.1, "keep_paths": 1000}
    empty, nearly = (simulate(jaxepi.load("sir"), initial={"R": start}, **run).paths for start in (0, 2e-19))
    np.testing.assert_allclose(nearly, empty, atol=1e-15)
