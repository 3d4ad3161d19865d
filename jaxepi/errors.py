"""What a user is told when something is wrong."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from inspect import currentframe


class ModelError(ValueError):
    """A mistake in a model, a file or an argument. The message says how to mend it."""


class JaxepiWarning(UserWarning):
    """The run goes on, but its answer needs a second look."""


def warn(message: str) -> None:
    """Warn, blaming the first caller outside this package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxepi", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxepiWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Without our warnings, for a caller that reports the same troubles in its own way."""
    with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
        yield


@contextmanager
def located(place: str, separator: str = ": ") -> Iterator[None]:
    """Put `place` in front of any ModelError raised inside."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}{separator}{error}") from None


def quote(value: object, limit: int = 80) -> str:
    """A user's value as it appears in a message."""
    text = value if isinstance(value, str) else repr(value)
    text = text if len(text) <= limit else text[: limit - 3] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def reason_for(error: Exception) -> str:
    """The system's words for a failed read or write, to go inside a sentence."""
    return (getattr(error, "strerror", None) or str(error)).lower()


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or else lists them."""
    names = list(known)
    same_letters = [name for name in names if name.lower() == str(word).lower()]
    if close := same_letters or difflib.get_close_matches(str(word), names, n=1):
        return f"Did you mean {quote(close[0])}?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"


def require_known(kind: str, words: Iterable[object], known: Iterable[str]) -> None:
    """Refuse the first of `words` that is not among `known`."""
    names = dict.fromkeys(known)
    for word in words:
        if not isinstance(word, str) or word not in names:
            raise ModelError(f"unknown {kind} {quote(word)}. {suggest(word, names)}")
