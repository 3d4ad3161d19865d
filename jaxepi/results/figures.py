"""The look that all of the package's figures share. No global matplotlib setting is touched."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import ModelError
from jaxepi.results.files import require_writable, whole_file
from jaxepi.tables import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
MOST_PANELS = 24
# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def panels(
    count: int,
    path: PathLike | None,
    columns: int | None = None,
    size: tuple[float, float] = (3.5, 2.6),
    given: Any = None,
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, or the most that fit. Without a `path`, `plt.show()` shows it.

    Axes that the user has `given` serve instead.
    """
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    if given is not None:
        axes = list(np.ravel(given))
        if others := [ax for ax in axes if not isinstance(ax, Axes)]:
            raise ModelError(f"ax: expected matplotlib's Axes, but got a {type(others[0]).__name__}.")
        if len(axes) < count:
            raise ModelError(f"ax: this picture needs {count} of matplotlib's Axes. Give more, or draw less.")
        return axes[0].get_figure(root=True), axes[:count]
    count = min(count, MOST_PANELS)
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4)
    rows = math.ceil(count / columns)
    options: dict[str, Any] = {
        "figsize": (size[0] * columns + 1, size[1] * rows + 0.7),
        "layout": "constrained",
    }
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        require_writable(path, PICTURE_SUFFIXES)
        figure = Figure(**options)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


def plain(label: object) -> str:
    """A user's label, safe from being read as a formula."""
    return str(label).replace("$", r"\$")


def time_label(unit: str | None) -> str:
    return plain(f"time ({unit})" if unit else "time")


def panels_shown(wanted: int) -> str:
    """What a caption must admit if not all of the panels fit."""
    return f"; the first {MOST_PANELS} of {wanted} panels" if wanted > MOST_PANELS else ""


def legend(
    figure: Figure, handles: Sequence[Any], labels: Sequence[object], title: str | None = None, given: Any = None
) -> None:
    """Beside the panels, where it hides nothing; or in the last of the axes that the user has `given`."""
    texts = [plain(label) for label in labels]
    style: dict[str, Any] = {"title": title and plain(title), "frameon": False, "fontsize": 9}
    if given is None:
        figure.legend(handles, texts, loc="outside right center", **style)
    else:
        np.ravel(given)[-1].legend(handles, texts, **style)


def finish(figure: Figure, path: PathLike | None, title: str | None = None, given: Any = None) -> Figure:
    """A figure whose axes the user has `given` gets no title."""
    if title and given is None:
        figure.suptitle(plain(title), fontsize=10, wrap=True)
    if path is not None:
        with whole_file(path) as scratch:
            figure.savefig(scratch, dpi=200)
    return figure
