"""The one reader of users' text files and tables."""

from jaxepi.tables.array import read_array
from jaxepi.tables.design import read_design
from jaxepi.tables.series import read_series
from jaxepi.tables.text import PathLike, read_text

__all__ = ["PathLike", "read_array", "read_design", "read_series", "read_text"]
