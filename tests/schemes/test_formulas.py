"""Schemes against their update formulas, written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import JaxepiWarning, Model, ModelError, simulate
from jaxepi.schemes import (
    NSFD,
    EulerPrinted,
    Noise,
    NSFDPrinted,
    PrintedDenominator,
    RK4Printed,
    SaturatingDenominator,
    State,
    ThetaMilstein,
)
from tests.support import changed, system_of

H, XI = 0.3, np.array([0.7, -1.2, 0.4, 1.9])


def step(scheme, model, x, xi, noise="environmental", h=H):
    with jax.enable_x64(True):
        dw = Noise(jnp.asarray(xi) * np.sqrt(h))
        return np.array(scheme.step(system_of(model, noise), 0.0, State(jnp.asarray(x)), h, dw).values)


def sir_change(x):
    """Equations (10) to (12) of the sir paper."""
    s, i, r = x
    contact = s * i / (1 + 0.7 * i)
    new, recovered = (0.7 + 0.02 * XI[0]) * contact, (0.1 + 0.05 * XI[0]) * i
    return H * np.array([0.5 - new - 0.5 * s, new - recovered - 0.5 * i, recovered - 0.5 * r])


def test_euler_and_rk4_as_printed():
    x, model = np.array([0.5, 0.3, 0.2]), jaxepi.load("sir")
    k1 = sir_change(x)
    k2 = sir_change(x + k1 / 2)
    k3 = sir_change(x + k2 / 2)
    k4 = sir_change(x + k3)
    np.testing.assert_allclose(step(EulerPrinted(), model, x, XI[:1]), x + k1, rtol=1e-14)
    np.testing.assert_allclose(step(RK4Printed(), model, x, XI[:1]), x + (k1 + 2 * k2 + 2 * k3 + k4) / 6, rtol=1e-14)


def test_nsfd_as_printed_with_noise_on_flows():
    """Equations (14) to (16) of the sir paper."""
    s, i, r = x = 0.5, 0.3, 0.2
    force, recovery = (0.7 + 0.02 * XI[0]) * i / (1 + 0.7 * i), 0.1 + 0.05 * XI[0]
    expected = [
        (s + H * 0.5) / (1 + H * (force + 0.5)),
        (i + H * force * s) / (1 + H * (recovery + 0.5)),
        (r + H * recovery * i) / (1 + H * 0.5),
    ]
    np.testing.assert_allclose(step(NSFDPrinted(), jaxepi.load("sir"), x, XI[:1]), expected, rtol=1e-14)


def test_nsfd_as_printed_with_noise_on_compartments():
    """Equation (4.4) of the fmd paper."""
    s, v, latent, i = x = np.array([800.0, 100, 50, 50])
    gains = np.array([200 * 1000 + 0.001 * v, 0.16 * s, 200 * i * s, 0.26 * latent])
    losses = np.array([200 * i + 200.16, 200.001, 200.46, 200.251])
    expected = (x + H * gains + H * np.array([0.9, 0.8, 0.7, 0.6]) * x * XI) / (1 + H * losses)
    np.testing.assert_allclose(step(NSFDPrinted(), jaxepi.load("fmd"), x, XI), expected, rtol=1e-14)


def test_nsfd_updates_in_sequence():
    s, e, i, r = x = 0.5, 0.3, 0.2, 0.1
    s = (s + H * 0.5) / (1 + H * (4 * i + 0.5))
    e = (e + H * 4 * i * s) / (1 + H * 1.25)
    i = (i + H * 0.6 * e) / (1 + H * 1.35)
    r = (r + H * (0.15 * e + 0.09 * i)) / (1 + H * 0.5)
    np.testing.assert_allclose(step(NSFD(), jaxepi.load("nipah"), x, [], "none"), [s, e, i, r], rtol=1e-14)


def test_a_printed_scheme_warns_once_and_can_go_negative():
    with pytest.warns(JaxepiWarning, match="variance is not the SDE's") as caught:
        result = simulate(jaxepi.load("fmd"), t_end=200, dt=1, scheme="nsfd_printed")
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.negative > 990


@pytest.mark.parametrize(
    ("scheme", "span"),
    [
        (ThetaMilstein(), H),
        (ThetaMilstein(0), H),
        (ThetaMilstein(0.25, SaturatingDenominator(2)), (1 - np.exp(-2 * H)) / 2),
        (ThetaMilstein(denominator=PrintedDenominator(0.001)), 0.001 * (1 - np.exp(-H))),
    ],
)
def test_theta_milstein_on_the_linear_test_equation(scheme, span):
    model = Model(compartments={"z": 1}, flows={"f": "z ->: 3 * z"}, noise={"W": {"z": "0.5 * z"}})
    p, q, theta = -3 * span, 0.5 * np.sqrt(H), scheme.implicitness
    expected = (1 + (1 - theta) * p + q * XI[0] + q * q * (XI[0] ** 2 - 1) / 2) / (1 - theta * p)
    assert step(scheme, model, [1.0], XI[:1]) == pytest.approx(expected, rel=1e-13)


def test_a_path_fails_where_newton_finds_no_root():
    model = Model(compartments={"X": 1}, parameters={"k": 1}, flows={"f": "-> X: k * X^2"})
    with pytest.warns(JaxepiWarning, match="1 of 1 paths at k = 1 failed"):
        result = simulate(model, t_end=1, dt=1, scheme="theta_milstein", sweep={"k": [0.1, 1]})
    assert result.failed.values.tolist() == [0, 1]
    assert result.mean[0, -1] == pytest.approx((1 - np.sqrt(0.6)) / 0.2)


def test_a_scheme_that_cannot_serve_names_one_that_can():
    wide = changed(jaxepi.load("seir"), strata={"age": list(range(100))})
    with pytest.raises(ModelError, match=r'400.*scheme="patankar"'):
        simulate(wide, scheme="theta_milstein")
    with pytest.raises(ModelError, match=r'delay.*scheme="binomial"'):
        simulate(jaxepi.load("semir_delayed"), scheme="ssa")
    with pytest.raises(ModelError, match=r'\[noise\].*scheme="patankar"'):
        simulate(jaxepi.load("fmd"), scheme="binomial", noise="environmental")
    with pytest.raises(ModelError, match=r'fraction.*scheme="patankar"'):
        simulate(changed(jaxepi.load("seir"), flows={"f": "S -> 0.5 E: 1"}), scheme="ssa")
    with pytest.raises(ModelError, match="implicitness must be from 0"):
        ThetaMilstein(2)
