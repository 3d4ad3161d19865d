"""Writing the package's files safely, and reading its netCDF files back.

Every write is atomic: the content goes to a hidden partial file in the same folder, which takes the real name only
once it is complete and on disk. A crash or a full disk therefore leaves any earlier file as it was.
"""

from __future__ import annotations

import os
import time
import uuid
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxepi.errors import ModelError, reason_for
from jaxepi.tables import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_WAITS = (0.01, 0.03, 0.1, 0.3, 1.0)  # seconds between attempts to replace a file that is in use
_SLASH = "%2F"  # stands for "/" in the name of an array, as netCDF takes that for the end of a group's name
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one of these


class NetcdfFormat(NamedTuple):
    """How to recognise one kind of the package's netCDF files, such as a result or a fit.

    Attributes:
        version_attribute: The attribute of the dataset that holds the version of its format.
        version: The newest version that this package reads.
        damaged_message: The error for a file that cannot be read as netCDF. The file's path goes before it.
        foreign_message: The error for a netCDF file of another kind. The file's path goes before it.
        required_attributes: Further attributes that a file of this kind has.
        required_arrays: Arrays that a file of this kind has.
    """

    version_attribute: str
    version: int
    damaged_message: str
    foreign_message: str
    required_attributes: tuple[str, ...] = ()
    required_arrays: tuple[str, ...] = ()


def open_netcdf(path: PathLike, expected: NetcdfFormat) -> xr.Dataset:
    """Read a whole netCDF file of the `expected` kind into memory. Times and dates stay plain numbers.

    Raises:
        ModelError: If the file is missing, damaged, of another kind, or in a newer format.
    """
    import xarray as xr  # slow to import

    path = Path(path).expanduser()
    if not path.is_file():
        raise ModelError(f"{path}: there is no such file.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise ModelError(f"{path}: {expected.damaged_message}") from None

    has_attributes = all(name in dataset.attrs for name in expected.required_attributes)
    has_arrays = all(name in dataset for name in expected.required_arrays)
    if not (has_attributes and has_arrays):
        raise ModelError(f"{path}: {expected.foreign_message}")
    try:
        version = int(dataset.attrs[expected.version_attribute])
    except (KeyError, ValueError):
        raise ModelError(f"{path}: {expected.foreign_message}") from None
    if version > expected.version:
        raise ModelError(
            f"{path}: its format is {version} and this jaxepi reads up to {expected.version}. Upgrade jaxepi."
        )
    escaped = [str(name) for name in (*dataset.variables, *dataset.dims) if _SLASH in str(name)]
    return dataset.rename({name: name.replace(_SLASH, "/") for name in escaped})


def write_netcdf(dataset: xr.Dataset, path: PathLike) -> None:
    """Write a dataset atomically to a file whose name ends in .nc."""
    path = require_writable(path, [".nc"])
    escaped = {name: str(name).replace("/", _SLASH) for name in (*dataset.variables, *dataset.dims) if "/" in str(name)}
    content = bytes(
        dataset.rename(escaped).to_netcdf(engine="h5netcdf")
    )  # in memory: HDF5 copes badly with a full disk
    with atomic_write(path) as partial:
        partial.write_bytes(content)


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write one table atomically to a CSV file, without its index."""
    write_csvs({path: frame})


def write_csvs(frames: Mapping[PathLike, pd.DataFrame]) -> None:
    """Write each table to its CSV file, without its index. No file is replaced until all are written."""
    with ExitStack() as open_writes:
        for path, frame in frames.items():
            text_columns = [name for name in frame if frame[name].dtype.kind not in "biufc"]  # not booleans or numbers
            escaped = frame.assign(**{str(name): frame[name].map(_escape_formula) for name in text_columns})
            escaped = escaped.rename(columns=_escape_formula)
            escaped.to_csv(open_writes.enter_context(atomic_write(path)), index=False)


def _escape_formula(label: object) -> object:
    """Put an apostrophe before a label that a spreadsheet would run as a formula."""
    if isinstance(label, str) and label.lstrip().startswith(_FORMULA_STARTS):
        return f"'{label}"
    return label


def outcomes_path(path: Path) -> Path:
    """Return the file for the outcomes that goes with a CSV file of values over time: run.outcomes.csv for run.csv."""
    return path.with_suffix(".outcomes" + path.suffix)


def require_writable(path: PathLike, suffixes: Sequence[str] | None = None) -> Path:
    """Return `path` with any ~ expanded, or raise a ModelError if it cannot be written or has none of `suffixes`.

    Call this before any work goes into what the file should hold.
    """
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
        probe = _new_partial_path(path.resolve())  # on Windows, tempfile would try other names without end
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None
    return path


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield the path of a partial file to write, which replaces `path` once the block ends without an error."""
    path = require_writable(path)
    target = path.resolve()  # write through a symbolic link, and do not replace it
    partial = _new_partial_path(target, path.suffix)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # there is no earlier file, or the file system has no modes
            partial.chmod(target.stat().st_mode)
        _replace_with_retries(partial, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(path: Path) -> None:
    """Delete the partial files that killed writers of `path` left behind. The caller must be its only writer."""
    target = path.resolve()
    for partial in target.parent.glob(f"{_partial_prefix(target)}*.partial*"):
        partial.unlink(missing_ok=True)


def write_error(path: Path, error: OSError) -> ModelError:
    """Return the error that tells the user why `path` could not be written."""
    return ModelError(f"{path}: it cannot be written ({reason_for(error)}). Any earlier file there is unchanged.")


def _new_partial_path(target: Path, suffix: str = "") -> Path:
    """Return an unused name beside `target`. The suffix lets a writer such as matplotlib tell the format."""
    return target.with_name(f"{_partial_prefix(target)}{uuid.uuid4().hex[:12]}.partial{suffix}")


def _partial_prefix(target: Path) -> str:
    """Return how the names of `target`'s partial files start. A checksum keeps them short, however long its name."""
    return f".{zlib.crc32(os.fsencode(target.name)):08x}-"


def _replace_with_retries(partial: Path, target: Path) -> None:
    """Rename `partial` to `target`. Windows refuses for as long as a virus scanner or an indexer has either open."""
    for wait in _WAITS:
        try:
            os.replace(partial, target)
            return
        except PermissionError:
            time.sleep(wait)
    os.replace(partial, target)


def _sync_folder(folder: Path) -> None:
    """Flush a folder to disk where the system allows it, so that a power cut cannot undo a renaming."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
