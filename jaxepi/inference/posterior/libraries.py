"""The two array libraries in which densities are computed: NumPy for particles, and JAX for gradients."""

import numpy as np
import scipy.special

from jaxepi.dynamics.special import JAX
from jaxepi.model.distributions import ArrayLibrary

NUMPY = ArrayLibrary(np, scipy.special)

__all__ = ["JAX", "NUMPY"]
