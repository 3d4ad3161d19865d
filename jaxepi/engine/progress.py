"""A progress bar on standard error, for a person who is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from jaxepi.engine.plan import Plan, TileId


@contextmanager
def progress_bar(plan: Plan, show: bool | None) -> Iterator[Callable[[TileId, float], None]]:
    """Yields a function to call with each share of a tile that is done."""
    if show is None:
        show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not show:
        yield lambda tile, share: None
        return
    total, lock = plan.settings.paths * len(plan.settings.points), threading.Lock()
    with tqdm(total=total, unit=" paths", unit_scale=True, delay=0.5, leave=False) as bar:

        def advance(tile: TileId, share: float) -> None:
            points = plan.points_in(tile.block)
            with lock:
                bar.update(min(share * plan.paths_in(tile.batch) * (points.stop - points.start), total - bar.n))

        yield advance
