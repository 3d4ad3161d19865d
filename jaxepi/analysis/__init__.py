"""What follows from a model's flows without running it: equilibria, R0 and stability."""

from jaxepi.analysis.equilibria import equilibrium
from jaxepi.analysis.gradient import r0_gradient
from jaxepi.analysis.reproduction import r0
from jaxepi.analysis.stability import spectral_radius

__all__ = ["equilibrium", "r0", "r0_gradient", "spectral_radius"]
