import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi
from jaxepi import JaxepiWarning, mean_square_radius, mean_square_stability, spectral_radius
from jaxepi.analysis.quadrature import sparse_rule
from jaxepi.schemes import ThetaMilstein
from tests.analysis.models import LAGGED, SIS, TWO_STRAINS

P, Q = np.array([-30, -2, -0.5, 0, 0.4]), np.array([0, 0.5, 2])


@pytest.mark.parametrize("implicitness", [1.0, 0.5, 0.0])
def test_theta_milstein_has_the_corrected_function(implicitness):
    region = mean_square_stability(ThetaMilstein(implicitness), P, Q)
    p, q = region.p, region.q
    expected = ((1 + (1 - implicitness) * p) ** 2 + q**2 + q**4 / 2) / (1 - implicitness * p) ** 2
    assert_allclose(region.factor, expected, rtol=1e-11, atol=1e-15)
    assert region.stable.sel(p=-0.5, q=0.5)
    assert not region.stable.sel(p=-0.5, q=2)


def test_the_functions_of_other_schemes_and_the_picture(tmp_path):
    euler = mean_square_stability("euler", plot=tmp_path / "euler.png")
    assert_allclose(euler.factor, (1 + euler.p) ** 2 + euler.q**2, rtol=1e-12)
    assert (tmp_path / "euler.png").read_bytes().startswith(b"\x89PNG")
    with pytest.warns(JaxepiWarning, match="scales its noise"):
        printed = mean_square_stability("euler_printed", P, Q, dt=0.1)
    assert_allclose(printed.factor, (1 + printed.p) ** 2 + 0.1 * printed.q**2, rtol=1e-12)
    pure_noise = mean_square_stability("patankar", 0, Q)  # a lognormal factor is exact
    assert_allclose(pure_noise.factor, pure_noise.exact, rtol=1e-10)


def test_the_radius_of_euler_against_kronecker_products():
    """Four independent noises, on a stiff model."""
    model, dt = jaxepi.load("fmd"), [0.001, 0.02]
    s = 200_000 * 200.001 / (200.16 * 200.001 - 0.16 * 0.001)
    drift = np.array(
        [[-200.16, 0.001, 0, -200 * s], [0.16, -200.001, 0, 0], [0, 0, -200.46, 200 * s], [0, 0, 0.26, -200.251]]
    )
    noise = sum(np.kron(b, b) for b in map(np.diag, np.diag([0.9, 0.8, 0.7, 0.6])))
    expected = [abs(np.linalg.eigvals(np.kron(j := np.eye(4) + h * drift, j) + h * noise)).max() for h in dt]
    assert_allclose(mean_square_radius(model, scheme="euler", dt=dt), expected, rtol=1e-9)


def test_the_radius_with_noise_on_a_flow():
    radii = mean_square_radius(SIS, scheme="euler", dt=0.5, sweep={"beta": [0.1, 0.6], "sigma": [0.1, 1]})
    expected = np.maximum((1 + 0.5 * (radii.beta - 0.2)) ** 2 + 0.5 * radii.sigma**2, 1)  # the size is conserved
    assert_allclose(radii, expected, rtol=1e-12)
    assert mean_square_radius(SIS, scheme="euler", dt=1, at="endemic", params={"beta": 0.1}).isnull().all()


def test_the_radius_of_patankar_at_an_empty_compartment_is_that_of_its_step():
    """With pure growth at the rate 1, a step is two of Heun's half-steps times an exact lognormal factor."""
    dt = np.array([0.1, 2])
    radii = mean_square_radius(LAGGED, dt=dt, params={"tau": 0, "sigma": 0.8})
    assert_allclose(radii, (1 + dt / 2 + dt**2 / 8) ** 4 * np.exp(0.64 * dt), rtol=1e-8)
    with pytest.warns(JaxepiWarning, match="too strong"):
        mean_square_radius(LAGGED, dt=1, params={"tau": 0, "sigma": 9})


def test_without_noise_it_is_the_square_of_the_spectral_radius():
    radius = mean_square_radius(TWO_STRAINS, scheme="euler", dt=0.1)
    assert_allclose(radius, spectral_radius(TWO_STRAINS, scheme="euler", dt=0.1, at="disease_free") ** 2)
    assert_allclose(radius, 1.2**2)
    assert "no [noise] table" in radius.notes


@pytest.mark.parametrize("powers", [(6, 0, 0, 0, 0), (2, 2, 2, 0, 0), (0, 4, 0, 0, 2), (3, 2, 1, 1, 0)])
def test_the_sparse_rule_gives_the_moments_of_normal_numbers(powers):
    nodes, weights = sparse_rule(5, 3)
    expected = math.prod(0 if power % 2 else math.prod(range(1, power, 2)) for power in powers)
    assert weights @ (nodes**powers).prod(1) == pytest.approx(expected, abs=1e-12)
