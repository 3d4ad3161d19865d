"""Writing files whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from jaxepi.errors import ModelError

PathLike = str | os.PathLike[str]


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
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise _unwritable(path, error) from None
    return path


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path to write. It replaces `path` only once it is complete and on disk."""
    path = require_writable(path)
    target = path.resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        scratch.unlink(missing_ok=True)


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Labels that a spreadsheet would run as formulas get a leading apostrophe."""

    def as_text(label: object) -> object:
        return f"'{label}" if isinstance(label, str) and label.lstrip().startswith(tuple("=+-@")) else label

    labels = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    frame = frame.assign(**{str(name): frame[name].map(as_text) for name in labels}).rename(columns=as_text)
    with whole_file(path) as scratch:
        frame.to_csv(scratch, index=False)


def _unwritable(path: Path, error: OSError) -> ModelError:
    reason = (error.strerror or str(error)).lower()
    return ModelError(f"{path}: it cannot be written ({reason}). Any earlier file there is unchanged.")
