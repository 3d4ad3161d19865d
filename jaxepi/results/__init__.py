"""Results: statistics that merge, their labels, files and plots."""

from jaxepi.results.result import Result, open_result

__all__ = ["Result", "open_result"]
