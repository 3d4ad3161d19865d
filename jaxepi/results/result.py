"""The answer of a run, and its files."""

from __future__ import annotations

import json
import platform
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxepi.errors import ModelError, quote
from jaxepi.model import Model
from jaxepi.model.noise import noise_in_words
from jaxepi.results.ensemble import Ensemble
from jaxepi.results.files import outcomes_path, require_writable, write_csvs, write_netcdf
from jaxepi.results.statistics import Statistics
from jaxepi.tables import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
SUFFIXES = (".nc", ".csv")


class Result(Ensemble):
    """Statistics over the sweep's dimensions, `time`, `variable` and any strata, to read, save and plot."""

    @classmethod
    def of(cls, dataset: xr.Dataset, model: Model, settings: dict[str, Any]) -> Result:
        record = {"model": model.to_dict(), "settings": settings, "versions": _versions()}
        texts = {name: json.dumps(value, default=str) for name, value in record.items()}
        return cls(_dated(dataset, model).assign_attrs(format_version=FORMAT_VERSION, **texts))

    def save(self, path: PathLike) -> None:
        """Write everything to a .nc file, or the tidy table to a .csv file with any further tables beside it."""
        path = require_writable(path, SUFFIXES)
        if path.suffix.lower() == ".nc":
            write_netcdf(self.to_xarray(), path)
            return
        tables: dict[PathLike, pd.DataFrame] = {}
        differences = (
            {path.with_suffix(".difference" + path.suffix): self.difference} if hasattr(self, "difference") else {}
        )
        for own, result in {path: self, **differences}.items():
            tables[own] = result.to_dataframe()
            if hasattr(result, "outcomes"):
                tables[outcomes_path(own)] = result.outcomes.to_dataframe()
        write_csvs(tables)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        kind: str | None = None,
        variables: Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        statistic: str = "mean",
        ax: Any = None,
        log: bool = False,
    ) -> Figure:
        """Draw the result, and write the picture to `path` if given.

        Args:
            kind: "bands" is the mean with the quantiles around it, or else a standard deviation, and any kept
                paths. "paths" is the kept paths and their ensemble's mean. "outcomes" is each outcome against a
                swept parameter. "heatmap", the default where two parameters are swept, is the outcomes, or else
                the variables at the last time. Otherwise it is the strata over time, the default where they are
                many. "total" adds up the strata's means.
            variables: The variables or outcomes to draw.
            at: Labels to select first, such as {"beta": 4} or {"time": 30}.
            statistic: What to draw in place of the mean: "std", "var", "sem", "min" or "max".
            ax: Axes to draw in: one for each panel, or one for several variables.
            log: Whether the values have a logarithmic scale.
        """
        from jaxepi.results.plots import plot  # matplotlib is slow to import

        return plot(self, path, kind, variables, at, statistic, ax, log)

    def _accuracy_in_words(self) -> list[str]:
        settings, found = self.settings, []
        if hasattr(self, "step_error"):
            found.append(f"the step biases the variables' means by up to {100 * float(self.step_error.max()):.2g}%")
        if settings.get("accuracy"):
            found.append(f"{settings['sampling']} sampling for an accuracy of {settings['accuracy']:g}")
        elif settings.get("sampling") == "sobol":
            found.append("sobol sampling")
        found += ["the outcomes' means are extrapolated to a step of 0"] * bool(settings.get("extrapolated"))
        return ["; ".join(found)] if found else []

    def __repr__(self) -> str:
        settings, mean = self.settings, self.mean
        paths, longest = settings["paths"], float(self.step_size.max())
        drawn = " and drawn parameters" * bool(settings.get("draws"))
        lines = [
            f"{self.model.name}: {paths:,} path{'s' * (paths != 1)} of {settings['scheme']} "
            f"with {noise_in_words(settings['noise'])}{drawn}, seed {self.seed}"
            + (f"; {self.contrast}" if self.contrast else ""),
            f"{int(self.steps.max()):,} steps of up to {longest:.4g} to t = {settings['t_end']:g}; "
            + ", ".join(f"{name} ({size:,})" for name, size in mean.sizes.items()),
            f"{int(self.negative.sum()):,} went negative, {int(self.failed.sum()):,} failed",
            *self._accuracy_in_words(),
            "",
            repr(Statistics(self._dataset.isel(time=[-1]))),
        ]
        if hasattr(self, "outcomes"):
            lines += ["", repr(self.outcomes)]
            if hasattr(self, "difference"):
                lines += ["", f"less {quote(settings['baseline'])}:", repr(self.difference.outcomes)]
        return "\n".join(lines)


def _dated(dataset: xr.Dataset, model: Model) -> xr.Dataset:
    calendar = model.calendar
    return dataset.assign_coords(date=("time", calendar.dates_at(dataset["time"].values))) if calendar else dataset


@cache
def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("jaxepi", "jax", "jaxlib", "numpy")}
    return {**packages, "python": platform.python_version()}


def open_result(path: PathLike) -> Result:
    """Read back a .nc file that `Result.save` wrote."""
    import xarray as xr

    path = Path(path).expanduser()
    if not path.is_file():
        raise ModelError(f"{path}: there is no such file.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise ModelError(f"{path}: this is not a netCDF file, or it is damaged. Only a .nc result reopens.") from None
    if not {"format_version", "model", "settings"} <= dataset.attrs.keys() or "mean" not in dataset:
        raise ModelError(f"{path}: this is not a jaxepi result. Open it with xarray.open_dataset.")
    if (found := int(dataset.attrs["format_version"])) > FORMAT_VERSION:
        raise ModelError(f"{path}: its format is {found} and this jaxepi reads up to {FORMAT_VERSION}. Upgrade jaxepi.")
    result = Result(dataset := dataset.drop_vars(["std", "corr"], errors="ignore"))
    return Result(_dated(dataset, result.model)) if "date" in dataset.coords else result
