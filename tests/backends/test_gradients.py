"""Native gradients and filters equal XLA's to rounding, on random models."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxepi
from jaxepi import Model, ModelError
from jaxepi.dynamics.special import gammaln, log_ndtr
from jaxepi.engine import ensemble
from jaxepi.engine.backends.native.function import NativeCall
from jaxepi.engine.kernel.particles import resample
from jaxepi.errors import quietly
from jaxepi.inference import streams
from jaxepi.inference.optimisers.if2 import If2
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.problem import InferenceProblem
from tests.backends.test_equal import random_run
from tests.support import changed, slow

STREAM, RUN = streams.LIKELIHOOD, {"scheme": "euler", "dt": 1}
SCHEMES = ["rk4", "patankar", "euler", "nsfd", "patankar"]
OBSERVATIONS = [
    "negative_binomial(5 + abs({x}), 3 / c)",
    "poisson(1 + abs(total(f0, 0.5)))",
    "normal({x}, 20 * k)",
    "rounded_normal({x} + total(f1), 30)",
    "student_t(4 * k, {x}, 9)",
    "binomial(2000, 0.001 + abs({x}) / (3000 + abs({x})))",
    "gamma(2 + k, 2 / (1 + abs({x})))",
]


def random_problem(seed, **run):
    """A random model with events, inputs, delays and strata, and random data with blanks."""
    model, _ = random_run(seed)
    random, ages = np.random.default_rng([seed, 1]), model.strata.get("age", [])
    texts = random.choice(OBSERVATIONS, 2, replace=False)
    priors = {"k": "lognormal(-0.2, 0.2)", "c": "beta(6, 14)", "lag": "uniform(0.2, 0.6)", "when": "normal(0.6, 0.1)"}
    priors |= {f"A[age={ages[1]}]" if ages else "A": "gamma(50, 1)"}
    model = changed(model, observations={"y": texts[0].format(x="A"), "z": texts[1].format(x="sum(B)")})
    rows = pd.MultiIndex.from_product([[0.5, 0.9, 1, 1.5], ages or [0]], names=["t", "age"]).to_frame(index=False)
    tables = {}
    for name, observable in model.declared.observables.items():
        own = rows if observable.over else rows[["t"]].drop_duplicates()
        tables[name] = own.assign(
            **{name: np.where(np.arange(len(own)) == 1, np.nan, random.integers(1, 60, len(own)))}
        )
    with quietly():
        run = {"dt": 0.13, **run}
        problem = InferenceProblem.from_arguments(
            model.with_tables(priors=priors), tables, random.choice([0, 1e-30]), run
        )
    read = Posterior.from_problem(problem, 1).problem.runner.varies
    priors = {name: prior for name, prior in priors.items() if read(name)}
    return InferenceProblem(model.with_tables(priors=priors, run=run), problem.data, problem.floor)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, *slow(4, 5, *range(7, 30))])
def test_gradients_of_random_models(seed):
    found = {}
    for backend in ("native", "xla"):
        problem = random_problem(seed, scheme=SCHEMES[seed % len(SCHEMES)], noise="none", backend=backend)
        posterior = Posterior.from_problem(problem, 1)
        points = np.random.default_rng(seed).normal(0, 0.2, (3, len(posterior.priors)))
        assert posterior.gradient(True).backend == backend
        found[backend] = posterior.gradient(True).at(points)
    (values, gradients), (expected, expected_gradients) = found.values()
    assert np.isfinite(expected).all() and np.isfinite(expected_gradients).all()
    np.testing.assert_allclose(values, expected, rtol=1e-11)
    np.testing.assert_allclose(gradients, expected_gradients, rtol=1e-8, atol=1e-10 * abs(expected_gradients).max())
    np.testing.assert_allclose(
        values, posterior.filter(points, STREAM).logliks + posterior.priors.log_density(points), 1e-10
    )


@pytest.mark.parametrize("ages", [3, *slow(30)])
def test_more_parameters_than_lanes_against_a_closed_form(ages, processor):
    if processor == "arm":
        pytest.skip("the emulator runs only the loop of simulate")
    rates = [f"r{k}" for k in range(6)]
    model = Model(
        strata={"age": [f"a{k}" for k in range(ages)]},
        compartments={"X": 0},
        parameters=dict.fromkeys(rates, 1),
        flows={"arrival": "-> X: " + " + ".join(f"{k + 1} * {name}" for k, name in enumerate(rates))},
        observations={"y": "poisson(total(arrival))"},
        priors={f"{name}[a{k}]": "lognormal(0, 1)" for name in rates for k in range(ages)},
    )
    counts, point = 15 + np.arange(ages), np.random.default_rng(0).normal(0, 0.3, (6, ages))
    data = pd.DataFrame({"t": 1, "age": model.strata["age"], "y": counts})
    posterior = Posterior.from_problem(InferenceProblem.from_arguments(model, data, 0, RUN | {"backend": "native"}), 1)
    terms = np.arange(1, 7)[:, None] * np.exp(point)
    _, (gradient,) = posterior.gradient(False).at(point.reshape(1, -1))
    np.testing.assert_allclose(gradient, ((counts / terms.sum(0) - 1) * terms).ravel(), rtol=1e-11)


def test_the_implicit_scheme_is_differentiated_by_xla():
    problem = random_problem(4, scheme="theta_milstein", noise="none")
    assert Posterior.from_problem(problem, 1).gradient(True).backend == "xla"


def test_what_the_translator_lacks_goes_to_xla():
    model = Model(
        compartments={"X": 0},
        parameters={"rate": 3},
        flows={"arrival": "-> X: rate"},
        observations={"y": "gamma(4, 4 / X, upper=20)"},
        priors={"rate": "lognormal(1, 1)"},
    )
    data = pd.DataFrame({"t": [1, 2], "y": [3, 7]})
    assert (
        Posterior.from_problem(InferenceProblem.from_arguments(model, data, 0, RUN), 1).gradient(False).backend == "xla"
    )
    with pytest.raises(ModelError, match=r'"native" cannot serve this run, as it has no rule for JAX\'s "igamma"'):
        jaxepi.fit(model, data, backend="native", **RUN)


@pytest.mark.parametrize("seed", [0, 2, *slow(1, 3, 6, 7, 10, 11)])
def test_elasticities_of_random_models(seed):
    model, _ = random_run(seed)
    model = Model(
        **model.to_dict() | {"events": [event for event in model.to_dict().get("events", []) if "at" in event]}
    )
    run = {"scheme": "euler", "noise": "environmental", "t_end": 1.5, "dt": 0.1, "paths": 130, "save_at": [0.5, 1.5]}
    with quietly():
        native, xla = (jaxepi.elasticities(model, "A", ["c"], backend=backend, **run) for backend in ("native", "xla"))
    np.testing.assert_allclose(native, xla, rtol=1e-5)  # XLA fuses the single-precision normals in another way


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("seed", [0, 2, *slow(1, 3, 6, 7, 10, 11)])
def test_filters_and_a_pass_of_if2_on_random_models(seed, accelerator, monkeypatch):
    def found(backend):
        posterior = Posterior.from_problem(
            random_problem(seed, scheme="euler", noise="environmental", backend=backend), 37
        )
        points = np.random.default_rng(seed).normal(0, 0.2, (3, len(posterior.priors)))
        results, optimiser = posterior.filter(points, STREAM), If2(posterior, 10)
        state = optimiser.step(range(3), optimiser.init(points, np.eye(*points.shape, dtype=bool)), range(5, 6))
        assert (state.swarms[0, :, 0] == points[0, 0]).all() and (state.swarms[1, :, 0] != points[1, 0]).all()
        return results.logliks, results.ess, state.swarms

    native = found("native")
    if accelerator:
        plan_of = ensemble.Plan.from_settings
        monkeypatch.setattr(
            ensemble.Plan, "from_settings", lambda run, **own: plan_of(run, **own | {"accelerator": True})
        )
    for ours, theirs in zip(native, found("xla")):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("particles", [2, 7, 24, 25, 1000])
def test_resampling_against_numpy(particles):
    random = np.random.default_rng(particles)
    for spread in (0, 1, 30):
        log_weights = np.where(random.random(particles) < 0.8, random.normal(-900, spread, particles), -np.inf)
        log_weights[0], offset = -900, np.float64(random.random())
        ancestors, loglik, ess = NativeCall(resample, log_weights, offset, np.int32(5)).run()
        weights = special.softmax(log_weights)
        expected = np.searchsorted(weights.cumsum(), (np.arange(particles) + 1 - offset) / particles)
        np.testing.assert_array_equal(ancestors, 5 + expected)
        np.testing.assert_allclose(
            [loglik, ess], [special.logsumexp(log_weights, b=1 / particles), 1 / (weights @ weights)]
        )
    ancestors, loglik, ess = NativeCall(resample, np.full(particles, -np.inf), offset, np.int32(0)).run()
    assert ancestors.tolist() == list(range(particles)) and loglik == -np.inf and ess == 0


def special_functions(x):
    return [jax.jvp(own, (y,), (jax.numpy.ones_like(y),)) for own, y in ((gammaln, x), (log_ndtr, x), (log_ndtr, -x))]


def test_the_special_functions_and_their_slopes_against_scipy():
    x = np.concatenate([np.geomspace(1e-30, 1e30, 500), np.linspace(0.01, 40, 2000)])
    (log_gamma, digamma), (upper, upper_slope), (lower, lower_slope) = NativeCall(special_functions, x).run()
    pairs = [
        (log_gamma, special.gammaln(x)),
        (digamma, special.digamma(x)),
        (upper, special.log_ndtr(x)),
        (lower, special.log_ndtr(-x)),
        (upper_slope, stats.norm.pdf(x) / special.ndtr(x)),
        (lower_slope, np.sqrt(2 / np.pi) / special.erfcx(x / np.sqrt(2))),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=2e-14)
