"""Runs that are well defined, but hardly what was meant."""

from jaxepi.dynamics.time_scales import shortest_stay
from jaxepi.engine.planning.plan import Plan
from jaxepi.errors import quote, warn
from jaxepi.model.expression import find
from jaxepi.schemes import SSA

_STEPS_IN_A_STAY = 2  # with fewer, an epidemic's peak can be several percent off


def warn_of_likely_mistakes(plan: Plan) -> None:
    settings, stepper = plan.settings, plan.program.stepper
    model, equations = settings.model, stepper.equations

    if not settings.dt_given and settings.t_end and not isinstance(settings.scheme, SSA):
        stay = shortest_stay(model, settings.points, equations)
        if settings.dt * _STEPS_IN_A_STAY > stay:
            warn(
                f"{model.place}: the default step, t_end / 1000 = {settings.dt:g}, is long beside the shortest mean "
                f"stay in a compartment, {stay:.3g}, so the answer may be far off. Set dt to about {stay / 10:.1g}."
            )

    for name in settings.points.sizes:  # a design may hold an idle parameter on purpose, as a control
        if name in model.parameters and name not in plan.swept:
            warn(f"{model.place}: {quote(name)} is swept, but nothing in this run reads it.")

    moved = {i for flow in equations.flows for i, _ in flow.change}
    tests = find("==", [event.condition for event in equations.events if event.condition])
    exact = [arg.value for test in tests for arg in test.args if arg.op == "state" and arg.value in moved]
    if exact and not stepper.counts:
        warn(
            f'{model.place}: an event tests {quote(equations.names[exact[0]])} with "==", which a step will almost '
            'surely pass over. Use ">=" or "<=".'
        )
