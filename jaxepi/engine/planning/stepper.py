"""Building a run's stepper, which is all that one path does in a step: its equations, scheme, events and outputs."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from jaxepi.dynamics import Equations
from jaxepi.engine.kernel.outputs import OutputExpressions
from jaxepi.engine.kernel.step import Stepper
from jaxepi.engine.planning.constants import EvaluateConstant, reads_any
from jaxepi.engine.planning.interval_times import with_room_for_overlaps
from jaxepi.engine.planning.rounding import rounding_groups
from jaxepi.engine.planning.settings import Settings
from jaxepi.errors import ModelError, located, quote
from jaxepi.model.expressions.bounds import Interval
from jaxepi.model.expressions.parser import start_key
from jaxepi.model.strata.lists import without_subscript

# How far rounding error may take a start from a whole number.
_ABSOLUTE_TOLERANCE = 1e-9
_RELATIVE_TOLERANCE = 1e-14


def build_stepper(settings: Settings, unknown: Mapping[str, Interval], evaluate: EvaluateConstant) -> Stepper:
    """Return the stepper of a run, or raise ModelError if its scheme cannot serve the model.

    `unknown` has the bounds of the parameters whose values come later, as they are drawn or differentiated.
    """
    outputs, scheme = settings.outputs, settings.scheme
    summed = settings.time.observe_every is not None
    observations = OutputExpressions.from_model(settings.model, outputs.variables, outputs.outcomes, outputs.by, summed)
    observations = replace(observations, clocks=with_room_for_overlaps(observations.clocks, settings.time))
    equations = Equations.of(
        settings.model,
        settings.points,
        noise="none" if scheme.whole_individuals else settings.noise,  # such a scheme makes its own noise
        tallied=observations.tallied,
        observed=observations.expressions(),
        followed=observations.followed,
        unknown=unknown,
        counts=scheme.whole_individuals,
    )
    settings.points.check_lags(equations.delays, equations.names, settings.model.values())
    with located("scheme"):
        scheme.check(equations)
    groups = tuple(rounding_groups(event, equations, settings, evaluate) for event in equations.events)
    return Stepper(equations, scheme, observations, groups)


def fitted_keys(settings: Settings) -> set[str]:
    """Return the keys of the values that have priors or a posterior. A start that reads one is rounded, as in a fit."""
    model, draws = settings.model, settings.sampling.draws
    names = set(map(without_subscript, [*model.priors, *(draws.rows if draws else ())]))
    return {name if name in model.parameters else start_key(name) for name in names}


def require_whole_starts(equations: Equations, evaluate: EvaluateConstant, drawn: Collection[str] = ()) -> None:
    """Raise ModelError if a compartment starts at a fraction. Starts that read a `drawn` parameter are passed over."""
    for name, expr in zip(equations.names, equations.starts):
        if reads_any(expr, drawn):
            continue
        start = evaluate(expr)
        fractions = start[abs(start - np.round(start)) > _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * start]
        if len(fractions):
            raise ModelError(
                f"compartment {quote(name)}: it starts at {fractions[0]:.12g}, but this scheme counts whole "
                'individuals. Round it, or use scheme="patankar" with noise="demographic".'
            )
