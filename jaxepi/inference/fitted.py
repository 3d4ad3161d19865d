"""`Fit`, the answer of a fit, and its file.

A fit is held as the xarray dataset that its file stores:

    summary (column, parameter)         the estimates, intervals and diagnostics
    draws (chain, draw, parameter)      the draws of the parameters
    data_K, lines_K (time, cell_K)      the values of the K-th observation, and their places in the user's table
    covariates_K (covariate_K, ...)     the further columns that it reads, if any
    statistic_NAME (chain, draw)        what a sampler recorded of each draw, if anything
    attributes "model" and "fit"        the model's tables, and the fit's options, likelihood and findings, as JSON
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxepi.errors import ModelError, require_known
from jaxepi.inference.estimates import Estimates
from jaxepi.inference.export import to_arviz
from jaxepi.inference.findings import Finding, findings_in_text
from jaxepi.inference.forecasting.forecast import forecast
from jaxepi.inference.posterior.data import ObservedData
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.problem import InferenceProblem
from jaxepi.inference.profile import profile
from jaxepi.model import Model
from jaxepi.model.strata.lists import split_subscript
from jaxepi.model.times import Time
from jaxepi.results import Result
from jaxepi.results.files import NetcdfFormat, open_netcdf, write_netcdf
from jaxepi.schemes import Scheme, as_scheme
from jaxepi.tables import PathLike

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure

    from jaxepi.results.figures import UserAxes

_STATISTIC = "statistic_"
_NOT_A_FIT = "this is not a saved fit, or it is damaged. For a result, use open_result."
_FORMAT = NetcdfFormat("fit_format_version", 1, _NOT_A_FIT, _NOT_A_FIT, ("fit", "model"), ("summary", "draws"))


class Fit:
    """Estimates or a posterior, with the model and the data that they come from. `fit` and `open_fit` return one.

    Args:
        dataset: What `save` writes.
        model: The model that was fitted. By default it is read from the dataset.

    Attributes:
        settings: The options of `fit` that were used, with `loglik`, its standard error `sem`, and the warnings.

    Examples:
        >>> import jaxepi, pandas as pd
        >>> model = jaxepi.Model(
        ...     compartments={"X": 0},
        ...     parameters={"rate": 1},
        ...     flows={"arrival": "-> X: rate"},
        ...     observations={"cases": "poisson(total(arrival))"},
        ...     priors={"rate": "lognormal(2, 1)"},
        ... )
        >>> fit = jaxepi.fit(model, pd.DataFrame({"day": [1, 2, 3, 4], "cases": [8, 13, 9, 10]}), scheme="euler", dt=1)
        >>> fit.summary().round(1).loc["rate"].to_dict()
        {'estimate': 10.0, 'lower': 7.3, 'upper': 13.6}
        >>> fit.forecast(6).mean["time"].values.tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]
    """

    def __init__(self, dataset: xr.Dataset, model: Model | None = None) -> None:
        self._dataset = dataset
        self.settings = json.loads(dataset.attrs["fit"])
        self._fitted = model or _stored_model(dataset)  # with the values that the fit began from

    @classmethod
    def from_estimates(cls, problem: InferenceProblem, settings: Mapping[str, object], estimates: Estimates) -> Fit:
        """Gather what `fit` has found. This is for `fit` alone."""
        arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            "summary": (("column", "parameter"), np.array(list(estimates.columns.values()), float)),
            "draws": (("chain", "draw", "parameter"), estimates.draws),
        }
        arrays |= {_STATISTIC + name: (("chain", "draw"), own) for name, own in estimates.statistics.items()}
        for k, name in enumerate(problem.model.observations):
            arrays[f"data_{k}"] = ("time", f"cell_{k}"), problem.data.values[name]
            arrays[f"lines_{k}"] = ("time", f"cell_{k}"), problem.data.lines[name]
            if name in problem.data.covariates:
                arrays[f"covariates_{k}"] = (f"covariate_{k}", "time", f"cell_{k}"), problem.data.covariates[name]
        labels = {
            "column": list(estimates.columns),
            "parameter": list(problem.model.priors),
            "time": problem.data.times,
        }
        record = {
            **settings,
            "warnings": [finding.message for finding in estimates.findings],
            "findings": [asdict(finding) for finding in estimates.findings],
            "source": problem.data.source,
            "places": problem.data.places,
        }
        attributes = {
            _FORMAT.version_attribute: _FORMAT.version,
            "fit": json.dumps(record, default=_as_text),
            "model": json.dumps(problem.model.to_dict(), default=_as_text),
        }
        return cls(xr.Dataset(arrays, labels, attributes), problem.model)

    @property
    def params(self) -> dict[str, float]:
        """The estimates, or the posterior's medians."""
        return {str(name): float(value) for name, value in self.summary()["estimate"].items()}

    @property
    def loglik(self) -> float:
        """The log-likelihood at `params`. With noise it is an estimate, whose standard error is `settings["sem"]`."""
        return self.settings["loglik"]

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the fit, in the words in which `fit` warned of it."""
        return list(self.settings["warnings"])

    @property
    def findings(self) -> list[Finding]:
        """The `warnings` as data: each has a `kind`, its `parameters`, and the `figures` that its message quotes."""
        if "findings" not in self.settings:
            return findings_in_text(self.warnings)
        return [Finding(own["kind"], tuple(own["parameters"]), own["figures"]) for own in self.settings["findings"]]

    @cached_property
    def model(self) -> Model:
        """The model with `params` in it, and with the fit's scheme and step in its [run] table."""
        initial = {name: x for name, x in self.params.items() if split_subscript(name)[0] in self._fitted.compartments}
        params = {name: x for name, x in self.params.items() if name not in initial}
        model = self._fitted.replace(params=params, initial=initial)
        return model.with_tables(run={"t_end": float(self.data.times[-1])})

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior's draws, one chain after another, or else those of a normal approximation at the estimate."""
        draws = self._dataset["draws"]
        return pd.DataFrame(draws.values.reshape(-1, draws.shape[-1]), columns=draws["parameter"].values.tolist())

    @cached_property
    def data(self) -> ObservedData:
        """The data that were fitted: their `times`, and the `values` of each observation."""
        names = list(self._fitted.observations)
        values = {name: self._dataset[f"data_{k}"].values for k, name in enumerate(names)}
        lines = {name: self._dataset[f"lines_{k}"].values for k, name in enumerate(names)}
        stored = {name: self._dataset.get(f"covariates_{k}") for k, name in enumerate(names)}
        covariates = {name: array.values for name, array in stored.items() if array is not None}
        places = {name: (source, heading) for name, (source, heading) in self.settings.get("places", {}).items()}
        return ObservedData(self.settings["source"], self._dataset["time"].values, values, lines, covariates, places)

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each fitted parameter.

        Returns:
            The `estimate`, and the `lower` and `upper` ends of its 95% interval. For a posterior also its `mean` and
            `sd`, and the chains' `r_hat` and effective sample size `ess`. A `note` gives any warning about a parameter.
        """
        table = pd.DataFrame(self._dataset["summary"].T.to_pandas()).rename_axis(columns=None)
        findings = self.findings
        notes = ["; ".join(own.headline for own in findings if name in own.parameters) for name in table.index]
        return table.assign(note=notes) if any(notes) else table

    def profile(self, name: str, values: ArrayLike | None = None) -> xr.DataArray:
        """Maximise the likelihood over the other parameters, at each of some values of one.

        Args:
            name: The fitted parameter to hold.
            values: The values at which to hold it. The default is 15 that reach a little beyond its interval.

        Returns:
            The highest log-likelihood at each value. A 95% interval holds the values within 1.92 of the highest.
        """
        return profile(self._posterior, self.settings["iterations"], self.summary(), name, values)

    def forecast(self, t_end: Time | None = None, **run: object) -> Result:
        """Run the model through the data and beyond, with the noise of parameters, process and observations.

        At a row of the data the paths are as the filter knows them, having seen that row. Later they go on from there.

        Args:
            t_end: The time or the date at which to stop. The default is the last row of the data.
            **run: `scenarios`, whose changes begin where the data end, and `baseline`; `paths` (1,000) and `seed`;
                `save_every` (the usual gap between rows) or `save_at`; `observe_every` (that gap too, so that daily
                counts are drawn daily and summed to weekly saves); and `variables`, `outcomes`, `quantiles` and
                `keep_paths`, whose paths are real trajectories. Each is as in `simulate`.

        Returns:
            A `Result` of the observations and the compartments, with their medians and their 50% and 95% intervals.
        """
        return forecast(self._posterior.problem, self.draws, self.settings["particles"], t_end, run)

    def plot(
        self, path: PathLike | None = None, *, kind: str = "data", t_end: Time | None = None, ax: UserAxes | None = None
    ) -> Figure:
        """Draw the fit.

        Args:
            path: A .png, .pdf or .svg file to save the picture in.
            kind: "data" for the data over the predictive bands, "traces" for each chain's draws in their order, or
                "pairs" for the draws of each two parameters against each other.
            t_end: How far the bands go on past the data.
            ax: Axes of your own to draw on, one for each panel.

        Returns:
            The matplotlib figure.
        """
        from jaxepi.inference import plots  # matplotlib is slow to import

        require_known("kind of plot", [kind], ["data", "traces", "pairs"])
        if kind == "traces":
            return plots.traces(self._dataset["draws"], self.model.name, path, ax)
        if kind == "pairs":
            return plots.pairs(self._dataset["draws"], self.model.name, path, ax)
        observed = [f"observed({name})" for name in self.data.values]
        return plots.data_over_bands(self.data, self.forecast(t_end, variables=observed), path, ax)

    def to_arviz(self) -> InferenceData | xr.DataTree:
        """Return the fit in the form that ArviZ takes, so that `arviz.loo` and `arviz.compare` work on it.

        Returns:
            An `InferenceData`, or a `DataTree` from ArviZ 1.0 on. Its groups are the `posterior`, the sampler's
            `sample_stats`, the `observed_data`, and the `log_likelihood` of each value in the data at each draw.
        """
        stored = {str(name): array.values for name, array in self._dataset.items()}
        statistics = {name.removeprefix(_STATISTIC): own for name, own in stored.items() if name.startswith(_STATISTIC)}
        return to_arviz(self._posterior, self._dataset["draws"], statistics)

    def save(self, path: PathLike) -> None:
        """Write the whole fit, with its model and its data, to a file that `open_fit` reads.

        Args:
            path: The file's name, which ends in .nc.
        """
        write_netcdf(self._dataset, path)

    def __repr__(self) -> str:
        method = "posterior" if self.settings["method"] == "posterior" else "maximum likelihood"
        heading = f"{self._fitted.name}: {method} from {len(self.data.times):,} rows; log-likelihood {self.loglik:.6g}"
        if self.settings["sem"]:
            heading += f" ± {self.settings['sem']:.2g}"
        numbers = self.summary().drop(columns="note", errors="ignore")
        table = numbers.to_string(float_format="{:.4g}".format, index_names=False)
        return "\n".join([heading, "", table, *(f"\nWarning: {text}" for text in self.warnings)])

    @cached_property
    def _posterior(self) -> Posterior:
        problem = InferenceProblem(self._fitted, self.data, self.settings["floor"])
        return Posterior.from_problem(problem, self.settings["particles"])


def open_fit(path: PathLike, *, scheme: Scheme | None = None) -> Fit:
    """Read back a fit that `Fit.save` or `jaxepi fit --out` wrote.

    Args:
        path: The .nc file.
        scheme: Your own scheme, if the fit used one. A file holds no code, and a forecast or a profile needs it.

    Returns:
        The `Fit`, which can forecast and profile as it could before it was saved.

    Examples:
        >>> import jaxepi, pandas as pd
        >>> model = jaxepi.Model(
        ...     compartments={"X": 0},
        ...     parameters={"rate": 1},
        ...     flows={"arrival": "-> X: rate"},
        ...     observations={"cases": "poisson(total(arrival))"},
        ...     priors={"rate": "lognormal(2, 1)"},
        ... )
        >>> data = pd.DataFrame({"day": [1, 2, 3, 4], "cases": [8, 13, 9, 10]})
        >>> jaxepi.fit(model, data, scheme="euler", dt=1).save("fit.nc")
        >>> round(jaxepi.open_fit("fit.nc").params["rate"], 2)
        10.0
    """
    dataset = open_netcdf(path, _FORMAT)
    if scheme is None:
        return Fit(dataset)
    model, scheme = _stored_model(dataset), as_scheme(scheme)
    if model.run.get("scheme") not in (scheme.label, _as_text(scheme)):
        used = model.run.get("scheme", "the default scheme")
        raise ModelError(f"{path}: this fit was made with {used}, and not with {scheme.label}.")
    return Fit(dataset, model.with_tables(run={"scheme": scheme}))


def _stored_model(dataset: xr.Dataset) -> Model:
    return Model(**json.loads(dataset.attrs["model"]))


def _as_text(value: object) -> str:
    """Return what JSON stores of a value that it cannot hold: a scheme's label, or else the value as text."""
    if not isinstance(value, Scheme):
        return str(value)
    with suppress(ModelError):
        if type(as_scheme(value.label)) is not type(value):  # a user's scheme must not pass for a bundled one
            return f"own.{type(value).__name__}({value.label!r})"
    return value.label
