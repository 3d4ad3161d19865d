"""Ensembles of stochastic epidemic models, on JAX."""

from importlib.metadata import version

import lazy_loader

from jaxepi.loading import uncollected as _uncollected

# The public names are listed in __init__.pyi. Each loads on first use, so the command line starts at once.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("jaxepi")


def __getattr__(name: str) -> object:
    if name not in __all__:
        return _load(name)
    with _uncollected():
        globals()[name] = found = _load(name)
    return found
