"""One run to a file at a time. The system frees the lock when its process ends, however that happens."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from jaxepi.errors import ModelError, warn

_HELD = (errno.EAGAIN, errno.EACCES)


@contextmanager
def sole_use(path: Path) -> Iterator[None]:
    """The lock is on a file beside `path`, because `path` itself is replaced at each save."""
    target = path.resolve()
    lock = target.with_name(f".{target.name}.lock")
    while True:
        with lock.open("ab") as file:
            try:
                _lock(file)
            except OSError as error:
                if error.errno in _HELD:
                    raise ModelError(f"{path}: another run is using it. Wait for it, or name another file.") from None
                warn(f"{path}: this file system has no locks. Two runs at once would undo each other's progress.")
            if not _is_at(file, lock):  # its last holder removed it just as we opened it
                continue
            try:
                yield
            finally:
                with suppress(OSError):  # Windows keeps an open file
                    lock.unlink()
            return


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False
