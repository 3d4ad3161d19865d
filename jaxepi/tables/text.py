"""From a path to text."""

import codecs
import os
import re
from pathlib import Path

from jaxepi.errors import ModelError, located, quote, reason_for, warn

PathLike = str | os.PathLike[str]
SIZE_LIMIT = 50_000_000

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: PathLike, *, encoding: str | None = None) -> str:
    """The text of a file, with "\\n" for every line end. A byte-order mark outranks `encoding`."""
    name = file_name(path)
    with located(name):
        return decode(read_bytes(path), encoding, name)


def file_name(path: PathLike) -> str:
    """What messages call the file."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a file, not {quote(path)}.")
    return Path(path).name or quote(os.fspath(path))


def read_bytes(path: PathLike) -> bytes:
    file = Path(os.path.expanduser(path))
    too_large = f"the file is larger than the limit of {SIZE_LIMIT:,} bytes."
    try:
        if file.is_dir():
            raise IsADirectoryError
        if file.stat().st_size > SIZE_LIMIT:
            raise ModelError(too_large)
        with file.open("rb") as stream:
            data = stream.read(SIZE_LIMIT + 1)  # a pipe has no size to ask for
    except ModelError:
        raise
    except FileNotFoundError:
        raise ModelError(f"no such file (looked for {file.absolute()}).") from None
    except IsADirectoryError:
        raise ModelError("this is a folder, not a file.") from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read the file: {reason_for(error)}.") from None
    if len(data) > SIZE_LIMIT:
        raise ModelError(too_large)
    return data


def decode(data: bytes, encoding: str | None, name: str) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_wide_encoding(data)
    codec = known or "utf-8"
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        if not known:
            return _decode_legacy(data, error.start, name)
        line = data[: error.start].decode(codec, "ignore").count("\n") + 1
        raise ModelError(
            f"line {line} is not valid {codec}. Save the file as UTF-8, or set encoding to the one it has."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise ModelError(f'unknown encoding {quote(codec)}. Try "utf-8", "cp1252" or "cp1251".') from None
    return _tidy(text)


def _tidy(text: str) -> str:
    # DOS programs end a file with Ctrl-Z, and a CSV written in text mode on Windows has \r\r\n.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise ModelError(
            f"this is not a text file: line {line} holds the control character {control[0]!r}. "
            "Save it as plain text, in UTF-8."
        )
    return text.replace("\n\ufeff", "\n")


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """Digits and punctuation leave zero bytes at fixed places in UTF-16 and UTF-32."""
    sample = data[:4000]
    zeros = [sample[i::4].count(0) / max(len(sample[i::4]), 1) for i in range(4)]
    layouts = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
    return layouts.get("".join("1" if share > 0.4 else "0" for share in zeros))


def _decode_legacy(data: bytes, first_bad_byte: int, name: str) -> str:
    text = _tidy(data.decode("cp1252", "replace"))
    line = _tidy(data[:first_bad_byte].decode("cp1252", "replace")).count("\n")
    advice = 'Save it as UTF-8, or set encoding to its code page, such as "cp1252", "cp1251" or "shift_jis".'
    if "\ufffd" in text:
        raise ModelError(f"line {line + 1} is not UTF-8, and the file is not Windows-1252 either. {advice}")
    shown = quote(text.split("\n", line + 1)[line])
    warn(f"{name}: not UTF-8, so it was read as Windows-1252, which makes line {line + 1} {shown}. {advice}")
    return text
