"""Reading a distribution as a user writes it, such as "lognormal(-0.7, 0.2)"."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from jaxepi.errors import ModelError, quote, require_known
from jaxepi.model.distributions.continuous import CONTINUOUS
from jaxepi.model.distributions.counts import COUNTS
from jaxepi.model.distributions.family import ContinuousFamily, Family
from jaxepi.model.distributions.truncated import BOUNDS, Truncated
from jaxepi.model.expressions.evaluate import from_parameters
from jaxepi.model.expressions.parser import QUOTED_TEXT, is_name
from jaxepi.model.expressions.scope import Scope

Quantile = Callable[[np.ndarray], np.ndarray]  # from shares between 0 and 1 to the values below which they lie

FAMILIES: dict[str, Family] = {family.name: family for family in (*CONTINUOUS, *COUNTS)}
_TRUNCATED = [Truncated(family, bounds) for family in CONTINUOUS for bounds in (BOUNDS[:1], BOUNDS[1:], BOUNDS)]
FAMILY_BY_KEY = FAMILIES | {family.key: family for family in _TRUNCATED}

_NAMED_ARGUMENT = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)


def split_call(text: str) -> tuple[Family, list[str]]:
    """Return the family that `text` names, and the text of each of its arguments. Any bounds are the last."""
    name, bracket, rest = (part.strip() for part in text.partition("("))
    if not (is_name(name) and bracket and rest.endswith(")")):
        raise ModelError(f'{quote(text)} is not a distribution. Write one as in "lognormal(-0.7, 0.2)".')
    require_known("distribution", [name], FAMILIES)
    family, arguments, bounds = FAMILIES[name], [], {}
    for argument in _split_arguments(rest[:-1]):
        named = _NAMED_ARGUMENT.fullmatch(argument)
        if named is None:
            arguments.append(argument)
        elif named[1] in BOUNDS and named[1] not in bounds:
            bounds[named[1]] = named[2]
        else:
            raise ModelError(f"{quote(text)}: only lower and upper are given by name, once. Write {family.signature}.")
    if len(arguments) != len(family.arguments):
        raise ModelError(f"{quote(text)} has {len(arguments)} argument(s). Write {family.signature}.")
    if not bounds:
        return family, arguments
    if not isinstance(family, ContinuousFamily):
        raise ModelError(f"{quote(text)}: lower and upper are for continuous distributions, and {name}() counts.")
    given = [bound for bound in BOUNDS if bound in bounds]
    return FAMILY_BY_KEY[Truncated(family, given).key], [*arguments, *(bounds[bound] for bound in given)]


def _split_arguments(text: str) -> list[str]:
    """Split `text` at the commas that lie outside all brackets and quotes."""
    arguments, depth = [""], 0
    for piece in re.findall(rf"{QUOTED_TEXT}|.", text, re.DOTALL):
        if piece in ("(", "["):
            depth += 1
        elif piece in (")", "]"):
            depth -= 1
        if piece == "," and depth == 0:
            arguments.append("")
        else:
            arguments[-1] += piece
    return [argument.strip() for argument in arguments]


def numbers_of(text: str) -> tuple[Family, list[np.float64]]:
    """Return the family and the values of the arguments, which may not name anything of a model."""
    family, arguments = split_call(text)
    return family, [np.float64(from_parameters(np, {})(Scope({}).resolve_fixed(argument))) for argument in arguments]


def quantile_function(distribution: object) -> Quantile:
    """Return the quantile function of one of SciPy's distributions, or of a named one whose arguments are numbers."""
    advice = "Check its arguments."
    if isinstance(distribution, str):
        from scipy import stats  # slow to import

        family, arguments = numbers_of(distribution)
        advice = f"Check the arguments of {family.signature}."
        if isinstance(family, Truncated):
            advice += " Some of it must lie within its bounds."
        with np.errstate(all="ignore"):
            distribution = family.in_scipy(stats, *arguments)
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)  # SciPy has two interfaces
    if quantile is None:
        raise ModelError(
            f'expected a distribution such as "uniform(2, 5)", or one of SciPy\'s, but got {quote(distribution)}.'
        )
    try:
        with np.errstate(all="ignore"):
            median = quantile(0.5)
    except TypeError:
        median = math.nan
    if np.ndim(median) or not np.isfinite(median):
        raise ModelError(f"this distribution has no single median. {advice}")
    return quantile
