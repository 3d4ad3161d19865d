"""The file that keeps a fit's progress, so that the same call can resume it.

It is a NumPy .npz archive with these arrays:

    format            the version of this layout
    fit               the fit's fingerprint as JSON: all that decides its answer, entry by entry
    STAGE             how many rounds a stage, such as "search" or "NUTS", has done
    STAGE: FIELD      a field of that stage's state

Format 1 has a digest in place of the fingerprint, and other names for the fields. Formats 1 and 2 count longer rounds,
and hold no statistics of the draws. Each is converted to the next as it is read.
"""

from __future__ import annotations

import io
import json
import re
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from jaxepi.engine import Fingerprint, claim_checkpoint
from jaxepi.errors import ModelError
from jaxepi.results.files import atomic_write
from jaxepi.tables import PathLike

FORMAT_VERSION = 3
_SECONDS_BETWEEN_SAVES = 2.0
_ANOTHER_FIT = "it is of a fit with another model, other data or other settings"

State = TypeVar("State", bound=NamedTuple)  # a method's state, whose fields are arrays


@contextmanager
def open_fit_checkpoint(file: PathLike, fingerprint: Fingerprint, format_1_digest: str) -> Iterator[FitCheckpoint]:
    """Yield the checkpoint of a fit, resumed if the file exists. Progress is saved however the fit ends."""
    with claim_checkpoint(file) as path:
        stages = _read_stages(path, fingerprint, format_1_digest) if path.exists() else {}
        checkpoint = FitCheckpoint(path, fingerprint, stages)
        try:
            yield checkpoint
        finally:
            checkpoint.save()


class FitCheckpoint:
    """The latest state of each stage of a fit."""

    def __init__(self, path: Path, fingerprint: Fingerprint, stages: dict[str, np.ndarray]) -> None:
        self._path, self._fingerprint, self._stages = path, fingerprint, stages
        self._last_save = time.monotonic()

    def restore(self, stage: str, initial: State) -> tuple[int, State]:
        """Return how many rounds a stage has done, and its state: `initial` if it has not begun."""
        keys = {field: f"{stage}: {field}" for field in initial._asdict()}
        stored = {field: self._stages[key] for field, key in keys.items() if key in self._stages}
        return int(self._stages.get(stage, 0)), initial._replace(**stored)

    def record(self, stage: str, rounds: int, state: NamedTuple) -> None:
        """Keep a stage's state after so many rounds, and write the file if it has not been written lately."""
        self._stages[stage] = np.array(rounds)
        self._stages |= {f"{stage}: {field}": array for field, array in state._asdict().items()}
        if time.monotonic() - self._last_save > _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        """Write the file, atomically."""
        arrays = {"format": np.array(FORMAT_VERSION), "fit": np.array(json.dumps(self._fingerprint.entries))}
        content = io.BytesIO()
        np.savez(content, **arrays, **self._stages)  # type: ignore[arg-type]  # no stage is called allow_pickle
        with atomic_write(self._path) as partial:
            partial.write_bytes(content.getvalue())
        self._last_save = time.monotonic()


def _read_stages(path: Path, fingerprint: Fingerprint, format_1_digest: str) -> dict[str, np.ndarray]:
    """Return the arrays of the stages in a file, or raise a ModelError if it is not a checkpoint of this fit."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        version, description = int(arrays.pop("format")), str(arrays.pop("fit"))
        entries = json.loads(description) if 1 < version <= FORMAT_VERSION else {}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise ModelError(f"{path}: this is not a fit's checkpoint, or it is damaged. Name another file.") from None
    if version > FORMAT_VERSION:
        raise ModelError(f"{path}: its format is {version} and this jaxepi reads {FORMAT_VERSION}. Upgrade jaxepi.")

    if version == 1:
        if description != format_1_digest:
            raise ModelError(f"{path}: {_ANOTHER_FIT}. Name another file.")
        arrays = _from_format_1(arrays)
    else:
        differences = fingerprint.differences(entries)
        if differences:
            raise ModelError(f"{path}: {_ANOTHER_FIT} ({differences}). Name another file.")
    fingerprint.warn_if_code_is_unchecked(entries, path)
    return _from_format_2(arrays) if version < 3 else arrays


_FORMAT_1_FIELDS = {
    "free": "points",
    "held": "fixed",
    "height": "log_densities",
    "gain": "gains",
    "swarm": "swarms",
    "z": "positions",
    "step": "step_sizes",
    "mass": "inverse_mass_matrices",
    "size": "log_scales",
    "covariance": "covariances",
}


def _from_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Rename the fields. Format 1 also keeps each round of BFGS as a stage of its own: "search 1", "search 2", ..."""
    converted = {}
    for key in sorted(arrays):  # so that a later round replaces an earlier one
        stage, _, field = key.partition(": ")
        rounds = arrays[stage]
        numbered = re.fullmatch(r"(.+) (\d)", stage)
        if numbered:
            stage, rounds = numbered[1], np.array(int(numbered[2]))
        converted[stage] = rounds
        if field:
            converted[f"{stage}: {_FORMAT_1_FIELDS.get(field, field)}"] = arrays[key]
    return converted


def _from_format_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Count the rounds in passes and in draws, and mark the statistics of those draws as not known.

    NUTS keeps its draws, and warms up again, as its tuning was in units that the file does not hold.
    """
    converted = {key: array for key, array in arrays.items() if not key.startswith("NUTS")}
    for stage in converted.keys() & {key.removesuffix(": swarms") for key in arrays if key.endswith(": swarms")}:
        converted[stage] = 5 * arrays[stage]
    if "particle MCMC" in arrays:
        chains, moves, _ = arrays["particle MCMC: draws"].shape
        converted |= {
            "particle MCMC": np.array(moves),
            "particle MCMC: statistics": np.full((chains, moves, 2), np.nan),
        }
    if "NUTS" in arrays:
        draws, divergent = arrays["NUTS: draws"], arrays["NUTS: divergent"]
        statistics = np.concatenate([divergent[..., None], np.full((*divergent.shape, 6), np.nan)], -1)
        converted |= {"NUTS": np.array(draws.shape[1]), "NUTS: draws": draws, "NUTS: statistics": statistics}
    return converted
