"""Fuzzy parameters, carried to trajectories, outcomes and R0 by the extension principle."""

from jaxepi.studies.fuzzy.numbers import Trapezoidal, Triangular

__all__ = ["Trapezoidal", "Triangular"]
