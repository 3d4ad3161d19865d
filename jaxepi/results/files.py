"""Writing files whole or not at all."""

from __future__ import annotations

import os
import time
import uuid
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.errors import ModelError, reason_for
from jaxepi.tables import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_WAITS = (0.01, 0.03, 0.1, 0.3, 1.0)  # seconds


def require_writable(path: PathLike, suffixes: Sequence[str] | None = None) -> Path:
    """Refuse a path that could not be written, before any work goes into what it should hold."""
    path = Path(path).expanduser()
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise ModelError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise ModelError(f"{path}: this is a folder. Name a file.")
        if not path.parent.is_dir():
            raise ModelError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another.")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise ModelError(f"{path}: this file cannot be replaced. Choose another name.")
        probe = _scratch_path(path.resolve())  # on Windows, tempfile would try other names without end
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None
    return path


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path to write. It replaces `path` only once it is complete and on disk."""
    path = require_writable(path)
    target = path.resolve()
    scratch = _scratch_path(target, path.suffix)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # there is no earlier file, or the file system has no modes
            scratch.chmod(target.stat().st_mode)
        _replace(scratch, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch(path: Path) -> None:
    """Clear away what killed writers of `path` left. The caller must be its only writer."""
    target = path.resolve()
    for scratch in target.parent.glob(f"{_scratch_prefix(target)}*.partial*"):
        scratch.unlink(missing_ok=True)


def _replace(scratch: Path, target: Path) -> None:
    """Windows refuses for as long as a virus scanner or an indexer has either file open."""
    for wait in _WAITS:
        with suppress(PermissionError):
            return os.replace(scratch, target)
        time.sleep(wait)
    return os.replace(scratch, target)


def _scratch_path(target: Path, suffix: str = "") -> Path:
    return target.with_name(f"{_scratch_prefix(target)}{uuid.uuid4().hex[:12]}.partial{suffix}")


def _scratch_prefix(target: Path) -> str:
    return f".{zlib.crc32(os.fsencode(target.name)):08x}-"


def _sync_folder(folder: Path) -> None:
    """Or a power cut could undo the renaming. Not every system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def outcomes_path(path: Path) -> Path:
    """Where the outcomes go, beside a CSV file of values over time."""
    return path.with_suffix(".outcomes" + path.suffix)


def write_netcdf(dataset: xr.Dataset, path: PathLike) -> None:
    content = bytes(dataset.to_netcdf(engine="h5netcdf"))  # in memory: HDF5 copes badly with a full disk
    with whole_file(path) as scratch:
        scratch.write_bytes(content)


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    write_csvs({path: frame})


def write_csvs(frames: Mapping[PathLike, pd.DataFrame]) -> None:
    """No file is replaced until all are written."""
    with ExitStack() as files:
        for path, frame in frames.items():
            labels = [name for name in frame if frame[name].dtype.kind not in "biufc"]
            frame = frame.assign(**{str(name): frame[name].map(_as_text) for name in labels})
            frame.rename(columns=_as_text).to_csv(files.enter_context(whole_file(path)), index=False)


def _as_text(label: object) -> object:
    """A label that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{label}" if isinstance(label, str) and label.lstrip().startswith(tuple("=+-@")) else label


def unwritable(path: Path, error: OSError) -> ModelError:
    return ModelError(f"{path}: it cannot be written ({reason_for(error)}). Any earlier file there is unchanged.")
