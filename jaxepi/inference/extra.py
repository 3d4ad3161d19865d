import warnings
from importlib import import_module
from typing import Any

from jaxepi.errors import ModelError


def require(name: str) -> Any:
    """A package of the `fit` extra."""
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ announces its next release
            return import_module(name)
    except ImportError:
        raise ModelError(f'this needs {name}. Install it with the extra "fit", as in: pip install ".[fit]"') from None
