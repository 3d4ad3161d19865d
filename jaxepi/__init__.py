"""Ensembles of stochastic epidemic models, on JAX."""

from importlib.metadata import version

from jaxepi import schemes
from jaxepi.catalog import load
from jaxepi.engine import simulate, solve
from jaxepi.errors import JaxepiWarning, ModelError
from jaxepi.model import Model
from jaxepi.results import Result, open_result

__version__ = version("jaxepi")

__all__ = [
    "JaxepiWarning",
    "Model",
    "ModelError",
    "Result",
    "load",
    "open_result",
    "schemes",
    "simulate",
    "solve",
]
