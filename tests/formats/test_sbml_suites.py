"""A quick part of the published suites. scripts/check-sbml runs them whole."""

import pytest

import jaxepi
from tests.formats.sbml_suites import MEAN_ALARM, TOLERANCE, VARIANCE_ALARM, biomodel_error, dsmts_scores, petab_error
from tests.support import slow

DSMTS = {
    "a compartment of size 2": "00011",
    "an assignment rule": "00019",
    "boundary species": "00024",
    "a timed event": "00028",
    "dimers and an event on a count": "00033",
}
BIOMODELS = {"rate rules and piecewise": "0950", "initial assignments and rateOf": "0956"}


@pytest.mark.parametrize("case", DSMTS.values(), ids=DSMTS)
def test_discrete_stochastic_models(shared_data, case):
    means, variances = dsmts_scores(shared_data / "dsmts" / case)
    assert abs(means).max() <= MEAN_ALARM
    assert abs(variances).max() <= VARIANCE_ALARM


def test_petab_simulations(shared_data):
    assert petab_error(shared_data / "petab" / "Rahman_MBS2016") <= TOLERANCE


@pytest.mark.parametrize("number", BIOMODELS.values(), ids=BIOMODELS)
def test_biomodels_against_libroadrunner(shared_data, number):
    assert biomodel_error(shared_data / "biomodels" / f"BIOMD000000{number}.xml") <= TOLERANCE


def test_no_published_model_is_refused(shared_data):
    paths = [*shared_data.glob("biomodels/*.xml"), *shared_data.glob("*/*/*.xml")]
    assert paths
    assert all(jaxepi.load(path).compartments for path in paths)


@pytest.mark.parametrize("number", [955, 957, 958, *slow(249, 950, 956, 963, 969, 981, 982, 988)])
def test_biomodels_with_default_settings(shared_data, number):
    assert biomodel_error(shared_data / "biomodels" / f"BIOMD0000000{number}.xml", {}) <= 0.002
