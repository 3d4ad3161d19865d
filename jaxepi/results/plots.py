"""Pictures of a result: means with bands, sample paths, and heat maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxepi.errors import ModelError, located, quote, require_known
from jaxepi.model.values import finite_number, name_list
from jaxepi.results.ensemble import Ensemble
from jaxepi.results.figures import COLOURS, finish, legend, panels, panels_shown, plain, time_label
from jaxepi.results.statistics import STATISTICS, Statistics
from jaxepi.tables import PathLike

_MOST_LINES = 200
_MOST_TICKS = 7
_MOST_BANDS = 6  # more would hide each other


def plot(
    result: Ensemble,
    path: PathLike | None,
    kind: str | None,
    variables: Sequence[str] | None,
    at: Mapping[str, Any] | None,
    statistic: str,
) -> Figure:
    """What `Result.plot` draws."""
    require_known("statistic", [statistic], STATISTICS)
    at = dict(at or {})
    swept = [str(name) for name in result.failed.dims if name not in at]
    grid = [name for name in swept if result.failed.sizes[name] > 1]
    kind = kind or ("heatmap" if len(grid) >= 2 else "bands")
    require_known("kind of plot", [kind], ["bands", "paths", "outcomes", "heatmap"])
    require_known("dimension", at, [str(name) for name in result.mean.dims if name != "variable"])
    wanted = 2 if kind == "heatmap" else 1
    if len(grid) < wanted == 2:
        raise ModelError("a heat map needs a sweep over two parameters.")
    if kind == "outcomes" and grid[:1] in ([], ["point"]):
        raise ModelError('a plot of outcomes needs a sweep over a parameter, as in sweep={"beta": [0.3, 0.4, 0.5]}.')
    # What a picture has no room for is held at its middle value, which the title states.
    for name in (name for name in swept if name not in grid[:wanted]):
        at[name] = result.failed[name].values[result.failed.sizes[name] // 2]
    names = None if variables is None else name_list(variables)
    if kind == "heatmap":
        figure, caption = _heat_maps(result, path, names, at, statistic, grid[:2])
    elif kind == "outcomes":
        figure, caption = _outcomes(result, path, names, at, statistic, grid[0])
    else:
        figure, caption = _over_time(result, path, names, at, statistic, grid[0] if grid else None, kind == "paths")
    held = "".join(f", {name} = {_short(value)}" for name, value in at.items())
    return finish(figure, path, f"{result.model.name}{held}: {caption}")


def _select(array: xr.DataArray, at: Mapping[str, Any]) -> xr.DataArray:
    for name, value in at.items():
        if name in array.dims:
            array = array.isel({name: _position(name, value, array[name].values)})
    return array


def _position(name: str, value: Any, labels: np.ndarray) -> int:
    if labels.dtype.kind in "OU":
        require_known(f"label of {name}", [value], labels.tolist())
        return labels.tolist().index(value)
    with located(f"at, {name}"):
        nearest = int(abs(labels - finite_number(value)).argmin())
    if not np.isclose(labels[nearest], value, 1e-9, 0):
        raise ModelError(f"at: {name} has no {quote(value)}. The nearest is {labels[nearest]:.12g}.")
    return nearest


def _short(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def _over_time(
    result: Ensemble,
    path: PathLike | None,
    names: list[str] | None,
    at: dict[str, Any],
    statistic: str,
    swept: str | None,
    paths_only: bool,
) -> tuple[Figure, str]:
    if "time" in at:
        raise ModelError('at: a plot over time cannot hold the time. Use kind="heatmap".')
    mean, count = _select(getattr(result, statistic), at), result.settings["paths"]
    saved = mean["variable"].values.tolist()
    require_known("variable", names or [], saved)
    stratum = next((name for name in result.model.strata if name in mean.dims), None)
    across = swept or stratum
    cells = [{"variable": name} for name in names or saved]
    if swept and stratum:
        cells = [{**cell, stratum: label} for cell in cells for label in mean[stratum].values]
    shown = panels_shown(len(cells))
    labels = mean[across].values if across else np.zeros(1)
    lines = np.unique(np.linspace(0, len(labels) - 1, _MOST_LINES).round().astype(int))
    shown += f"; {len(lines)} of {len(labels):,} points" if len(lines) < len(labels) else ""
    few = len(labels) <= _MOST_BANDS
    spread = statistic == "mean" and not paths_only and count > 1
    bands, caption = _bands(result, result.settings["quantiles"]) if spread and few else ([], "")
    with_paths = paths_only or (spread and across is None and hasattr(result, "paths"))
    kept = result.paths if with_paths else None
    scale = None
    if len(labels) > len(COLOURS):
        levels = labels if swept else np.arange(len(labels))
        scale = ScalarMappable(Normalize(levels.min(), levels.max()), colormaps["viridis"])

    figure, axes = panels(len(cells), path)
    time, unit, flows = mean["time"].values, result.model.time_unit, result.model.flows
    for position, (ax, cell) in enumerate(zip(axes, cells)):
        handles = []
        for i in lines:
            colour = scale.to_rgba(levels[i]) if scale else COLOURS[(i if across else position) % len(COLOURS)]
            here = {**at, **cell, **({across: labels[i]} if across else {})}
            for low, high in bands:
                ax.fill_between(time, _select(low, here), _select(high, here), color=colour, alpha=0.18, linewidth=0)
            if kept is not None:
                ax.plot(time, _select(kept, here)[:, :_MOST_LINES], color=colour, alpha=0.35, linewidth=0.5)
            style: dict[str, Any] = {"linewidth": 1.7 if few else 0.9, "marker": "o" if len(time) == 1 else None}
            handles += ax.plot(time, _select(mean, here), color=colour, **style)
        ax.set(xlabel=time_label(unit), xmargin=0)
        amount = _per_save(time, unit) if cell["variable"] in flows else ""
        _title_and_thousands(ax, ", ".join(cell.values()) + amount)
    if scale and swept:
        figure.colorbar(scale, ax=axes, label=plain(swept), aspect=35)
    elif across:
        legend(figure, handles, [_point_label(mean, across, i) for i in lines], across)
    caption += f" and {min(kept.sizes['path'], _MOST_LINES)} of the paths" if kept is not None else ""
    return figure, (f"{statistic} of {count:,} paths{caption}" if count > 1 else "one path") + shown


def _per_save(times: np.ndarray, unit: str) -> str:
    """A flow is saved as the amount moved since the save before."""
    gaps = np.diff(times)
    if not (len(gaps) and np.allclose(gaps, gaps[0])):
        return ", since the last save"
    unit = unit or "time units"
    return f", per {unit.removesuffix('s')}" if np.isclose(gaps[0], 1) else f", per {gaps[0]:g} {unit}"


def _title_and_thousands(ax: Axes, title: str) -> None:
    ax.set_title(plain(title), fontsize=10)
    if np.ptp(ax.get_ylim()) >= 100 and max(np.abs(ax.get_ylim())) < 1e10:
        ax.yaxis.set_major_formatter("{x:,.0f}")


def _outcomes(
    result: Ensemble, path: PathLike | None, names: list[str] | None, at: dict[str, Any], statistic: str, swept: str
) -> tuple[Figure, str]:
    outcomes, count = result.outcomes, result.settings["paths"]
    require_known("outcome", names or [], result.settings["outcomes"])
    names = names or list(result.settings["outcomes"])
    bands, caption = _bands(outcomes, result.settings["quantiles"]) if statistic == "mean" and count > 1 else ([], "")
    figure, axes = panels(len(names), path)
    for ax, name in zip(axes, names):
        here = {**at, "outcome": name}
        values = _select(getattr(outcomes, statistic), here).sortby(swept)
        for edges in bands:
            low, high = (_select(edge, here).sortby(swept) for edge in edges)
            ax.fill_between(values[swept], low, high, color=COLOURS[0], alpha=0.18, linewidth=0)
        ax.plot(values[swept], values, "o-" if len(values) <= 30 else "-", color=COLOURS[0], markersize=3)
        ax.set_xlabel(plain(swept))
        _title_and_thousands(ax, name)
    return figure, (f"{statistic} of {count:,} paths{caption}" if count > 1 else "one path") + panels_shown(len(names))


def _point_label(array: xr.DataArray, dimension: str, i: int) -> str:
    if dimension != "point":
        return _short(array[dimension].values[i])
    design = (name for name, values in array.coords.items() if values.dims == ("point",) and name != "point")
    return ", ".join(f"{name} = {_short(array[name].values[i])}" for name in design)


def _bands(result: Statistics, quantiles: list[float]) -> tuple[list[tuple[xr.DataArray, xr.DataArray]], str]:
    """Pairs of lower and upper edges, and words for them."""
    levels = sorted(quantiles)
    if pairs := list(zip(levels[: len(levels) // 2], reversed(levels))):
        edges = [(result.quantiles.sel(quantile=low), result.quantiles.sel(quantile=high)) for low, high in pairs]
        return edges, f", with {' and '.join(f'{100 * low:g}–{100 * high:g}%' for low, high in pairs)} bands"
    low, high = result.mean - result.std, result.mean + result.std  # clipped, as no path went beyond the extremes
    return [(low.clip(result.min), high.clip(max=result.max))], " ± one standard deviation"


def _heat_maps(
    result: Ensemble,
    path: PathLike | None,
    names: list[str] | None,
    at: dict[str, Any],
    statistic: str,
    grid: list[str],
) -> tuple[Figure, str]:
    moment = {"time": result.mean["time"].values[-1], **at}
    saved = _select(getattr(result, statistic), moment)
    maps = {name: (f"{name} at t = {moment['time']:g}", saved.sel(variable=name)) for name in saved["variable"].values}
    outcomes = result.settings["outcomes"]
    maps |= {name: (name, _select(getattr(result.outcomes, statistic), at).sel(outcome=name)) for name in outcomes}
    require_known("variable or outcome", names or [], maps)
    cells: list[tuple[str, xr.DataArray]] = []
    for label, values in (maps[name] for name in names or outcomes or maps):
        stratum = next((name for name in result.model.strata if name in values.dims), None)
        parts = (
            {f"{label}, {k}": values.sel({stratum: k}) for k in values[stratum].values} if stratum else {label: values}
        )
        cells += parts.items()
    figure, axes = panels(len(cells), path, size=(3.8, 3.0))
    for ax, (label, values) in zip(axes, cells):
        _heat_map(figure, ax, values.sortby(grid).transpose(*reversed(grid)), label)
    shown = panels_shown(len(cells))
    count = result.settings["paths"]
    return figure, (f"{statistic} over {count:,} paths" if count > 1 else "one path at each point") + shown


def _heat_map(figure: Figure, ax: Axes, values: xr.DataArray, label: str) -> None:
    up, along = values.dims
    mesh = ax.pcolormesh(values[along], values[up], values, shading="nearest", cmap="viridis", rasterized=True)
    figure.colorbar(mesh, ax=ax).ax.tick_params(labelsize=9)
    ax.set(xlabel=plain(along), ylabel=plain(up))
    for axis, labels in ((ax.xaxis, values[along].values), (ax.yaxis, values[up].values)):
        if len(labels) <= _MOST_TICKS:  # or ticks would mark values that were never swept
            axis.set_ticks(labels, map(_short, labels))
    ax.set_title(plain(label), fontsize=10)
