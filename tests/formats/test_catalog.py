"""The papers' models against trajectories and equilibria from SciPy's Radau at a tolerance of 1e-12."""

import numpy as np
import pytest

import jaxepi


def assert_to_the_digits(model, reference, **run):
    found = jaxepi.simulate(model, noise="none", scheme="rk4", **run).mean.isel(time=-1).values
    for value, text in zip(found, reference.split(), strict=True):
        places = len(text.partition(".")[2]) or 7
        assert value == pytest.approx(float(text), abs=0.51 * 10.0**-places)


@pytest.mark.parametrize(
    ("name", "scenario", "t_end", "dt", "reference"),
    [
        ("nipah", "endemic", 4, 0.005, "0.57301159 0.15172484 0.07558247 0.07905961"),
        ("nipah", "endemic", 400, 0.1, "0.703125 0.11875 0.0527778 0.045125"),
        ("nipah", "disease_free", 2000, 0.2, "1 0 0 0"),
        ("fmd", "endemic", 2, 1e-4, "771.96761 0.617571 226.89297 0.294591"),
        ("fmd", "disease_free", 10, 1e-4, "999.20064 0.799357 0 0"),
        ("sir", "endemic", 400, 0.1, "0.904762 0.0793651 0.0158730"),
        ("semir", "low", 300, 0.05, "26.212121 0 0.1666667 0.4545455 0.4848485"),
        ("semir", "medium", 300, 0.05, "2.985981 9.576397 3.358799 2.683644 2.686069"),
        ("semir", "high", 300, 0.05, "1.501723 10.203969 3.567990 2.823104 2.845453"),
        (
            "tuberculosis",
            None,
            4,
            5e-4,
            "155.92825 24.545979 6835.0458 4321.2116 27.864856 1484.2973 756.75473 6394.3515",
        ),
        ("tuberculosis", None, 4000, 0.05, "253.02408 0 0 12793.367 0 0 1517.9201 5435.6891"),
    ],
)
def test_reference(name, scenario, t_end, dt, reference):
    assert_to_the_digits(jaxepi.load(name, scenario), reference, t_end=t_end, dt=dt)


def test_sir_at_its_threshold_dies_out_like_one_over_time():
    model = jaxepi.load("sir", "disease_free")
    end = jaxepi.simulate(model, t_end=1e5, dt=1, noise="none", scheme="rk4").mean.isel(time=-1)
    # There I' = -alpha² (1 + 1 / xi) I² to leading order.
    assert end.sel(variable="I") == pytest.approx(1 / (0.36 * 3 * 1e5), rel=1e-3)
    np.testing.assert_allclose(end, [1, 0, 0], atol=2e-5)


def test_defaults_and_citations():
    for name, scenario in {"fmd": "endemic", "sir": "endemic", "nipah": "endemic", "semir": "medium"}.items():
        assert jaxepi.load(name) == jaxepi.load(name, scenario)
    for name in ("fmd", "sir", "nipah", "tuberculosis", "semir", "semir_delayed"):
        assert "(202" in jaxepi.load(name).citation


def test_semir_delayed_differs_from_semir_by_its_lag_alone():
    plain, delayed = (jaxepi.load(name).to_dict() for name in ("semir", "semir_delayed"))
    delayed["derived"]["new"] = delayed["derived"]["new"].replace("delay(S, tau)", "S")
    assert {key for key in plain if plain[key] != delayed[key]} == {"name", "description"}


def test_a_wrong_name_gets_a_suggestion():
    with pytest.raises(jaxepi.ModelError, match='Did you mean "nipah"'):
        jaxepi.load("nipa")
    with pytest.raises(jaxepi.ModelError, match='Did you mean "endemic"'):
        jaxepi.load("nipah", "endemc")
