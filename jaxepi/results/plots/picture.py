"""What every plot of a result needs: selecting values by label, making panels, labelling axes, and the title.

A "selection" maps the names of dimensions to one label each, as in {"variable": "I", "age": "child"}. A model's strata
come in named lists, such as ages or towns, and each list is a dimension of the result.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.checks import finite_number
from jaxepi.model.times import date_as_time
from jaxepi.results.figures import (
    PANEL_SIZE,
    UserAxes,
    add_legend,
    create_panels,
    escape_label,
    finish_figure,
    time_label,
)
from jaxepi.results.run_statistics import RunStatistics
from jaxepi.results.statistics import Statistics
from jaxepi.schemes import BY_NAME
from jaxepi.tables import PathLike

MAX_STRATA = 24  # that can be told apart as lines
_MOST_BANDS = 3
LOG_SCALE_RANGE = 1e-6  # a log scale ends this far below the peak, or a dying tail would fill the panel
_STATISTIC_IN_WORDS = {
    "mean": "mean",
    "var": "variance",
    "std": "standard deviation",
    "sem": "standard error",
    "min": "minimum",
    "max": "maximum",
}


@dataclass(frozen=True)
class Picture:
    """A request to plot a result, with the steps that all kinds of plot share.

    Attributes:
        result: The result to draw.
        path: The file to write, if any.
        names: The variables or outcomes to draw, or None for all.
        at: The selection that holds for the whole figure. The title states it.
        statistic: The name of the statistic to draw, such as "mean".
        ax: The user's own axes, or None for a new figure.
        log: Whether the values have a logarithmic scale.
    """

    result: RunStatistics
    path: PathLike | None
    names: list[str] | None
    at: dict[str, object]
    statistic: str
    ax: UserAxes | None
    log: bool

    @property
    def strata(self) -> list[str]:
        """The names of the lists of strata that the result has and that `at` does not select from."""
        return [name for name in self.result.model.strata if name in self.result.mean.dims and name not in self.at]

    @property
    def has_many_strata(self) -> bool:
        """Whether there are too many strata left to draw a line for each."""
        return len(self.label_combinations(self.strata)) > MAX_STRATA

    @property
    def path_count(self) -> int:
        """The number of paths that the run simulated."""
        return self.result.settings["paths"]

    @property
    def times(self) -> np.ndarray:
        """The saved times, as dates if the model has a start date."""
        return self.result.mean["date" if self.result.model.calendar else "time"].values

    def variables_over_time(self) -> list[str]:
        """Return the variables to draw against time, or raise a ModelError if the request does not allow that."""
        if "time" in self.at:
            raise ModelError('at: a plot over time cannot hold the time. Use kind="heatmap" on a sweep.')
        saved = self.result.mean["variable"].values.tolist()
        require_known("variable", self.names or [], saved)
        return self.names or saved

    def label_combinations(self, dimensions: Sequence[str]) -> list[dict[str, str]]:
        """Return a selection for each combination of the dimensions' labels. No dimensions give one empty selection."""
        labels = [self.result.mean[name].values for name in dimensions]
        return [dict(zip(dimensions, combination)) for combination in product(*labels)]

    def select(self, array: xr.DataArray, selection: Mapping[str, object]) -> xr.DataArray:
        """Return the part of `array` at the labels in `at` and `selection`, ignoring dimensions that it lacks."""
        for name, label in {**self.at, **selection}.items():
            if name not in array.dims:
                continue
            if name == "time":
                label = date_as_time(label, self.result.model.calendar)
            array = array.isel({name: _find_label(name, label, array[name].values)})
        return array

    def create_panels(self, count: int, size: tuple[float, float] = PANEL_SIZE) -> tuple[Figure, list[Axes]]:
        """Return a figure and axes for `count` panels: the user's own, or new ones of `size` inches each."""
        return create_panels(count, self.path, size=size, given=self.ax)

    def label_time(self, ax: Axes) -> None:
        """Label the horizontal axis with times, or with dates if the model has a start date."""
        model = self.result.model
        if model.calendar:
            ax.set(xlabel="date", xmargin=0)
            locator = AutoDateLocator(minticks=3, maxticks=6)
            ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        else:
            ax.set(xlabel=time_label(model.time_unit), xmargin=0)

    def label_values(self, ax: Axes, title: str, axis_label: str) -> None:
        """Give a finished panel its title, and label and scale its vertical axis."""
        ax.set_title(escape_label(title), fontsize=10)
        ax.set_ylabel(escape_label(axis_label))
        if self.log:
            ax.set_yscale("log", nonpositive="clip")
            peaks = [np.nanmax(line.get_ydata(), initial=0) for line in ax.lines]
            peaks = [peak for peak in peaks if peak > 0]
            if peaks:
                top = max(ax.dataLim.y1, *peaks)  # a band may reach far above its line
                ax.set_ylim(max(ax.get_ylim()[0], min(peaks) * LOG_SCALE_RANGE), 2 * top)
        elif np.ptp(ax.get_ylim()) >= 100 and max(np.abs(ax.get_ylim())) < 1e10:
            ax.yaxis.set_major_formatter("{x:,.0f}")  # the ticks are whole numbers, and short enough to write out

    def interval_note(self, name: str) -> str:
        """Return words such as ", per day" for a flow, and nothing for any other variable.

        A flow is saved as the amount moved since the save before, so its values depend on the interval between saves.
        """
        model = self.result.model
        if name not in model.flows and name not in model.moves:
            return ""
        intervals = np.diff(self.result.mean["time"].values)
        if len(intervals) == 0 or not np.allclose(intervals, intervals[0]):
            return ", since the last save"
        unit = model.time_unit or "time units"
        if np.isclose(intervals[0], 1):
            return f", per {unit.removesuffix('s')}"
        return f", per {intervals[0]:g} {unit}"

    def value_label(self, name: str = "") -> str:
        """Return the label of the axis or colour bar that shows the variable `name`, such as "mean per day"."""
        words = _STATISTIC_IN_WORDS[self.statistic]
        if self.path_count == 1 and self.statistic == "mean":
            words = "value"
        return words + self.interval_note(name).lstrip(",")

    def describe_statistic(self, spread_note: str = "") -> str:
        """Return a caption such as "mean of 1,000 paths", followed by `spread_note` if there are several paths."""
        if self.path_count > 1:
            return f"{self.statistic} of {self.path_count:,} paths{spread_note}"
        return "one path"

    def add_legend(
        self, figure: Figure, axes: Sequence[Axes], handles: Sequence[Artist], labels: Sequence[str], title: str
    ) -> None:
        """Add a legend beside the panels, or inside the last of them if the axes are the user's."""
        add_legend(figure, handles, labels, title, None if self.ax is None else axes)

    def finish(self, figure: Figure, caption: str) -> Figure:
        """Title the figure with the model, the selection, `caption` and the scheme; write any file; and return it."""
        subject = self.result.model.name
        for name, label in self.at.items():
            subject += f", {name} = {format_label(label)}"
        if self.result.contrast:
            subject += f", {self.result.contrast}"
        return finish_figure(figure, self.path, f"{subject}: {caption} ({self._describe_scheme()})", self.ax)

    def _describe_scheme(self) -> str:
        """Return the scheme's label, with the step size unless the scheme is a bundled one that needs no step."""
        label = self.result.settings["scheme"]
        if label in BY_NAME and BY_NAME[label].event_driven:
            return label
        return f"{label}, dt = {float(self.result.step_size.max()):.3g}"


class Band(NamedTuple):
    """The lower and upper edges of a shaded band that shows the spread of the paths."""

    low: xr.DataArray
    high: xr.DataArray


def spread_bands(statistics: Statistics, quantiles: list[float]) -> tuple[list[Band], str]:
    """Return the bands to draw around a mean, and words for them to add to a caption.

    The levels in `quantiles` are paired from the outside in, and of many pairs only a few are drawn. With fewer than
    two levels, one band spans a standard deviation either side of the mean.
    """
    levels = sorted(quantiles)
    level_pairs = list(zip(levels[: len(levels) // 2], reversed(levels)))
    if len(level_pairs) > _MOST_BANDS:  # more would merge into one blot
        level_pairs = [level_pairs[k] for k in np.linspace(0, len(level_pairs) - 1, _MOST_BANDS).round().astype(int)]
    if level_pairs:
        values = statistics.quantiles
        bands = [Band(values.sel(quantile=low), values.sel(quantile=high)) for low, high in level_pairs]
        ranges = " and ".join(f"{100 * low:g}–{100 * high:g}%" for low, high in level_pairs)
        ranges = ranges.replace(" and ", ", ", max(len(level_pairs) - 2, 0))
        return bands, f", with {ranges} bands"
    # No path went beyond the extremes, so neither does the band.
    lower = (statistics.mean - statistics.std).clip(statistics.min)
    upper = (statistics.mean + statistics.std).clip(max=statistics.max)
    return [Band(lower, upper)], " ± one standard deviation"


def format_label(label: object) -> str:
    """Return a label as short text, with four significant digits if it is a number."""
    if isinstance(label, int | float | np.number):
        return f"{label:.4g}"
    return str(label)


def has_text_labels(labels: np.ndarray) -> bool:
    """Return whether a dimension's labels are text, as those of strata and scenarios are, and not numbers."""
    return labels.dtype.kind in "OU"


def _find_label(dimension: str, wanted: object, labels: np.ndarray) -> int:
    """Return the position of `wanted` among a dimension's labels. A number may be off by rounding."""
    if has_text_labels(labels):
        require_known(f"label of {dimension}", [wanted], labels.tolist())
        return labels.tolist().index(wanted)
    with located(f"at, {dimension}"):
        number = finite_number(wanted)
    nearest = int(abs(labels - number).argmin())
    if not np.isclose(labels[nearest], number, rtol=1e-9, atol=0):
        raise ModelError(f"at: {dimension} has no {quote(wanted)}. The nearest is {labels[nearest]:.12g}.")
    return nearest
