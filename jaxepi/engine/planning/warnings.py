"""Warnings of runs that are well defined, but hardly what the user meant. Each function finds one kind of mistake."""

from collections.abc import Iterator

import numpy as np

from jaxepi.engine.kernel.outputs import OutputExpressions
from jaxepi.engine.planning.interval_times import INTERVAL_ROUNDING
from jaxepi.engine.planning.plan import Plan
from jaxepi.errors import quote, warn
from jaxepi.model.expressions.factors import cofactor
from jaxepi.model.expressions.graph import Expr, find, walk
from jaxepi.model.expressions.switches import Switch, varies_continuously
from jaxepi.model.flows import Flow

ONE_PATH_FOR_ALL = "every row of the design follows the same one path of noise"
_LOW_TAIL_AND_MEDIAN = np.array([0.001, 0.5])


def warn_of_likely_mistakes(plan: Plan) -> None:
    """Give a warning for each likely mistake in the run."""
    for find_mistakes in (
        _idle_sweeps,
        _doubtful_draws,
        _one_path_for_a_design,
        _partial_intervals,
        _moves_written_as_flows,
        _events_before_the_start,
        _flows_that_change_nothing,
        _rates_for_an_instant,
        _conditions_that_steps_pass_over,
    ):
        for mistake in find_mistakes(plan):
            warn(f"{plan.settings.model.place}: {mistake}")


def _idle_sweeps(plan: Plan) -> Iterator[str]:
    # Only a grid's names are among the sizes. A design may hold an idle parameter on purpose, as a control.
    for name in plan.settings.points.sizes:
        if name in plan.settings.model.parameters and name not in plan.swept:
            yield f"{quote(name)} is swept, but nothing in this run reads it."


def _doubtful_draws(plan: Plan) -> Iterator[str]:
    draws, equations = plan.settings.sampling.draws, plan.program.equations
    if not draws:
        return
    reversible_flows = [flow for flow, reversible in zip(equations.flows, equations.reversible) if reversible]
    for name, (low_tail, median) in draws.quantiles_at(_LOW_TAIL_AND_MEDIAN).items():
        key = plan.settings.draw_targets[name].key
        if key not in plan.program.swept and draws.quantiles:  # a table of draws may have columns to spare
            yield f"{quote(name)} is drawn, but nothing in this run reads it."
        elif low_tail < 0 < median and any(_is_factor_of_rate(key, flow) for flow in reversible_flows):
            yield f"some draws of {quote(name)} make a rate negative. Try lognormal() or gamma()."


def _is_factor_of_rate(parameter: str, flow: Flow) -> bool:
    if flow.derivative:
        return False
    return any(leaf.value == parameter and cofactor(flow.rate, leaf) for leaf in find("parameter", [flow.rate]))


def _one_path_for_a_design(plan: Plan) -> Iterator[str]:
    settings = plan.settings
    is_design = "point" in settings.points.sizes and len(settings.points) > 1
    if is_design and settings.noise != "none" and settings.sampling.paths == 1:
        yield f"{ONE_PATH_FOR_ALL}, so their spread leaves out the noise. For a posterior, use draws=."


def _partial_intervals(plan: Plan) -> Iterator[str]:
    time = plan.settings.time
    if len(time.saves) > 2 or time.observe_every:
        yield from partial_intervals(plan.program.stepper.outputs, time.saves, time.save_every)


def partial_intervals(outputs: OutputExpressions, saves: np.ndarray, save_every: float | None) -> Iterator[str]:
    """Yield a warning for each kind of count that does not cover the whole of the usual interval between `saves`."""
    gaps = np.diff(saves)
    counts_between_saves = outputs.reset_at_saves or any(not own.length for own in outputs.clocks)
    if save_every and counts_between_saves and len(gaps) and gaps[-1] < (1 - INTERVAL_ROUNDING) * save_every:
        yield (
            f"flows are counted between saves, and the last interval is {gaps[-1]:.6g} long where the others "
            f"are {save_every:g}. For whole intervals, end at t = {saves[-2]:g} or {saves[-2] + save_every:g}."
        )
    for length in (clock.length for clock in outputs.clocks if clock.length and clock.summed and len(gaps)):
        is_filled = abs(gaps / length - np.round(gaps / length)) <= INTERVAL_ROUNDING
        covered = np.where(is_filled, gaps, length)
        is_short = covered < (1 - INTERVAL_ROUNDING) * (save_every or gaps)
        if is_short.any():
            first = int(is_short.argmax())
            yield (
                f"counts over {length:g} are summed between saves, but that at t = {saves[first + 1]:g} covers only "
                f"{covered[first]:g}. For whole intervals, save at equal multiples of {length:g}."
            )


def _moves_written_as_flows(plan: Plan) -> Iterator[str]:
    """Find an outflow from a compartment, with a separate inflow that reads the same compartment in other strata."""
    equations = plan.program.equations
    if not (plan.program.stepper.counts or equations.demographic):
        return
    inflows: list[tuple[Flow, int]] = []
    drained = set()
    for flow in plan.settings.model.declared.flows:
        if len(flow.change) == 1 and not (flow.route or flow.arrivals):
            [(compartment, change)] = flow.change
            if change < 0:
                drained.add(compartment)
            elif change > 0:
                inflows.append((flow, compartment))
    for flow, compartment in inflows:
        if compartment in drained and equations.states[compartment] in _read_across_strata(flow.rate, equations.strata):
            yield (
                f"flow {quote(flow.name)} looks like people who arrive from other strata. Its noise "
                "is independent of their leaving, so the total will drift. To move them, use [moves]."
            )


def _read_across_strata(rate: Expr, strata: int) -> list[Expr]:
    """Return the vectors in a rate that a matrix multiplies. A sparse matrix does so with `take`."""
    return [
        expr.args[-1] for expr in walk([rate]) if expr.op == "@" or (expr.op == "take" and len(expr.value) != strata)
    ]


def _events_before_the_start(plan: Plan) -> Iterator[str]:
    settings = plan.settings
    t_start = settings.time.t_start
    evaluate = settings.points.evaluator(settings.model.values())
    for number, event in enumerate(plan.program.equations.events, 1):
        if not event.every and any((evaluate(at) < t_start).any() for at in event.times):
            yield f"event {number} comes before t_start = {t_start:g}, so it does not happen."


def _flows_that_change_nothing(plan: Plan) -> Iterator[str]:
    equations = plan.program.equations
    in_events = [expr for event in equations.events for expr in event.expressions()]
    # Such a flow still has a use if an output, an event or another rate reads its rate.
    read = set(walk([*equations.observed, *in_events]))
    read |= {arg for expr in walk(equations.dynamics) for arg in expr.args}
    for flow in equations.flows:
        if not flow.change and not flow.two_way and flow.rate not in read:
            yield f"flow {quote(flow.name)} changes no compartment, as its two sides are the same."


def _rates_for_an_instant(plan: Plan) -> Iterator[str]:
    equations = plan.program.equations
    in_conditions = set(walk(event.condition for event in equations.events if event.condition))
    equalities = [
        switch for switch in equations.switches if switch.expr.op == "==" and switch.expr not in in_conditions
    ]
    if any(_holds_only_for_an_instant(switch) for switch in equalities):
        yield (
            'a rate tests the time with "==", which holds only for an instant and so moves nobody. '
            "Give it a span, as in floor(t) == 30, or write an event."
        )


def _holds_only_for_an_instant(equality: Switch) -> bool:
    # An input or a clipped time can rest on one value for a while.
    return not any(expr.op in ("input", "min", "max", "where") for expr in walk([equality.gap]))


def _conditions_that_steps_pass_over(plan: Plan) -> Iterator[str]:
    equations = plan.program.equations
    equalities = find("==", [event.condition for event in equations.events if event.condition])
    foreseen = {switch.expr for switch in equations.switches}  # steps are cut to land on these
    if any(equality not in foreseen and any(map(varies_continuously, equality.args)) for equality in equalities):
        yield 'an event equates a compartment with the time, which a step passes over. Use ">=".'

    if plan.program.stepper.counts:  # whole numbers can be met exactly
        return
    changing = {compartment for flow in equations.flows for compartment, _ in flow.change}
    sides = [side for equality in equalities for side in equality.args]
    tested = [side.value for side in sides if side.op == "state" and side.value in changing]
    if tested:
        yield (
            f'an event tests {quote(equations.names[tested[0]])} with "==", which a step will almost '
            'surely pass over. Use ">=" or "<=".'
        )
