"""The same run, cut into tiles in another way."""

import warnings
from dataclasses import replace

from jaxepi.engine.layout import Layout
from jaxepi.engine.plan import Plan
from jaxepi.errors import JaxepiWarning


def replanned(
    plan: Plan, *, paths: int | None = None, accelerator: bool | None = None, layout: Layout | None = None
) -> Plan:
    """`plan` with what is given changed. Its warnings are not repeated."""
    settings = replace(plan.settings, paths=paths or plan.settings.paths)
    accelerator = plan.kernel.accelerator if accelerator is None else accelerator
    same = settings.paths == plan.settings.paths and accelerator == plan.kernel.accelerator
    if same and layout in (None, plan.layout):
        return plan
    with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
        return Plan.of(settings, accelerator=accelerator, layout=layout)
