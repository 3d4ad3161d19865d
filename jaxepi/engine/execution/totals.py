"""What a run has finished so far, block by block, in memory that does not grow with the sweep."""

from __future__ import annotations

import io
import json
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.execution.scratch import ScratchFile
from jaxepi.results.moments import Moments
from jaxepi.results.quantiles import Run
from jaxepi.results.scrambles import Scrambles
from jaxepi.results.summary import Sample, Summary


class Tally(NamedTuple):
    """A block's first paths. A partly filled tile stays apart, so that a longer run can replace it."""

    full: Summary | None = None
    partial: Summary | None = None

    @property
    def paths(self) -> int:
        return sum(part.paths for part in self if part)

    def with_tile(self, tile: Summary, tile_paths: int) -> Tally:
        if tile.paths < tile_paths:
            return Tally(self.full, tile)
        return Tally(self.full.merge(tile) if self.full else tile)

    def total(self) -> Summary:
        first, *rest = (part for part in self if part)
        return first.merge(*rest) if rest else first


class Totals:
    """The latest block's tally is at hand. The others wait in `scratch`, or are forgotten if there is none."""

    def __init__(self, scratch: ScratchFile | None = None) -> None:
        self._scratch = scratch
        self._stowed: dict[int, int] = {}  # the paths of each block in the scratch file
        self._latest: dict[int, Tally] = {}  # replaced in one assignment, so Ctrl-C finds the totals whole

    def paths(self) -> dict[int, int]:
        """How many each block holds."""
        return self._stowed | {block: tally.paths for block, tally in self._latest.items()}

    def get(self, block: int) -> Tally:
        if block in self._latest:
            return self._latest[block]
        return _decode(self.packed(block)) if block in self._stowed else Tally()

    def put(self, block: int, tally: Tally) -> None:
        for other, earlier in self._latest.items():
            if other != block and self._scratch:
                self.stow(other, earlier.paths, _encode(earlier))
        self._latest = {block: tally}

    def packed(self, block: int) -> bytes:
        """A block's tally as bytes."""
        assert self._scratch
        return _encode(self._latest[block]) if block in self._latest else self._scratch.read(block)

    def stow(self, block: int, paths: int, packed: bytes) -> None:
        """Take in what `packed` gave."""
        assert self._scratch
        self._scratch.write(block, packed)
        self._stowed[block] = paths


# These names and their fields are part of the checkpoint's format.
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Tally, Summary, Sample, Moments, Run, Scrambles)}


def _encode(tally: Tally) -> bytes:
    """A line of JSON that outlines the tree, then its arrays in NumPy's format. Nothing is pickled."""
    arrays = io.BytesIO()
    return json.dumps(_outline(tally, arrays)).encode() + b"\n" + arrays.getbuffer()


def _outline(value: Any, arrays: io.BytesIO) -> Any:
    if isinstance(value, np.ndarray):
        np.save(arrays, np.ascontiguousarray(value), allow_pickle=False)
        return "array"
    if type(value) in _RECORDS.values():
        return {type(value).__name__: {name: _outline(field, arrays) for name, field in value._asdict().items()}}
    return [_outline(item, arrays) for item in value] if isinstance(value, tuple) else value


def _decode(packed: bytes) -> Tally:
    stream = io.BytesIO(packed)
    return _build(json.loads(stream.readline()), stream)


def _build(outline: Any, arrays: io.BytesIO) -> Any:
    if outline == "array":
        return np.load(arrays, allow_pickle=False)
    if isinstance(outline, dict):
        [(kind, fields)] = outline.items()
        return _RECORDS[kind](**{name: _build(field, arrays) for name, field in fields.items()})
    return tuple(_build(item, arrays) for item in outline) if isinstance(outline, list) else outline
