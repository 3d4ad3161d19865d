"""Which parameters matter: Sobol indices, partial rank correlations and elasticities."""

from jaxepi.studies.sensitivity.elasticities import elasticities
from jaxepi.studies.sensitivity.plots import plot_sensitivity
from jaxepi.studies.sensitivity.prcc import prcc
from jaxepi.studies.sensitivity.sobol import sobol

__all__ = ["elasticities", "plot_sensitivity", "prcc", "sobol"]
