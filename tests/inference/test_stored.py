"""Fits and their checkpoints stay readable. No test here depends on the last bits of the machine that wrote them."""

import shutil

import numpy as np
import pytest

import jaxepi
from jaxepi import ModelError
from jaxepi.inference.checkpoint import FitCheckpoint
from tests.fixtures.fits import ARRIVALS, CASES, FITS, FOLDER, POSTERIOR, TESTED

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")


def assert_is_the_posterior(found):
    row = found.summary().loc["rate"]
    assert abs(found.draws["rate"].mean() - POSTERIOR.mean()) < 4 * POSTERIOR.std() / np.sqrt(row["ess"])


def test_a_saved_estimate_opens():
    found = jaxepi.open_fit(FOLDER / "format1_fit.nc")
    assert found.params["rate"] == pytest.approx(8, rel=1e-5) and found.draws.shape == (1000, 1)
    assert found.forecast(9).mean.sel(time=9, variable="X") == pytest.approx(9 * found.draws["rate"].mean())


def test_a_saved_fit_opens_with_the_columns_that_its_observations_read():
    found = jaxepi.open_fit(FOLDER / "format1_fit_with_columns.nc")  # every share is a quarter
    assert found.params["rate"] == pytest.approx(16, rel=1e-5) and found.model.observations == TESTED.observations
    with pytest.warns(jaxepi.JaxepiWarning, match="keeps its last value"):
        cases = found.forecast(9, save_every=1, paths=4000).to_xarray().sel(time=9, variable="cases")
    assert abs(cases["mean"] - found.draws["rate"].mean() / 4) < 4 * cases["sem"]


def test_a_saved_posterior_opens():
    found = jaxepi.open_fit(FOLDER / "format1_posterior.nc")
    assert found.model.priors == ARRIVALS.priors and len(found.draws) == 800
    assert_is_the_posterior(found)


@pytest.mark.parametrize(
    ("version", "method", "first_round"),
    [
        (1, "bfgs", ("search", 2)),
        (1, "nuts", ("NUTS", 1)),
        (1, "nuts_with_draws", ("NUTS", 251)),
        (1, "if2", ("search", 11)),
        (1, "particle_mcmc", ("particle MCMC", 201)),
        (2, "particle_mcmc", ("particle MCMC", 201)),
        (3, "nuts", ("NUTS warm-up", 10)),
    ],
)
def test_a_checkpoint_resumes_where_it_stopped(version, method, first_round, tmp_path, monkeypatch):
    path = shutil.copyfile(FOLDER / f"fit_format{version}_{method}.ckpt", tmp_path / "fit.ckpt")
    with np.load(path) as stored:
        assert stored["format"] == version
    rounds, record = [], FitCheckpoint.record

    def recording(self, stage, done, state):
        rounds.append((stage, done))
        record(self, stage, done, state)

    monkeypatch.setattr(FitCheckpoint, "record", recording)
    model, options = FITS[method]
    found = jaxepi.fit(model, CASES, checkpoint=path, **options)
    assert next(own for own in rounds if own[0] == first_round[0]) == first_round
    if options.get("method") == "posterior":
        assert_is_the_posterior(found)
        has_old_draws = method != "nuts"  # which are kept, though they have no statistics
        assert np.isnan(found.to_arviz().sample_stats["lp"][:, 0]).all() == has_old_draws
    else:  # within half of the estimate's standard error, which is √2, if the likelihood is itself estimated
        assert found.params["rate"] == pytest.approx(8, abs=1e-4 if model is ARRIVALS else 0.7)
    with pytest.raises(ModelError, match="another model, other data or other settings"):
        jaxepi.fit(model, CASES, checkpoint=path, seed=1, **options)


def test_a_checkpoint_of_format_1_is_refused_for_other_data(tmp_path):
    path = shutil.copyfile(FOLDER / "fit_format1_bfgs.ckpt", tmp_path / "fit.ckpt")
    with pytest.raises(ModelError, match="another model, other data or other settings"):
        jaxepi.fit(ARRIVALS, CASES[1:], checkpoint=path, **FITS["bfgs"][1])
    assert path.read_bytes() == (FOLDER / "fit_format1_bfgs.ckpt").read_bytes()


def test_a_checkpoint_is_refused_once_a_users_scheme_is_edited(tmp_path):
    def scheme(speed):
        class Own(jaxepi.schemes.Scheme):
            def step(self, system, t, x, dt, dw):
                return x + speed * dt * system.drift(t, x)

        return Own()

    for _ in range(2):
        jaxepi.fit(ARRIVALS, CASES, scheme=scheme(1), checkpoint=tmp_path / "fit.ckpt")
    with pytest.raises(ModelError, match="code"):
        jaxepi.fit(ARRIVALS, CASES, scheme=scheme(2), checkpoint=tmp_path / "fit.ckpt")


def test_a_reopened_fit_forecasts_with_a_scheme_that_has_options(tmp_path):
    scheme = jaxepi.schemes.ThetaMilstein(0.5, jaxepi.schemes.SaturatingDenominator(q=0.1))
    found = jaxepi.fit(ARRIVALS, CASES, scheme=scheme)
    found.save(tmp_path / "fit.nc")
    assert jaxepi.open_fit(tmp_path / "fit.nc").forecast(9).mean.equals(found.forecast(9).mean)


def test_a_reopened_fit_is_given_a_users_scheme_and_takes_no_bundled_one_for_it(tmp_path):
    class Euler(jaxepi.schemes.Scheme):
        def step(self, system, t, x, dt, dw):
            return x + 2 * dt * system.drift(t, x)

    found, path = jaxepi.fit(ARRIVALS, CASES, scheme=Euler()), tmp_path / "fit.nc"
    found.save(path)
    assert jaxepi.open_fit(path, scheme=Euler()).forecast(9).mean.equals(found.forecast(9).mean)
    assert jaxepi.open_fit(path).params == found.params
    with pytest.raises(ModelError, match="give it to open_fit"):
        jaxepi.open_fit(path).forecast(9)
    with pytest.raises(ModelError, match=r"made with .*Euler\(\), and not with rk4"):
        jaxepi.open_fit(path, scheme=jaxepi.schemes.RK4())
