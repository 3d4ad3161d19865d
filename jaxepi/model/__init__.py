"""Models: expressions, flows, noise, events and strata, checked and made ready for a scheme."""

from jaxepi.model.equations import Equations
from jaxepi.model.model import Model, require_model
from jaxepi.model.points import Points
from jaxepi.model.state import Noise, Scalar, State
from jaxepi.model.system import System

__all__ = ["Equations", "Model", "Noise", "Points", "Scalar", "State", "System", "require_model"]
