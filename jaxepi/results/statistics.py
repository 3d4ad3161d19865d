"""Labelled statistics over paths, of the saved variables or of the outcomes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

STATISTICS = ("mean", "var", "sem", "std", "min", "max")


class NotRequested(ModelError, AttributeError):
    """A statistic that the run was not asked for."""


class Statistics:
    """Each statistic is a DataArray over the sweep's dimensions, and then this object's own."""

    def __init__(self, dataset: xr.Dataset, prefix: str = "") -> None:
        self._dataset, self._prefix = dataset, prefix

    def _get(self, name: str, request: str = "") -> xr.DataArray:
        if self._prefix + name not in self._dataset:
            raise NotRequested(f"this result has no {name}. Run simulate() with {request}.")
        array = self._dataset[self._prefix + name].rename(name)
        return array.rename(other_outcome="other") if "other_outcome" in array.dims else array

    @property
    def mean(self) -> xr.DataArray:
        return self._get("mean")

    @property
    def var(self) -> xr.DataArray:
        """The sample variance: 0 without noise, and NaN for a single noisy path."""
        return self._get("var")

    @property
    def std(self) -> xr.DataArray:
        return (self.var**0.5).rename("std")

    @property
    def sem(self) -> xr.DataArray:
        """The standard error of the mean, from the spread of the paths, the antithetic pairs or the scrambles."""
        return self._get("sem")

    @property
    def var_sem(self) -> xr.DataArray:
        """The standard error of the variance, likewise."""
        return self._get("var_sem", "this version of jaxepi")

    @property
    def min(self) -> xr.DataArray:
        return self._get("min")

    @property
    def max(self) -> xr.DataArray:
        return self._get("max")

    @property
    def quantiles(self) -> xr.DataArray:
        return self._get("quantiles", "quantiles=[0.05, 0.5, 0.95]")

    @property
    def paths(self) -> xr.DataArray:
        """The first paths themselves. One that failed is NaN from then on."""
        return self._get("paths", "keep_paths=20")

    @property
    def cov(self) -> xr.DataArray:
        return self._get("cov", "covariance=True")

    @property
    def corr(self) -> xr.DataArray:
        """NaN where either quantity does not vary."""
        cov, std = self.cov, self.std.where(self.var > 0)
        scale = std * std.rename({"outcome" if self._prefix else "variable": "other"})
        return (cov / scale).clip(-1, 1).transpose(*cov.dims).rename("corr")

    def to_dataframe(self) -> pd.DataFrame:
        """A tidy table: the swept parameters, the labels, then a column for each statistic."""
        import pandas as pd

        columns = {name: getattr(self, name) for name in STATISTICS}
        if hasattr(self, "quantiles"):
            levels = self.quantiles["quantile"].values
            columns |= {f"q{level:.12g}": self.quantiles.sel(quantile=level, drop=True) for level in levels}
        mean = columns["mean"]
        design = [str(name) for name in mean.coords if name not in mean.dims]
        labels = [*design, *(str(name) for name in mean.dims if name != "point")]
        table = {name: mean[name].broadcast_like(mean).transpose(*mean.dims) for name in labels} | columns
        return pd.DataFrame({name: np.ravel(column.values) for name, column in table.items()})

    def __repr__(self) -> str:
        table = self.to_dataframe()
        if (table["var"] == 0).all():  # every statistic would repeat the mean, or be 0
            table = table.iloc[:, : list(table).index("mean") + 1]
        return table.to_string(index=False, max_rows=20, float_format="{:.6g}".format)
