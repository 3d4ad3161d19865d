"""The bundled models."""

import os
from pathlib import Path

from jaxepi.errors import ModelError, quote, suggest
from jaxepi.formats.files import read_model
from jaxepi.model import Model
from jaxepi.tables import PathLike

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def locate(model: PathLike) -> Path:
    """The file behind a catalogue name or a path."""
    if not isinstance(model, str | os.PathLike):
        raise ModelError(f"expected a catalogue name or a file's path, but got {quote(model)}.")
    if model in names():
        return _FOLDER / f"{model}.toml"
    if "\n" in os.fspath(model):
        raise ModelError("load takes a file's path, not its text. For text, use Model(**tomllib.loads(text)).")
    path = Path(model).expanduser()
    if not path.suffix and len(path.parts) <= 1 and not os.path.isfile(path):
        files = [name for suffix in (".toml", ".xml", ".sbml") if os.path.isfile(name := f"{model}{suffix}")]
        advice = f"Did you mean {quote(files[0])}?" if files else suggest(model, names())
        raise ModelError(f"{quote(str(model))} is neither a file nor in the catalogue. {advice}")
    return path


def load(model: PathLike, scenario: str | None = None) -> Model:
    """A model of the catalogue by its name, or a TOML or SBML file by its path, in one of its scenarios."""
    return read_model(locate(model)).replace(scenario=scenario)
