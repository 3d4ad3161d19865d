"""Small inputs, from all over the package, on which it is easy to be wrong."""

import shutil
import tracemalloc
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi
from jaxepi import Model, ModelError
from jaxepi.engine.backends.native import machine
from jaxepi.inference import plots
from jaxepi.inference.posterior.reading import MOST_TIMES
from tests.fixtures.fits import ARRIVALS, CASES, FITS, FOLDER


def arrivals(rate="k", **tables):
    return Model(**{"compartments": {"X": 0}, "parameters": {"k": 1}, "flows": {"f": f"-> X: {rate}"}} | tables)


def test_solve_honours_the_brownian_step_and_passes_over_rtol():
    run = {"dt": 0.1, "brownian_dt": 0.01, "rtol": 0.01, "outcomes": ["final(X)"], "scheme": "euler"}
    model = Model(compartments={"X": 0}, derivatives={"X": "0"}, noise={"W": {"X": 1}}, run=run)
    with jax.enable_x64(True):
        ends = jax.vmap(lambda key: jaxepi.solve(model, key=key, t_end=1)[-1, 0])(
            jax.random.split(jax.random.key(0), 4000)
        )
    assert np.var(ends) == pytest.approx(1, abs=4 * np.sqrt(2 / 4000))


def test_the_gradient_by_a_day_on_the_step_grid():
    model = arrivals(parameters={"k": 1, "day": 3}, events=[{"at": "day", "set": {"k": 0}}])
    with jax.enable_x64(True):
        assert jax.grad(lambda day: jaxepi.solve(model, {"day": day}, t_end=5, dt=1)[-1, 0])(3.0) == pytest.approx(1)


@pytest.mark.parametrize("rate", ["clip(500 / S, 0, 0.01)", "min(0.01, 500 / sum(S, age))"])
def test_r0_where_vaccination_is_limited_by_its_supply(rate):
    model = Model(
        strata={"age": [f"group {number}" for number in range(16)], "dose": ["none", "one", "two"]},
        compartments={"S": "where(dose == 'none', 1e5, 0)", **dict.fromkeys("EPAIHR", 0)},
        parameters={"susceptibility": [1, 0.5, 0.2]},
        derived={"N": "S + E + P + A + I + H + R"},
        flows={
            "infection": "S -> E: susceptibility * S * sum(I) / sum(N)",
            **{f"from_{a}": f"{a} -> {b}: {a} / 4" for a, b in zip("EPAIH", "PAIHR")},
        },
        moves={"vaccination": {"over": "dose", "next": rate, "compartments": ["S"]}},
        disease={"infected": list("EPAIH"), "new_infections": ["infection"]},
    )
    with pytest.warns(UserWarning) as caught:
        assert jaxepi.r0(model) == pytest.approx(0.2 * 4)  # in the end everybody has two doses
    assert ["the start is far from that state" in str(warning.message) for warning in caught] == [True]


def test_a_label_with_a_slash_is_swept_and_saved(tmp_path):
    model = arrivals(parameters={"k": [1, 2]}, strata={"disease": ["HIV/TB", "other"]})
    result = jaxepi.simulate(model, 1, sweep={"k[HIV/TB]": [3, 4]})
    result.save(tmp_path / "result.nc")
    assert jaxepi.open_result(tmp_path / "result.nc").mean.equals(result.mean)


@pytest.mark.parametrize("run", [{}, {"scheme": "binomial", "particles": 4, "repeats": 1}])
def test_a_likelihood_needs_memory_in_proportion_to_its_table(run):
    model, rows = arrivals(observations={"y": "poisson(k)"}), 3000 if run else 100_000
    data = pd.DataFrame({"t": np.arange(1, rows + 1), "y": 2})
    jaxepi.loglik(model, data[:300], dt=1, **run)  # so that compiling is not counted
    tracemalloc.start()
    try:
        assert jaxepi.loglik(model, data, dt=1, **run) == pytest.approx(rows * stats.poisson.logpmf(2, 1))
        assert tracemalloc.get_traced_memory()[1] < 2000 * rows + 2e6
    finally:
        tracemalloc.stop()


def test_the_limit_on_rows_is_stated():
    with pytest.raises(ModelError, match="the limit is 1,000,000"):
        jaxepi.loglik(ARRIVALS, pd.DataFrame({"t": np.arange(MOST_TIMES + 1), "cases": 1}))


@pytest.mark.parametrize(
    ("model", "draws"),
    [
        (arrivals("1", events=[{"at": 0, "every": "k", "set": {"X": 0}}]), {"k": "uniform(1e-9, 2e-9)"}),
        (arrivals("k * (mod(t, 1e-9) < 5e-10)"), None),
        (arrivals("where(mod(t, k) < k / 2, 1, 0)"), {"k": "uniform(1e-9, 2e-9)"}),
        (arrivals("max(sin(1e10 * t), 0)"), None),
    ],
)
def test_a_run_that_would_never_end_is_refused(model, draws):
    with pytest.raises(ModelError, match="the limit is 10,000,000"):
        jaxepi.simulate(model, 10, draws=draws)


def test_a_checkpoint_holds_only_its_own_arrays_under_any_numpy(tmp_path, monkeypatch):
    savez = np.savez

    def savez_of_numpy_2_0(file, **arrays):  # which stores every keyword, as it has no options
        savez(file, **{f"{name}_" if name == "allow_pickle" else name: own for name, own in arrays.items()})

    monkeypatch.setattr(np, "savez", savez_of_numpy_2_0)
    fits = [jaxepi.fit(ARRIVALS, CASES, checkpoint=tmp_path / "fit.ckpt") for _ in range(2)]
    assert fits[0].params == fits[1].params == pytest.approx({"rate": 8})
    with np.load(tmp_path / "fit.ckpt") as stored:
        assert "allow_pickle_" not in stored


def test_a_checkpoint_that_numpy_2_0_gave_a_further_array_resumes(tmp_path):
    path = shutil.copyfile(FOLDER / "fit_format1_bfgs.ckpt", tmp_path / "fit.ckpt")
    with np.load(path) as stored:
        arrays = dict(stored)
    with path.open("wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {**arrays, "allow_pickle": np.array(False)}.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)
    assert jaxepi.fit(ARRIVALS, CASES, checkpoint=path, **FITS["bfgs"][1]).params["rate"] == pytest.approx(8, abs=1e-4)


def test_the_stack_probe_of_windows_is_among_the_symbols_checked():
    assert "__chkstk" in machine.needed_symbols("x86_64-pc-windows-msvc")
    assert "__chkstk" in machine.needed_symbols("aarch64-pc-windows-msvc")
    assert "__chkstk" not in machine.needed_symbols("x86_64-unknown-linux-gnu")


def test_a_users_scheme_does_not_reopen_as_the_bundled_one_of_its_name(tmp_path):
    class Doubled(jaxepi.schemes.Scheme):
        name = "euler"

        def step(self, system, t, x, dt, dw):
            return x + 2 * dt * system.drift(t, x)

    fit = jaxepi.fit(ARRIVALS, CASES, scheme=Doubled())
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ModelError, match="give it to open_fit"):
        jaxepi.open_fit(tmp_path / "fit.nc").forecast(11)
    assert jaxepi.open_fit(tmp_path / "fit.nc", scheme=Doubled()).forecast(11).mean.equals(fit.forecast(11).mean)


# Pictures


def test_a_band_on_a_logarithmic_scale_is_whole_and_many_quantiles_get_a_short_title(tmp_path):
    levels = [0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99]
    result = jaxepi.simulate(arrivals(), 5, draws={"k": "lognormal(0, 2)"}, quantiles=levels)
    figure = result.plot(tmp_path / "log.png", log=True)
    assert figure.axes[0].get_ylim()[1] > result.quantiles.max()
    assert "1–99%, 20–80% and 45–55% bands" in figure.get_suptitle().replace("\n", " ")
    assert figure.get_suptitle().count("\n") < 2


def test_every_pair_of_ten_parameters_is_drawn(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 200, 10))
    draws = xr.DataArray(values, {"parameter": list("abcdefghij")}, ["chain", "draw", "parameter"])
    assert len(plots.pairs(draws, "ten", tmp_path / "pairs.png", None).axes) == 45
