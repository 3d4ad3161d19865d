"""Numbered pieces of bytes in a file with no name, which is gone when its process is."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

IN_MEMORY = 32 << 20  # bytes; a smaller file never touches the disk


class _Slot(NamedTuple):
    offset: int
    size: int
    room: int


class ScratchFile:
    def __init__(self, folder: str | None, explain: Callable[[OSError], Exception]) -> None:
        """`explain` gives the error to raise for a write that fails."""
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, dir=folder)  # noqa: SIM115
        self._explain, self._end = explain, 0
        self._slots: dict[int, _Slot] = {}

    def read(self, number: int) -> bytes:
        self._file.seek(self._slots[number].offset)
        return self._file.read(self._slots[number].size)

    def write(self, number: int, piece: bytes) -> None:
        """A piece that outgrows its slot gets twice the room, so rewriting wastes a bounded share of the file."""
        slot = self._slots.get(number)
        if slot is None or slot.room < len(piece):
            slot = _Slot(self._end, 0, len(piece) * (2 if slot else 1))
            self._end += slot.room
        try:
            self._file.seek(slot.offset)
            self._file.write(piece)
            self._file.flush()
        except OSError as error:
            raise self._explain(error) from None
        self._slots[number] = slot._replace(size=len(piece))

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, closing tries once more to write
            self._file.close()
