"""Model files in, a Model out."""

from pathlib import Path

from jaxepi.formats.toml import read_toml
from jaxepi.model import Model

SUFFIXES = (".toml",)


def read_model(path: Path) -> Model:
    return read_toml(path)
