"""The progress bar of a fit. It is one line, which names the stage and keeps its clock running while code compiles."""

from __future__ import annotations

import sys
import threading

from tqdm import tqdm

_SECONDS_BETWEEN_REDRAWS = 1.0
_WITHOUT_A_TOTAL = "{desc} [{elapsed}]"


class Progress:
    """A bar that is open within a `with` statement. If `wanted` is None, it appears where a person is watching."""

    def __init__(self, wanted: bool | None) -> None:
        if wanted is None:
            wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._wanted, self._stage = wanted, "preparing"
        self._bar: tqdm | None = None
        self._closed = threading.Event()
        self._clock = threading.Thread(target=self._keep_redrawing, daemon=True)

    def __enter__(self) -> Progress:
        if self._wanted:
            self._bar = tqdm(desc=self._stage, bar_format=_WITHOUT_A_TOTAL, leave=False, smoothing=0)
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._closed.set()
            self._clock.join()
            self._bar.close()

    def show(self, stage: str, done: int = 0, total: int | None = None) -> None:
        """Say that so many of a stage's `total` rounds are done. Without a total, only name the stage."""
        bar = self._bar
        if bar is None:
            return
        with bar.get_lock():
            bar.total, bar.bar_format = total, None if total else _WITHOUT_A_TOTAL
            if stage != self._stage:
                self._stage = bar.desc = stage
                bar.reset()
                bar.initial = done  # a resumed stage has not done these in no time
            bar.update(done - bar.n)

    def _keep_redrawing(self) -> None:
        while self._bar is not None and not self._closed.wait(_SECONDS_BETWEEN_REDRAWS):
            self._bar.refresh()
