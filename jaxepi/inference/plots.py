"""The three pictures of a fit. Each is saved at `path` if there is one, and drawn on the user's axes if given."""

from __future__ import annotations

from itertools import combinations, cycle
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxepi.inference.posterior.data import ObservedData
from jaxepi.results import Result
from jaxepi.results.figures import COLOURS, UserAxes, create_panels, escape_label, finish_figure, omitted_panels_note
from jaxepi.results.plots.picture import Picture, spread_bands
from jaxepi.tables import PathLike

_MOST_IN_A_TRIANGLE = 16  # parameters


class _DataPanel(NamedTuple):
    """One observation in one combination of the strata that it differs by."""

    observation: str
    cell: int  # its position in the data
    title: str
    selection: dict[str, str]  # its labels in the forecast


def data_over_bands(data: ObservedData, predicted: Result, path: PathLike | None, user_axes: UserAxes | None) -> Figure:
    """Draw the data as points, over the median and the bands of the `predicted` observations."""
    picture, model = Picture(predicted, path, None, {}, "mean", user_axes, False), predicted.model
    panels = []
    for name, observable in model.declared.observables.items():
        own_lists = [key for key in model.strata if key in observable.over]
        any_label_of_the_rest = {key: labels[0] for key, labels in model.strata.items() if key not in own_lists}
        for cell, labels in enumerate(picture.label_combinations(own_lists)):
            selection = {"variable": f"observed({name})", **labels, **any_label_of_the_rest}
            panels.append(_DataPanel(name, cell, ", ".join(labels.values()), selection))

    figure, axes = picture.create_panels(len(panels), size=(6.0, 3.2) if len(panels) == 1 else (3.5, 2.6))
    bands, caption = spread_bands(predicted, predicted.settings["quantiles"])
    for ax, panel in zip(axes, panels):
        for edges in bands:
            low, high = (picture.select(edge, panel.selection) for edge in edges)
            ax.fill_between(picture.times, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
        ax.plot(picture.times, picture.select(predicted.quantiles.sel(quantile=0.5), panel.selection), color=COLOURS[0])
        observed = data.values[panel.observation][:, panel.cell]
        ax.plot(picture.times[: len(observed)], observed, "o", color="black", markersize=3, clip_on=False)
        picture.label_time(ax)
        picture.label_values(ax, panel.title, panel.observation)
    return picture.finish(figure, f"the data over the predicted median{caption}{omitted_panels_note(len(panels))}")


def traces(draws: xr.DataArray, title: str, path: PathLike | None, user_axes: UserAxes | None) -> Figure:
    """Draw each chain's draws in their order, with a panel for each parameter."""
    names = draws["parameter"].values
    figure, axes = create_panels(len(names), path, given=user_axes)
    for ax, name in zip(axes, names):
        for chain, colour in zip(draws.sel(parameter=name).values, cycle(COLOURS)):
            ax.plot(chain, color=colour, linewidth=0.4, alpha=0.8)
        ax.set(xlabel="draw", ylabel=escape_label(name), xmargin=0)
    return finish_figure(figure, path, f"{title}: each chain's draws{omitted_panels_note(len(names))}", user_axes)


def pairs(draws: xr.DataArray, title: str, path: PathLike | None, user_axes: UserAxes | None) -> Figure:
    """Draw the draws of each two parameters against each other, or the histogram of a single parameter."""
    columns = {name: draws.sel(parameter=name).values.ravel() for name in draws["parameter"].values}
    if len(columns) > 3 and user_axes is None:
        return _triangle_of_pairs(columns, title, path)
    name_pairs = list(combinations(columns, 2))
    figure, axes = create_panels(max(len(name_pairs), 1), path, size=(2.9, 2.6), given=user_axes)
    for ax, (x, y) in zip(axes, name_pairs):
        ax.plot(columns[x], columns[y], ".", color=COLOURS[0], markersize=2, alpha=0.25, rasterized=True)
        ax.set(xlabel=escape_label(x), ylabel=escape_label(y))
    if not name_pairs:
        ((name, values),) = columns.items()
        axes[0].hist(values, 40, color=COLOURS[0])
        axes[0].set(xlabel=escape_label(name), ylabel="draws")
    return finish_figure(figure, path, f"{title}: the draws{omitted_panels_note(len(name_pairs))}", user_axes)


def _triangle_of_pairs(columns: dict[str, np.ndarray], title: str, path: PathLike | None) -> Figure:
    """Draw a row and a column of panels for each parameter, so that only the outer ones need labels."""
    names = list(columns)[:_MOST_IN_A_TRIANGLE]
    side = len(names) - 1
    figure, (placeholder,) = create_panels(1, path, size=(1.4 * side, 1.3 * side))
    placeholder.remove()
    grid = figure.add_gridspec(side, side)
    for column, row in combinations(range(len(names)), 2):
        ax, x, y = figure.add_subplot(grid[row - 1, column]), names[column], names[row]
        ax.plot(columns[x], columns[y], ".", color=COLOURS[0], markersize=1, alpha=0.2, rasterized=True)
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize=8)
        ax.set(xlabel=escape_label(x), ylabel=escape_label(y))
        ax.label_outer()
    note = f" of the first {len(names)} of {len(columns)} parameters" if len(names) < len(columns) else ""
    return finish_figure(figure, path, f"{title}: the draws{note}", None)
