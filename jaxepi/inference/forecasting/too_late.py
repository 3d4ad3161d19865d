"""Whether a forecast's scenario can still act, given that it begins where the data end."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from jaxepi.engine import PathParameters
from jaxepi.errors import ModelError
from jaxepi.model import Model
from jaxepi.model.checks import positive_number
from jaxepi.model.events import Event
from jaxepi.model.expressions.evaluate import COMPARISONS
from jaxepi.model.expressions.graph import TIME, Expr, find, number, substitute, walk
from jaxepi.model.strata.lists import without_subscript
from jaxepi.model.variation.targets import evaluator_over_points, targets_of, varied_values

_TIMES_TRIED = 100  # over the data, at which a condition is compared
_SAME_TIME = 1e-10  # as a share of the times


def differs(fitted: PathParameters, changed: PathParameters) -> list[str]:
    """Return the names whose values a scenario really changes."""
    return [name for name in fitted if (fitted[name] != changed[name]).any()]


def refuse_spent_parameters(model: Model, fitted: PathParameters, changed: PathParameters, end: float) -> None:
    """Raise ModelError if a changed parameter is read only by the start, or by events that are over."""
    declared = model.declared
    names = set(map(without_subscript, differs(fitted, changed)))
    still_to_come = [
        event
        for event in declared.events
        if names & _parameters_in(event.timing()) or not _is_over(model, event, changed, end)
    ]
    read_later = _parameters_in(
        [
            *(flow.rate for flow in declared.flows),
            *(
                expr
                for term in declared.noise_terms
                for expr in (term.amplitude, term.overdispersion)
                if expr is not None
            ),
            *(argument for observable in declared.observables.values() for argument in observable.arguments),
            *(expr for event in still_to_come for expr in event.expressions()),
        ]
    )
    read_by_events = _parameters_in(expr for event in declared.events for expr in event.expressions())
    read_at_start = _parameters_in([*declared.starts, *declared.history.values()])
    for name in sorted(names):
        if name not in read_later and name in read_by_events | read_at_start:
            reader = "an event that is over by then" if name in read_by_events else "the start"
            raise ModelError(f"it begins where the data end, at t = {end:g}, and {name} is read only by {reader}.")


def events_moved_to_the_end(
    model: Model, fitted: PathParameters, changed: PathParameters, end: float
) -> dict[int, np.ndarray]:
    """Return, by an event's position, the filters in which a scenario makes it fire at the very end of the data.

    Raise ModelError if the scenario adds or removes any other firing up to then.
    """
    moved, slack = {}, _SAME_TIME * time_scale(model, end)
    names = set(map(without_subscript, differs(fitted, changed)))
    for position, event in enumerate(model.declared.events):
        if not names & _parameters_in(event.timing()):
            continue
        before, after = _firings(model, event, fitted, end), _firings(model, event, changed, end)
        at_the_end = np.zeros(len(before), bool)
        for row, (old, new) in enumerate(zip(before, after)):
            lost = [time for time in old if not (abs(new - time) <= slack).any()]
            gained = [time for time in new if not (abs(old - time) <= slack).any()]
            if lost:
                raise ModelError(
                    f"it moves event {position + 1}, which has already fired at t = {lost[0]:g}, as the data run to "
                    f"t = {end:g}. A forecast cannot undo that. To ask what would have been, simulate fit.model."
                )
            if gained and gained[0] < end - slack:
                raise ModelError(
                    f"it moves event {position + 1} to t = {gained[0]:g}, but the data run to t = {end:g}, so it can "
                    "no longer act. To ask what would have been, simulate fit.model."
                )
            at_the_end[row] = bool(gained)
        if at_the_end.any():
            moved[position] = at_the_end
    return moved


def moves_a_past_switch(model: Model, fitted: PathParameters, changed: PathParameters, end: float) -> list[str]:
    """Return the parameters with which a scenario would have changed a condition on the time, such as t > day."""
    names, t_start = set(map(without_subscript, differs(fitted, changed))), model.declared.numbers.t_start
    times = t_start + (end - t_start) * (np.arange(_TIMES_TRIED) + 0.5) / _TIMES_TRIED
    moved: set[str] = set()
    for part in walk(flow.rate for flow in model.declared.flows):
        read = names & _parameters_in([part]) if part.op in COMPARISONS and not part.rank else set()
        if read and part.reads == {"time", "parameter"}:
            at_times = (substitute(part, {TIME: number(time)}) for time in times)
            if any((_evaluated(model, own, fitted) != _evaluated(model, own, changed)).any() for own in at_times):
                moved |= read
    return sorted(moved)


def _is_over(model: Model, event: Event, values: PathParameters, end: float) -> bool:
    """Return whether an event can no longer fire after the time `end`, in any filter."""
    if event.until is not None and (_evaluated(model, event.until, values) < end).all():
        return True
    if event.condition is not None or event.every is not None:
        return False
    last = end + _SAME_TIME * time_scale(model, end)
    return all((_evaluated(model, time, values) <= last).all() for time in event.times)


def _firings(model: Model, event: Event, values: PathParameters, end: float) -> list[np.ndarray]:
    """Return, for each filter, the sorted times at which a timed event fires from the start up to the time `end`."""
    if not event.times:
        return []
    t_start, slack = model.declared.numbers.t_start, _SAME_TIME * time_scale(model, end)
    firsts = np.array([_evaluated(model, time, values) for time in event.times])
    lasts = np.full(firsts.shape[1], end) if event.until is None else _evaluated(model, event.until, values)
    intervals = None if event.every is None else _evaluated(model, event.every, values)
    firings = []
    for row, last in enumerate(np.minimum(lasts, end) + slack):
        times = firsts[:, row]
        if intervals is not None:
            times = np.concatenate([np.arange(first, last, positive_number(intervals[row])) for first in times])
        firings.append(np.unique(times[(times >= t_start - slack) & (times <= last)]))
    return firings


def _evaluated(model: Model, expr: Expr, values: PathParameters) -> np.ndarray:
    """Return an expression of parameters in each filter."""
    filters = len(next(iter(values.values())))
    read = {name: column for name, column in values.items() if without_subscript(name) in _parameters_in([expr])}
    by_filter = varied_values(read, targets_of(read, model.declared.numbers), model.values())
    return np.broadcast_to(evaluator_over_points(model.values(), by_filter)(expr), filters)


def _parameters_in(exprs: Iterable[Expr]) -> set[str]:
    return {leaf.value for leaf in find("parameter", list(exprs))}


def time_scale(model: Model, end: float) -> float:
    """Return the size of the times up to `end`, against which their rounding is judged."""
    return max(abs(end), end - model.declared.numbers.t_start, 1.0)
