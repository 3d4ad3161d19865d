"""Random numbers, the time loop, tiles and their merging."""

from jaxepi.engine.simulate import simulate
from jaxepi.engine.solve import solve

__all__ = ["simulate", "solve"]
