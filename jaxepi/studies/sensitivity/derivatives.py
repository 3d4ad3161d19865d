"""The derivatives of a model's outputs by the logarithms of its parameters, from which elasticities follow.

The derivative by log(p) is p times the derivative by p. So it is also defined for a parameter with a value in each
stratum: it is the effect of scaling all those values together. The outputs are those of a `Response` in which nothing
varies: a flat row of outcomes and of variables over time. Each name is a parameter, a compartment whose start is
meant, or one stratum of either, as in "beta[65+]".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi import analysis
from jaxepi.engine import DifferentiablePath
from jaxepi.errors import ModelError, located
from jaxepi.model import Model
from jaxepi.model.strata import values as stratified
from jaxepi.model.strata.lists import split_subscript
from jaxepi.model.variation.targets import Target
from jaxepi.studies.arguments import build_response
from jaxepi.studies.response import Response

# The relative steps of central differences, where automatic differentiation does not reach.
_SMOOTH_STEP = 1e-5
_NOISY_STEP = 1e-2  # a noisy path is a rough function of the time of a switch


class LogDerivatives(NamedTuple):
    """The outputs at the model's own values, and their derivatives by the logarithm of each parameter."""

    values: np.ndarray  # over (output,)
    slopes: np.ndarray  # over (parameter, output)
    method: str  # how they were found, in words


def by_central_differences(response: Response, names: list[str], step: float) -> LogDerivatives:
    """Return the derivatives from runs with each parameter scaled by 1 + step and by 1 - step."""
    values = _evaluate_once(response)
    slopes = np.stack([_central_difference(response, name, step) for name in names])
    return LogDerivatives(values, slopes, f"central differences of ±{100 * step:g}%")


def by_autodiff(response: Response, names: list[str]) -> LogDerivatives:
    """Return the derivatives by automatic differentiation, or raise ModelError if it would miss part of an effect.

    A parameter that sets the time of an event or of a switch gets central differences instead.
    """
    model, simulated = response.model, response.is_simulated
    values = np.empty(response.output_count)
    slopes = np.empty((len(names), response.output_count))
    method = "autodiff"
    if response.settings is not None:
        path = DifferentiablePath(response.final_settings())
        targets = [_target(model, name) for name in names]
        _require_differentiable(response, path, [target.key for target in targets])
        values[simulated], slopes[:, simulated] = path.means_and_slopes(targets, response.over_time)

        switch_names = [name for name in names if split_subscript(name)[0] in path.switch_parameters]
        if switch_names:
            step = _NOISY_STEP if response.noisy else _SMOOTH_STEP
            slopes[np.isin(names, switch_names)] = [_central_difference(response, name, step) for name in switch_names]
            method += f", with central differences for {', '.join(switch_names)}"
    if not simulated.all():
        r0_slopes = _r0_slopes(model, names)
        values[~simulated] = float(analysis.r0(model))
        slopes[:, ~simulated] = r0_slopes[:, None]
    return LogDerivatives(values, slopes, method)


def _require_differentiable(response: Response, path: DifferentiablePath, keys: list[str]) -> None:
    """Raise ModelError unless `path` has true derivatives by the model's values with these keys."""
    place = response.model.place
    drawn = set(keys) & {target.key for target in path.settings.draw_targets.values()}
    if drawn:
        raise ModelError(f"{place}: {min(drawn)} is drawn, so it has no one value to scale. List the others.")
    if response.statistic != "mean":
        raise ModelError(f"{place}: autodiff follows only the mean. For another statistic, set step=0.05.")
    reason = path.obstacle(keys)
    if reason:
        raise ModelError(
            f"{place}: {reason}, so a path's derivative would miss the effect. "
            "Set step=0.05, say, for central differences over ±5% of each parameter."
        )


def _r0_slopes(model: Model, names: list[str]) -> np.ndarray:
    """Return the derivative of R0 by the logarithm of each name."""
    gradient = analysis.r0_gradient(model)
    values = model.values()
    slopes = []
    for name in names:
        if name not in model.parameters:
            # The gradient covers only whole parameters. A start can matter too, through a conserved total.
            response = build_response(model, [], "r0", "mean", {})
            slopes.append(_central_difference(response, name, _SMOOTH_STEP)[0])
        elif values[name].ndim:
            # For a vector or a matrix, the gradient is already by a factor that scales all of it.
            slopes.append(float(gradient.sel(parameter=name)))
        else:
            slopes.append(float(gradient.sel(parameter=name)) * values[name])
    return np.array(slopes)


def _central_difference(response: Response, name: str, step: float) -> np.ndarray:
    """Return the derivative of each output by log(name), from two runs on the same random numbers."""
    target = _target(response.model, name)

    def outputs_at(factor: float) -> np.ndarray:
        with located(f"with {name} scaled by {factor:g}", ", "):
            return _evaluate_once(replace(response, model=_scaled_model(response.model, name, target, factor)))

    return (outputs_at(1 + step) - outputs_at(1 - step)) / (2 * step)


def _scaled_model(model: Model, name: str, target: Target, factor: float) -> Model:
    """Return the model with the value of `name`, which lies at `target`, multiplied by `factor`."""
    numbers = model.declared.numbers
    if target.strata is None:
        value = stratified.scaled(numbers.entries[target.key], factor)
    else:
        is_scaled = np.isin(np.arange(numbers.strata.size), target.strata)
        flat = numbers.values[target.key] * np.where(is_scaled, factor, 1)
        value = stratified.from_flat(flat, numbers.strata, numbers.over[target.key])
    whole_name, _ = split_subscript(name)
    if whole_name in model.parameters:
        return model.replace(params={whole_name: value})
    return model.replace(initial={whole_name: value})


def _target(model: Model, name: str) -> Target:
    """Return which of the model's values a name means, and in which strata."""
    if name in model.parameters:
        return Target(name, None)  # even a matrix, which a sweep would refuse
    return Target.from_name(name, model.declared.numbers)


def _evaluate_once(response: Response) -> np.ndarray:
    """Return the outputs at the model's own values."""
    one_empty_point = np.empty((1, 0))
    return response.evaluate(one_empty_point)[0]
