"""Lines over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxepi.errors import ModelError
from jaxepi.results.figures import COLOURS, panels_shown, plain
from jaxepi.results.plots.picture import Picture, bands_of, short

MOST_STRATA = 24  # that can be told apart as lines
_MOST_LINES = 200
_MOST_BANDS = 6  # more would hide each other


def over_time(picture: Picture, across: str | None, kind: str) -> Figure:
    """With a line for each label of `across`, or else of a list of strata."""
    result, names, strata = picture.result, picture.variables(), picture.strata
    many = len(picture.cells(strata)) > MOST_STRATA
    added = strata if kind == "total" or (kind == "paths" and many) else []
    if added and picture.statistic != "mean":
        raise ModelError(f"the {picture.statistic} of a total does not follow from the strata's. Run with by=[].")
    strata = [name for name in strata if name not in added]
    mean = getattr(result, picture.statistic).sum(added, skipna=False)
    across = across or next((name for name in strata if mean.sizes[name] <= MOST_STRATA), None)
    if across is None and len(names) > 1 and picture.ax is not None and np.size(picture.ax) == 1:
        across, mean = "variable", mean.sel(variable=names)
    cells = picture.cells([name for name in strata if name != across])
    cells = cells if across == "variable" else [{"variable": name, **cell} for name in names for cell in cells]
    labels = mean[across].values if across else np.zeros(1)
    lines = np.unique(np.linspace(0, len(labels) - 1, _MOST_LINES).round().astype(int))
    few, spread = len(labels) <= _MOST_BANDS, picture.statistic == "mean" and kind != "paths" and picture.paths > 1
    bands, caption = bands_of(result, result.settings["quantiles"]) if spread and few and not added else ([], "")
    with_paths = kind == "paths" or (spread and len(labels) == 1 and hasattr(result, "paths"))
    kept = (
        result.paths.isel(path=slice(max(_MOST_LINES // len(lines), 1))).sum(added, skipna=False)
        if with_paths
        else None
    )
    numeric = across is not None and labels.dtype.kind not in "OU"
    levels = labels if numeric else np.arange(len(labels))
    scale = (
        ScalarMappable(Normalize(levels.min(), levels.max()), colormaps["viridis"])
        if len(labels) > len(COLOURS)
        else None
    )

    figure, axes = picture.panels(len(cells))
    for position, (ax, cell) in enumerate(zip(axes, cells)):
        handles = []
        for i in lines:
            colour = scale.to_rgba(levels[i]) if scale else COLOURS[(i if across else position) % len(COLOURS)]
            here = {**cell, **({across: labels[i]} if across else {})}
            for edges in bands:
                low, high = (picture.select(edge, here) for edge in edges)
                ax.fill_between(picture.times, low, high, color=colour, alpha=0.18, linewidth=0)
            if kept is not None:
                ax.plot(picture.times, picture.select(kept, here), color=colour, alpha=0.35, linewidth=0.5)
            style: dict[str, Any] = {
                "linewidth": 1.7 if few else 0.9,
                "marker": "o" if len(picture.times) == 1 else None,
            }
            handles += ax.plot(picture.times, picture.select(mean, here), color=colour, **style)
        picture.label_time(ax)
        name = cell.get("variable", names[0])
        picture.label_values(ax, ", ".join(cell.values()) + picture.per_save(name), picture.unit(name))
    if scale and numeric:
        figure.colorbar(scale, ax=axes, label=plain(across), aspect=35)
    elif across:
        picture.legend(figure, axes, handles, [_label(mean, across, i) for i in lines], across)
    caption += f" and {kept.sizes['path']} of the paths" if kept is not None else ""
    caption = f"{picture.statistic} of {picture.paths:,} paths{caption}" if picture.paths > 1 else "one path"
    caption += f", in total over {' and '.join(added)}" * bool(added) + panels_shown(len(cells))
    return picture.finish(figure, caption + f"; {len(lines)} of {len(labels):,} points" * (len(lines) < len(labels)))


def _label(array: xr.DataArray, dimension: str, i: int) -> str:
    if dimension != "point":
        return short(array[dimension].values[i])
    design = (name for name, values in array.coords.items() if values.dims == ("point",) and name != "point")
    return ", ".join(f"{name} = {short(array[name].values[i])}" for name in design)
