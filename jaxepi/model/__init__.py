"""The language of models: expressions, flows, noise, events and strata, and their checks."""

from jaxepi.model.model import Model, require_model
from jaxepi.model.points import Points

__all__ = ["Model", "Points", "require_model"]
