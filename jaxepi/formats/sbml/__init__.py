"""Models from SBML files. This package needs python-libsbml."""

from pathlib import Path

from jaxepi.errors import located
from jaxepi.formats.sbml.document import read_document
from jaxepi.formats.sbml.translate import tables_of
from jaxepi.model import Model


def read_sbml(path: Path) -> Model:
    with located(path.name):
        document = read_document(path)  # it owns the memory of all its elements
    with located(path.name, ", "):
        tables = tables_of(document.getModel(), path.name)
    return Model(**tables, source=path)
