"""Fuzzy parameters, carried to trajectories, outcomes and R0 by the extension principle."""

from jaxepi.studies.fuzzy.extension import fuzzy
from jaxepi.studies.fuzzy.numbers import Trapezoidal, Triangular
from jaxepi.studies.fuzzy.result import FuzzyResult

__all__ = ["FuzzyResult", "Trapezoidal", "Triangular", "fuzzy"]
