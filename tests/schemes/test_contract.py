"""What every continuous scheme must do, a user's own included. The count schemes have test_counts.py."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.schemes import BY_NAME, CountScheme, Noise, Scheme, State
from tests.support import assert_within, slope, system_of, variance_error


class Heun(Scheme):
    order, weak_order, strong_order = 2, 1, 0.5

    def step(self, system, t, x, dt, dw):
        noise = system.diffusion(t, x, dw)
        guess = x + dt * system.drift(t, x) + noise
        return x + dt / 2 * (system.drift(t, x) + system.drift(t + dt, guess)) + noise


SCHEMES = [kind() for kind in BY_NAME.values() if not issubclass(kind, CountScheme)] + [Heun()]
every_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme.label)


def run(model, scheme, **arguments):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*as printed in the papers")
        return jaxepi.simulate(model, scheme=scheme, **arguments)


@every_scheme
def test_order_without_noise(scheme):
    model = jaxepi.Model(
        compartments={"S": 0.9, "E": 0, "I": 0.1},
        flows={
            "birth": "-> S: 0.2 + 0.1 * t",
            "infection": "S + I -> E + I: 2 * (1 + 0.5 * sin(3 * t)) * S * I",
            "onset": "E -> 2 I: 0.7 * E",
            "exchange": "I -> S: 0.3 * (I - 0.05 * S)",
        },
    )

    def change(t, y):
        s, e, i, _ = y
        new, back = 2 * (1 + 0.5 * np.sin(3 * t)) * s * i, 0.3 * (i - 0.05 * s)
        return 0.2 + 0.1 * t - new + back, new - 0.7 * e, 1.4 * e - back, new

    truth = solve_ivp(change, (0, 2), [0.9, 0, 0.1, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    steps = 2.0 ** -np.arange(5, 8)
    found = [run(model, scheme, dt=dt, save_at=[2], variables=["S", "E", "I", "infection"]).mean[0] for dt in steps]
    errors = abs(np.array(found) - truth)
    assert slope(steps, errors.max(1)) == pytest.approx(scheme.order, abs=0.15)


# A and B are linear with every kind of noise. G is geometric Brownian motion, and W records its driver.
LINEAR = jaxepi.Model(
    compartments={"A": 400, "B": 300, "G": 1, "W": 100},
    parameters={"own": 0, "shared": 0, "flow": 0},
    flows={"in": "-> A: 100", "on": "A -> B: 0.8 * A", "out": "B ->: 0.5 * B", "decay": "G ->: 0.1 * G"},
    noise={
        "first": {"A": "own * A", "G": "0.8 * G", "W": 1},
        "second": {"B": "own * B"},
        "both": {"A": "shared * A", "B": "-shared * B", "on": "flow * A", "out": "flow * B"},
    },
)
KINDS = pd.DataFrame({"own": [0.3, 0, 0, 0], "shared": [0, 0.3, 0, 0.15], "flow": [0, 0, 0.1, 0.1]})
PATHS = 8192


def exact_moments(own=0, shared=0, flow=0, demographic=0):
    """The mean and covariance of (A, B) at t = 1, from the moment equations."""
    inflow, rates = np.array([100.0, 0]), np.array([[-0.8, 0], [0.8, -0.5]])
    spreads = [np.diag([own, 0]), np.diag([0, own]), np.diag([shared, -shared]) + flow * np.array([[-1, 0], [1, -1]])]

    def change(_, y):
        mean, cov = y[:2], y[2:].reshape(2, 2)
        noise = sum(g @ (cov + np.outer(mean, mean)) @ g.T for g in spreads)
        counts = np.diag([100, 0.5 * mean[1]]) + 0.8 * mean[0] * np.array([[1, -1], [-1, 1]])
        return [*(inflow + rates @ mean), *(rates @ cov + cov @ rates.T + noise + demographic**2 * counts).ravel()]

    end = solve_ivp(change, (0, 1), [400, 300, 0, 0, 0, 0], rtol=1e-10, atol=1e-10).y[:, -1]
    return end[:2], end[2:].reshape(2, 2)


@cache
def ends(scheme, dt, noise="environmental"):
    """Over (point, variable, path)."""
    sweep = KINDS if noise == "environmental" else KINDS[:1]
    result = run(LINEAR, scheme, dt=dt, save_at=[1], noise=noise, paths=PATHS, keep_paths=PATHS, sweep=sweep, seed=1)
    return result.paths.values[:, 0]


def assert_law(scheme, dt, paths, **noise):
    """The sum of A and B brings in their covariance."""
    as_printed = scheme.weak_order == 0  # which solves the equation with √dt times the noise
    mean, cov = exact_moments(**{kind: size * dt ** (as_printed / 2) for kind, size in noise.items()})
    mixes = np.array([[1, 0], [0, 1], [1, 1]])
    paths, mean, variance = mixes @ paths[:2], mixes @ mean, np.diag(mixes @ cov @ mixes.T)
    if as_printed:  # so little noise leaves the step's own error in view
        np.testing.assert_allclose(paths.mean(-1), mean, rtol=dt)
    else:
        assert_within(paths.mean(-1), mean, np.sqrt(variance / PATHS))
    assert_within(paths.var(-1), variance, variance_error(paths))


@every_scheme
@pytest.mark.parametrize("point", range(4), ids=["independent", "shared", "flow", "shared_and_flow"])
def test_the_limit_is_the_ito_equation(scheme, point):
    assert_law(scheme, 2.0**-9, ends(scheme, 2.0**-9)[point], **KINDS.iloc[point])


@every_scheme
def test_the_limit_under_demographic_noise(scheme):
    assert_law(scheme, 2.0**-10, ends(scheme, 2.0**-10, "demographic")[0], demographic=1)


@pytest.mark.parametrize("scheme", [s for s in SCHEMES if s.strong_order], ids=lambda scheme: scheme.label)
def test_strong_order_on_geometric_brownian_motion(scheme):
    steps, errors = 2.0 ** -np.arange(4, 8), []
    for dt in steps:
        g, w = ends(scheme, dt)[0, 2:]
        errors.append(np.mean(abs(g - np.exp(-0.1 - 0.8**2 / 2 + 0.8 * (w - 100)))))
    # Here noise and drift commute, which is worth an order to these two. The next test measures theirs.
    lucky = scheme.name in ("patankar", "rk4")
    assert slope(steps, errors) == pytest.approx(scheme.strong_order + lucky, abs=0.15)


def test_strong_order_where_noise_and_flows_do_not_commute():
    """Each against the other's far finer steps on the same Brownian paths."""
    model, steps = jaxepi.load("nipah").replace(params={"sigma1": 0.5, "sigma3": 0.8}), 2.0 ** -np.arange(4, 7)
    common = {"t_end": 1, "save_at": [1], "paths": 500, "keep_paths": 500, "brownian_dt": 2.0**-11}
    for name, other in (("patankar", "rk4"), ("rk4", "patankar")):
        fine = run(model, other, dt=2.0**-11, **common).paths
        errors = [float(abs(run(model, name, dt=dt, **common).paths - fine).mean()) for dt in steps]
        assert slope(steps, errors) == pytest.approx(BY_NAME[name].strong_order, abs=0.15)


def observable(y):
    return y[0] ** 2 + y[1] ** 3 + y[0] * y[1]


@cache
def generator_series():
    """The first two time derivatives of the observable's expectation, for the model below."""

    def generator(f):
        def applied(y):
            drift, spread = jnp.array([0.5 - 2 * y[0] * y[1], 2 * y[0] * y[1] - y[1]]), jnp.array([0.6, -0.4]) * y
            return jax.grad(f)(y) @ drift + spread @ jax.hessian(f)(y) @ spread / 2

        return applied

    return [float(jax.jit(f)(jnp.array([0.7, 0.4]))) for f in (generator(observable), generator(generator(observable)))]


@pytest.mark.parametrize("scheme", [s for s in SCHEMES if s.weak_order], ids=lambda scheme: scheme.label)
def test_weak_order_with_proportional_noise(scheme):
    """One step's expectation, by quadrature, against the generator's series. Its error has one order more."""
    model = jaxepi.Model(
        compartments={"S": 0.7, "I": 0.4},
        flows={"birth": "-> S: 0.5", "infection": "S -> I: 2 * S * I", "death": "I ->: I"},
        noise={"B": {"S": "0.6 * S", "I": "-0.4 * I"}},
    )

    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    normals, weights = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2), np.outer(weights, weights).ravel()
    steps = 2.0 ** -np.arange(7, 10)
    with jax.enable_x64(True):
        system, start = system_of(model, "environmental"), jnp.array([0.7, 0.4])
        first, second = generator_series()

        @jax.jit
        def expected(dt):
            def one(z):
                halves = z * jnp.sqrt(dt / 2)
                dw = Noise(halves if scheme.splits_noise else [halves.sum()])
                return observable(scheme.step(system, 0.0, State(start), dt, dw))

            return jax.vmap(one)(normals) @ weights / weights.sum()

        errors = [abs(float(expected(h) - observable(start)) - h * first - h * h / 2 * second) for h in steps]
    assert slope(steps, errors) - 1 == pytest.approx(scheme.weak_order, abs=0.15)
