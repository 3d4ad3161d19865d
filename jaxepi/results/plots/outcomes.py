"""Outcomes against a swept parameter, or by scenario."""

from __future__ import annotations

from itertools import cycle

from matplotlib.figure import Figure

from jaxepi.errors import require_known
from jaxepi.results.figures import COLOURS, panels_shown, plain
from jaxepi.results.plots.picture import Picture, bands_of


def outcomes(picture: Picture, swept: str | None, scenarios: bool) -> Figure:
    found, settings = picture.result.outcomes, picture.result.settings
    require_known("outcome", picture.names or [], settings["outcomes"])
    names, cells = picture.names or list(settings["outcomes"]), picture.cells(["scenario"] * scenarios)
    spread = picture.statistic == "mean" and picture.paths > 1
    bands, caption = bands_of(found, settings["quantiles"]) if spread else ([], "")
    figure, axes = picture.panels(len(names))
    for ax, name in zip(axes, names):
        handles = []
        for k, (cell, colour) in enumerate(zip(cells, cycle(COLOURS))):
            arrays = [getattr(found, picture.statistic), *(edge for edges in bands for edge in edges)]
            values, *edges = (
                picture.select(x.sortby(swept) if swept else x, {"outcome": name, **cell}) for x in arrays
            )
            for low, high in zip(edges[::2], edges[1::2]):
                if swept:
                    ax.fill_between(values[swept], low, high, color=colour, alpha=0.18, linewidth=0)
                else:
                    ax.vlines(k, low, high, color=colour, alpha=0.4, linewidth=6)
            style = "o-" if values.size <= 30 else "-"
            handles += ax.plot(
                values[swept] if swept else [k],
                values.values.ravel(),
                style,
                color=colour,
                markersize=3 if swept else 7,
            )
        ax.set_xlabel(plain(swept or "scenario"))
        if not swept:
            ax.set_xticks(
                range(len(cells)), [plain(cell["scenario"]) for cell in cells], rotation=30 * (len(cells) > 3)
            )
            ax.set_xlim(-0.5, len(cells) - 0.5)
        picture.label_values(ax, name, picture.unit())
    if swept and scenarios:
        picture.legend(figure, axes, handles, [cell["scenario"] for cell in cells], "scenario")
    caption = f"{picture.statistic} of {picture.paths:,} paths{caption}" if picture.paths > 1 else "one path"
    return picture.finish(figure, caption + panels_shown(len(names)))
