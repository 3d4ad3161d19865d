"""The named distributions, which serve for draws, priors and observations alike.

Each is one `Family` (see family.py) in continuous.py or counts.py. text.py reads one as a user writes it.
"""

from jaxepi.model.distributions.family import Family, Variates
from jaxepi.model.distributions.special import ArrayLibrary
from jaxepi.model.distributions.text import FAMILIES, FAMILY_BY_KEY, Quantile, numbers_of, quantile_function, split_call

__all__ = [
    "FAMILIES",
    "FAMILY_BY_KEY",
    "ArrayLibrary",
    "Family",
    "Quantile",
    "Variates",
    "numbers_of",
    "quantile_function",
    "split_call",
]
