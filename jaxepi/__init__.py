"""Ensembles of stochastic epidemic models, on JAX."""

from importlib.metadata import version

import lazy_loader

# The public names are listed in __init__.pyi. Each loads on first use, so the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("jaxepi")
