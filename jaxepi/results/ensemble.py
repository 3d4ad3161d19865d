"""The numbers of a run: what `Result` adds files and plots to, and all that a plot reads."""

from __future__ import annotations

import json
import re
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from jaxepi.errors import ModelError, quote
from jaxepi.model import Model
from jaxepi.results.statistics import NotRequested, Statistics

if TYPE_CHECKING:
    import xarray as xr

OUTCOME = "outcome_"  # what the names of the outcomes' statistics start with in the dataset
DIFFERENCE = "difference_"
_DATE = re.compile(r"(\d+)([-/])(\d+)\2(\d+)")
_FORMULAS = {"compartments", "derived", "flows", "derivatives", "noise", "history", "events"}


class Ensemble(Statistics):
    """The statistics of the saved variables and of the outcomes, with a record of the run."""

    @property
    def outcomes(self) -> Statistics:
        """The same statistics over `outcome`, of the paths that never failed."""
        if OUTCOME + "mean" not in self._dataset:
            raise NotRequested('this result has no outcomes. Run simulate() with outcomes={"peak": "peak(I)"}.')
        return Statistics(self._dataset, OUTCOME)

    @property
    def difference(self) -> Self:
        """A result of each scenario less the baseline, path by path."""
        names = [str(name) for name in self._dataset if str(name).startswith(DIFFERENCE)]
        if not names:
            raise NotRequested('this result has no differences. Run simulate() with scenarios and baseline="none".')
        dataset = self._dataset[[*names, "steps", "step_size"]]
        renamed = dataset.rename({name: name.removeprefix(DIFFERENCE) for name in names})
        return type(self)(renamed.assign_attrs(less=self.settings["baseline"]))

    @property
    def averted(self) -> Self:
        """A result of the baseline less each scenario, path by path."""
        dataset = self.difference._dataset
        for prefix in ("", OUTCOME):
            sources = {"mean": "mean", "min": "max", "max": "min", "quantiles": "quantiles", "paths": "paths"}
            found = {prefix + name: dataset.get(prefix + source) for name, source in sources.items()}
            dataset = dataset.assign({name: 0 - array for name, array in found.items() if array is not None})
        levels = [round(1 - level, 12) for level in self.settings["quantiles"]]
        if levels:
            dataset = dataset.assign_coords(quantile=levels).sortby("quantile")
        settings = json.dumps(self.settings | {"quantiles": sorted(levels)})
        return type(self)(dataset.assign_attrs(settings=settings, averted=1))

    @property
    def contrast(self) -> str:
        """In words, what these are the differences of; or nothing."""
        if not (baseline := self.subtracted):
            return ""
        return (
            f"{quote(baseline)} less each scenario"
            if "averted" in self._dataset.attrs
            else f"each scenario less {quote(baseline)}"
        )

    @property
    def subtracted(self) -> str | None:
        """The baseline's name, if these are differences from it."""
        return self._dataset.attrs.get("less")

    @property
    def negative(self) -> xr.DataArray:
        """How many paths ever had a compartment below zero."""
        return self._get("negative")

    @property
    def failed(self) -> xr.DataArray:
        """How many paths stopped being finite."""
        return self._get("failed")

    @property
    def count(self) -> xr.DataArray:
        """How many paths the statistics use at each time."""
        return self._get("count")

    @property
    def steps(self) -> xr.DataArray:
        """How many steps each path took, with those cut by events."""
        return self._get("steps")

    @property
    def step_size(self) -> xr.DataArray:
        """The longest scheduled step on the way to each save."""
        return self._get("step_size")

    @property
    def loglik(self) -> xr.DataArray:
        """Of the data that a particle filter ran through."""
        return self._get("loglik", "data, by particle_filter()")

    @property
    def ess(self) -> xr.DataArray:
        """That filter's effective sample size at each row."""
        return self._get("ess", "data, by particle_filter()")

    @property
    def step_error(self) -> xr.DataArray:
        """For each variable, the estimated size of the bias of its mean, over its largest mean."""
        return self._get("step_error", "check_step=True")

    @cached_property
    def model(self) -> Model:
        """The model as it was run, with `params` and `initial` in it."""
        tables = json.loads(self._dataset.attrs["model"])
        try:
            return Model(**tables)
        except ModelError:  # a date in a formula is now refused, and was run as arithmetic
            spaced = {key: _DATE.sub(r"\1 \2 \3 \2 \4", json.dumps(tables[key])) for key in tables.keys() & _FORMULAS}
            return Model(**tables | {key: json.loads(text) for key, text in spaced.items()})

    @property
    def settings(self) -> dict[str, Any]:
        return json.loads(self._dataset.attrs["settings"])

    @property
    def seed(self) -> int:
        return self.settings["seed"]

    @property
    def versions(self) -> dict[str, str]:
        return json.loads(self._dataset.attrs["versions"])

    def to_xarray(self) -> xr.Dataset:
        """Everything, as one Dataset. The names of the outcomes' statistics start with "outcome_"."""
        derived = {"std": self.std} | ({"corr": self.corr} if hasattr(self, "cov") else {})
        return self._dataset.assign(derived)
