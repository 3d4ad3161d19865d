"""The 95% intervals of every method cover as often as they claim, unless the fit has warned, and few fits warn."""

import pytest
from scipy import stats

from tests.inference.calibration import METHODS, calibrate, table_row


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_as_often_as_they_claim(method):
    fits = calibrate(method)
    print(table_row(fits), fits.groupby("model").mean(numeric_only=True), fits["findings"].value_counts(), sep="\n")
    assert len(fits) >= 100 and fits["warned"].mean() < 0.2
    quiet = fits[~fits["warned"]]
    for own in (quiet, *(group for _, group in quiet.groupby("model"))):
        for column in ("first", "second", "forecast"):  # 48 comparisons in all, so a chance failure is 1 in 20
            assert stats.binomtest(own[column].sum(), len(own), 0.95).pvalue > 1e-3
