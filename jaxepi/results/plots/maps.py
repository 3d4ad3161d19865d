"""Heat maps: over two swept parameters, or over the strata and the time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxepi.errors import require_known
from jaxepi.results.figures import panels_shown, plain
from jaxepi.results.plots.picture import Picture, short
from jaxepi.results.plots.trajectories import MOST_STRATA

_MOST_TICKS = 7
_SIZE = 3.8, 3.0


def sweep_maps(picture: Picture, grid: list[str], apart: list[str]) -> Figure:
    """Of the outcomes, or else of the variables at the last time. Each label of the dimensions `apart` has a panel."""
    result, statistic = picture.result, picture.statistic
    outcomes, saved = result.settings["outcomes"], result.mean["variable"].values.tolist()
    moment = picture.at.get("time", result.mean["time"].values[-1])
    require_known("variable or outcome", picture.names or [], [*saved, *outcomes])
    added = picture.strata if len(picture.cells(picture.strata)) > MOST_STRATA and statistic == "mean" else []
    cells: list[tuple[str, Any, dict[str, Any]]] = []
    for name in picture.names or outcomes or saved:
        if name in outcomes:
            cells += [(name, getattr(result.outcomes, statistic).sel(outcome=name), x) for x in picture.cells(apart)]
        else:
            values = picture.select(getattr(result, statistic), {"time": moment, "variable": name}).sum(
                added, skipna=False
            )
            label = f"{'total ' * bool(added)}{name} at t = {short(moment)}"
            cells += [(label, values, x) for x in picture.cells([*apart, *(() if added else picture.strata)])]
    figure, axes = picture.panels(len(cells), size=_SIZE)
    for ax, (label, values, cell) in zip(axes, cells):
        values = picture.select(values, cell).sortby(grid).transpose(*reversed(grid))
        _draw(
            picture, ax, [values[name].values for name in grid], values.values, ", ".join([label, *cell.values()]), ""
        )
        ax.set(xlabel=plain(grid[0]), ylabel=plain(grid[1]))
        for axis, name in zip((ax.xaxis, ax.yaxis), grid):
            if len(labels := values[name].values) <= _MOST_TICKS:  # or ticks would mark values that were never swept
                axis.set_ticks(labels, map(short, labels))
    caption = f"{statistic} over {picture.paths:,} paths" if picture.paths > 1 else "one path at each point"
    return picture.finish(figure, caption + panels_shown(len(cells)))


def strata_over_time(picture: Picture, apart: list[str]) -> Figure:
    """With a row for each label of the longest list."""
    values = getattr(picture.result, picture.statistic)
    rows = max(picture.strata, key=lambda name: values.sizes[name])
    others = picture.cells([*apart, *(name for name in picture.strata if name != rows)])
    cells, labels = [{"variable": name, **cell} for name in picture.variables() for cell in others], values[rows].values
    figure, axes = picture.panels(len(cells), size=_SIZE)
    for ax, cell in zip(axes, cells):
        own = picture.select(values, cell).transpose(rows, "time").values
        _draw(
            picture,
            ax,
            [picture.times, np.arange(len(labels))],
            own,
            ", ".join(cell.values()),
            picture.unit(cell["variable"]),
        )
        ticks = np.unique(np.linspace(0, len(labels) - 1, _MOST_TICKS).round().astype(int))
        ax.set_yticks(ticks, [plain(label) for label in labels[ticks]])
        ax.set(ylabel=plain(rows), ylim=(len(labels) - 0.5, -0.5))
        picture.label_time(ax)
    caption = f"{picture.statistic} of {picture.paths:,} paths" if picture.paths > 1 else "one path"
    return picture.finish(figure, caption + panels_shown(len(cells)))


def _draw(picture: Picture, ax: Axes, centres: list[np.ndarray], values: np.ndarray, title: str, unit: str) -> None:
    positive = values[values > 0]
    norm = (
        LogNorm(max(positive.min(), 1e-6 * positive.max()), positive.max()) if picture.log and positive.size else None
    )
    values = values.clip(norm.vmin or 0) if norm else values
    mesh = ax.pcolormesh(*centres, values, shading="nearest", cmap="viridis", norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=plain(unit)).ax.tick_params(labelsize=9)
    ax.set_title(plain(title), fontsize=10)
