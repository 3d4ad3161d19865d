"""Evenly spread points in the unit cube."""

import numpy as np
from scipy.stats import qmc


def sobol_points(count: int, dimensions: int, seed: int) -> np.ndarray:
    """The start of a scrambled Sobol sequence, of any length."""
    return qmc.Sobol(dimensions, rng=seed).random_base2((count - 1).bit_length())[:count]


def latin_hypercube(count: int, dimensions: int, seed: int) -> np.ndarray:
    return qmc.LatinHypercube(dimensions, rng=seed).random(count)
