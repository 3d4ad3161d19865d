"""Schemes and steps side by side: what goes wrong, how large the errors are, and what each costs."""

from jaxepi.studies.comparison.study import compare, verdicts
from jaxepi.studies.comparison.table import Comparison
from jaxepi.studies.comparison.verdict import Verdict

__all__ = ["Comparison", "Verdict", "compare", "verdicts"]
