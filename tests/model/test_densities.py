"""Each log density and its gradient against its textbook formula in mpmath, at ordinary and at extreme arguments."""

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi
from jaxepi import Model, ModelError
from jaxepi.inference.posterior.libraries import JAX, NUMPY
from jaxepi.model.distributions import FAMILIES, numbers_of

CASES = 120
lg = mp.loggamma


def log_beta(a, b):
    return lg(a) + lg(b) - lg(a + b)


def log_choose(n, k):
    return lg(n + 1) - lg(k + 1) - lg(n - k + 1)


def normal(y, mean, sd):
    return -(((y - mean) / sd) ** 2) / 2 - mp.log(sd * mp.sqrt(2 * mp.pi))


def rounded_normal(y, mean, sd):
    if y == 0:
        return mp.log(mp.ncdf((0.5 - mean) / sd))
    return mp.log(mp.ncdf((0.5 - abs(y - mean)) / sd) - mp.ncdf((-0.5 - abs(y - mean)) / sd))


TEXTBOOK = {
    "normal": normal,
    "lognormal": lambda y, mean, sd: normal(mp.log(y), mean, sd) - mp.log(y),
    "uniform": lambda y, low, high: -mp.log(high - low),
    "loguniform": lambda y, low, high: -mp.log(y * mp.log(high / low)),
    "half_normal": lambda y, sd: normal(y, 0, sd) + mp.log(2),
    "exponential": lambda y, rate: mp.log(rate) - rate * y,
    "gamma": lambda y, a, rate: a * mp.log(rate) + (a - 1) * mp.log(y) - rate * y - lg(a),
    "beta": lambda y, a, b: (a - 1) * mp.log(y) + (b - 1) * mp.log(1 - y) - log_beta(a, b),
    "student_t": lambda y, df, mean, sd: (
        -(df + 1) / 2 * mp.log(1 + ((y - mean) / sd) ** 2 / df) - log_beta(df / 2, 0.5) - mp.log(sd * mp.sqrt(df))
    ),
    "poisson": lambda y, mean: y * mp.log(mean) - mean - lg(y + 1),
    "binomial": lambda y, n, p: log_choose(n, y) + y * mp.log(p) + (n - y) * mp.log(1 - p),
    "negative_binomial": lambda y, mean, k: (
        lg(y + k) - lg(k) - lg(y + 1) + y * mp.log(mean / (k + mean)) + k * mp.log(k / (k + mean))
    ),
    "beta_binomial": lambda y, n, p, s: (
        log_choose(n, y) + log_beta(y + p * s, n - y + (1 - p) * s) - log_beta(p * s, (1 - p) * s)
    ),
    "rounded_normal": rounded_normal,
}


def random_case(name, rng):
    """Return a value and arguments. Half are of ordinary size, and half of the values lie near the mean."""
    shrink = rng.choice([0.15, 1])

    def size(low, high):
        return 10 ** (shrink * rng.uniform(low, high))

    def around(mean, sd):
        return rng.choice([mean + sd * rng.normal(), mean * size(-3, 3)])

    def count(mean, variance):
        return max(np.round(rng.choice([around(mean, np.sqrt(variance)), rng.integers(20)], p=[0.8, 0.2])), 0)

    p = rng.choice([size(-14, 0) / 2, 1 - size(-8, 0) / 2])
    a, b, mean, n, sd, k = size(-8, 14), size(-8, 14), size(-12, 14), np.ceil(size(0, 14)), size(-8, 18), size(-12, 40)
    share = a / (a + b)
    return {
        "normal": (around(mean, sd), mean, sd),
        "lognormal": (mean, 10 * rng.normal(), size(-3, 3)),
        "uniform": (a + a * p, a, 2 * a + b),
        "loguniform": (a + a * p, a, 2 * a + b),
        "half_normal": (mean, sd),
        "exponential": (mean, sd),
        "gamma": (abs(around(a / b, np.sqrt(a) / b)), a, b),
        "beta": (np.clip(abs(around(share, np.sqrt(share * (1 - share) / (a + b + 1)))), 1e-30, 1 - 1e-12), a, b),
        "student_t": (around(mean, sd), k, mean, sd),
        "poisson": (count(mean, mean), mean),
        "binomial": (min(count(n * p, n * p * (1 - p)), n), n, p),
        "negative_binomial": (count(mean, mean + mean**2 / k), mean, k),
        "beta_binomial": (min(count(n * p, n * p * (1 - p) * (k + n) / (k + 1)), n), n, p, k),
        "rounded_normal": (count(mean, sd**2), mean, sd),
    }[name]


def slopes_by_logarithm(function, case, positions):
    def moved(position, factor):
        return function(*(mp.mpf(x) * (factor if k == position else 1) for k, x in enumerate(case)))

    step = mp.mpf(10) ** -50
    return [float((moved(k, 1 + step) - moved(k, 1)) / step) for k in positions]


@pytest.mark.parametrize("name", FAMILIES)
def test_a_density_and_its_gradient_hold_their_digits(name):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    cases = np.array([random_case(name, rng) for _ in range(CASES)])
    positions = range(int(family.is_count), cases.shape[1])  # a prior is differentiated by its value too
    with mp.workdps(160):
        exact = np.array([float(TEXTBOOK[name](*map(mp.mpf, case))) for case in cases])
        slopes = np.array([slopes_by_logarithm(TEXTBOOK[name], case, positions) for case in cases])
    with jax.enable_x64(True):
        in_jax = jax.jit(jax.vmap(jax.value_and_grad(lambda case: family.log_density(JAX, *case))))(cases)
    in_jax, gradients = map(np.asarray, in_jax)

    # The last bit of an argument already moves the answer by its slope times 2e-16.
    sensitivity = abs(slopes).sum(1)
    allowed = 1e-11 * (1 + abs(exact)) + 1e-14 * sensitivity
    for found in (family.log_density(NUMPY, *cases.T), in_jax):
        assert (abs(found - exact) <= allowed).all(), cases[~(abs(found - exact) <= allowed)]
    with mp.workdps(160):  # and it moves a slope by the curvature
        nudged = [cases * np.where(np.arange(cases.shape[1]) == k, 1 + 1e-14, 1) for k in positions if k > 0]
        moves = [[slopes_by_logarithm(TEXTBOOK[name], case, positions) for case in own] for own in nudged]
    allowed = 1e-7 * (1 + sensitivity) + abs(np.array(moves) - slopes).sum((0, 2))
    is_right = (abs((gradients * cases)[:, positions] - slopes) <= allowed[:, None]).all(1)
    assert is_right.all(), cases[~is_right]


@pytest.mark.parametrize(
    ("name", "case", "limit"),
    [
        *[
            ("beta_binomial", (39, 100, 0.546, s), stats.binom.logpmf(39, 100, 0.546))
            for s in (1e14, 6e16, 1e20, np.inf)
        ],
        *[("negative_binomial", (7, 4, size), stats.poisson.logpmf(7, 4)) for size in (1e17, 1e300, np.inf)],
        *[("student_t", (2, df, 1, 3), stats.norm.logpdf(2, 1, 3)) for df in (1e17, 1e300, np.inf)],
        ("binomial", (3, 1e20, 2e-20), stats.poisson.logpmf(3, 2)),
        ("beta_binomial", (5, 5, 0.3, 1e-200), np.log(0.3)),
        ("negative_binomial", (0, 5, 1e-200), 0),
        ("rounded_normal", (5, 5, 1e30), stats.norm.logpdf(0, 0, 1e30)),
        ("student_t", (1e200, 1, 0, 1), -400 * np.log(10) - np.log(np.pi)),
        *[
            (name, (0, 0, *rest), 0)
            for name, rest in [("poisson", ()), ("negative_binomial", (3,)), ("binomial", (0.3,))]
        ],
        *[("binomial", case, 0) for case in [(0, 50, 0), (50, 50, 1)]],
        *[("beta_binomial", case, 0) for case in [(0, 50, 0, 3), (50, 50, 1, 3), (0, 0, 0.5, 3)]],
        ("gamma", (0, 1, 2), np.log(2)),
        ("beta", (1, 3, 1), np.log(3)),
    ],
)
def test_a_density_reaches_its_limit_with_a_finite_gradient(name, case, limit):
    case = np.array(case, float)
    with jax.enable_x64(True):
        value, gradient = jax.value_and_grad(lambda rest: FAMILIES[name].log_density(JAX, case[0], *rest))(case[1:])
    assert [float(FAMILIES[name].log_density(NUMPY, *case)), float(value)] == pytest.approx([limit] * 2, abs=1e-10)
    assert np.isfinite(gradient).all()


# lower and upper

WHOLE = {
    "normal(0.4, 0.5": stats.norm(0.4, 0.5),
    "normal(-9, 0.5": stats.norm(-9, 0.5),
    "lognormal(-1, 2": stats.lognorm(2, scale=np.exp(-1)),
    "uniform(0.1, 0.8": stats.uniform(0.1, 0.7),
    "loguniform(0.01, 0.6": stats.loguniform(0.01, 0.6),
    "half_normal(0.3": stats.halfnorm(scale=0.3),
    "exponential(3": stats.expon(scale=1 / 3),
    "gamma(2, 5": stats.gamma(2, scale=0.2),
    "beta(2, 3": stats.beta(2, 3),
    "student_t(3, 0.2, 0.5": stats.t(3, 0.2, 0.5),
}
BOUNDS = {
    "lower=0.2": (0.2, np.inf),
    "upper = 0.7": (-np.inf, 0.7),
    "upper=0.7, lower=0.2": (0.2, 0.7),
    "lower=-1, upper=2": (-1, 2),
}


@pytest.mark.parametrize("call", WHOLE)
def test_a_truncated_density_and_its_gradient(call):
    whole = WHOLE[call]
    for bounds, (lower, upper) in BOUNDS.items():
        family, arguments = numbers_of(f"{call}, {bounds})")
        exact = whole.logpdf(0.3) - np.log(whole.sf(lower) - whole.sf(upper))
        assert family.log_density(NUMPY, 0.3, *arguments) == pytest.approx(exact)
        assert family.log_density(NUMPY, lower - 0.1 if upper == np.inf else upper + 0.1, *arguments) == -np.inf
        with jax.enable_x64(True):
            gradient = jax.grad(lambda own, family=family: family.log_density(JAX, 0.3, *own))(np.array(arguments))
        steps = 1e-6 * np.eye(len(arguments))
        ends = [family.log_density(NUMPY, 0.3, *(arguments + sign * steps).T) for sign in (1, -1)]
        np.testing.assert_allclose(gradient, (ends[0] - ends[1]) / 2e-6, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("call", WHOLE)
def test_truncated_draws_and_observations_have_their_distribution(call):
    whole, text = WHOLE[call], f"{call}, lower=0.2, upper=0.7)"
    model = Model(compartments={"X": "k"}, parameters={"k": 1}, flows={"f": "X ->: 0"}, observations={"y": text})
    result = jaxepi.simulate(model, 1, 1, draws={"k": text}, variables=["X", "y"], paths=2000, keep_paths=2000)
    for name in ("X", "y"):
        values = result.paths.sel(variable=name, time=1).values
        shares = (whole.sf(0.2) - whole.sf(values)) / (whole.sf(0.2) - whole.sf(0.7))
        assert stats.kstest(shares, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("poisson(3, lower=1)", "continuous"),
        ("normal(0, 1, low=1)", "only lower and upper"),
        ("normal(0, 1, lower=1, lower=2)", "once"),
        ("normal(0, 1, lower=2, upper=1)", "within its bounds"),
        ("beta(2, 2, lower=1)", "within its bounds"),
    ],
)
def test_wrong_bounds_are_refused(text, message):
    with pytest.raises(ModelError, match=message):
        jaxepi.simulate(jaxepi.load("seir"), draws={"beta": text})


def test_a_label_with_a_bracket_and_a_comma_in_an_observation():
    model = Model(
        compartments={"X": [3, 4]},
        strata={"age": ["[0,5)", "[5,10)"]},
        flows={"f": "X ->: 0"},
        observations={"y": "normal(sum(where(age == '[0,5)', X, 0)), 2)"},
    )
    assert jaxepi.loglik(model, pd.DataFrame({"t": [1], "y": 5})) == pytest.approx(stats.norm.logpdf(5, 3, 2))
