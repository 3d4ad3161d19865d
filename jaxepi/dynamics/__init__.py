"""A model as JAX functions: all that a scheme or an analysis sees of it."""

from jaxepi.dynamics.equations import Equations
from jaxepi.dynamics.state import Noise, Scalar, State
from jaxepi.dynamics.system import System

__all__ = ["Equations", "Noise", "Scalar", "State", "System"]
