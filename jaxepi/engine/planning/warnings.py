"""Runs that are well defined, but hardly what was meant."""

from jaxepi.engine.planning.plan import Plan
from jaxepi.errors import quote, warn
from jaxepi.model.expression import find, walk
from jaxepi.model.switches import Switch, glides


def warn_of_likely_mistakes(plan: Plan) -> None:
    settings, stepper = plan.settings, plan.program.stepper
    model, equations = settings.model, stepper.equations

    for name in settings.points.sizes:  # a design may hold an idle parameter on purpose, as a control
        if name in model.parameters and name not in plan.swept:
            warn(f"{model.place}: {quote(name)} is swept, but nothing in this run reads it.")

    read = set(walk([*equations.observed, *(e for event in equations.events for e in event.expressions())]))
    read |= {arg for expr in walk(equations.dynamics) for arg in expr.args}
    for flow in equations.flows:
        if not flow.change and not flow.two_way and flow.rate not in read:
            warn(f"{model.place}: flow {quote(flow.name)} changes no compartment, as its two sides are the same.")

    conditions = set(walk(event.condition for event in equations.events if event.condition))
    if any(
        switch.expr.op == "==" and switch.expr not in conditions and _is_instant(switch)
        for switch in equations.switches
    ):
        warn(
            f'{model.place}: a rate tests the time with "==", which holds only for an instant and so moves nobody. '
            "Give it a span, as in floor(t) == 30, or write an event."
        )

    moved = {i for flow in equations.flows for i, _ in flow.change}
    tests = find("==", [event.condition for event in equations.events if event.condition])
    foreseen = {switch.expr for switch in equations.switches}
    if any(test not in foreseen and any(map(glides, test.args)) for test in tests):
        warn(f'{model.place}: an event equates a compartment with the time, which a step passes over. Use ">=".')
    exact = [arg.value for test in tests for arg in test.args if arg.op == "state" and arg.value in moved]
    if exact and not stepper.counts:
        warn(
            f'{model.place}: an event tests {quote(equations.names[exact[0]])} with "==", which a step will almost '
            'surely pass over. Use ">=" or "<=".'
        )


def _is_instant(switch: Switch) -> bool:
    """An input or a clipped time can rest on a value."""
    return not any(expr.op in ("input", "min", "max", "where") for expr in walk([switch.gap]))
