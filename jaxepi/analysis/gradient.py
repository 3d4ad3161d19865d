"""How R0 responds to each parameter, directly and through the disease-free state."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxepi.analysis.derivatives import drift, infections, jacobian, just_inside
from jaxepi.analysis.equilibria import Equilibria, invaded_state
from jaxepi.analysis.infection import Infection
from jaxepi.analysis.linear import part, perron
from jaxepi.analysis.point import Point
from jaxepi.analysis.problem import Problem
from jaxepi.analysis.reproduction import Generation, doubt_a_distant_start, numbers_at, strains
from jaxepi.dynamics import State
from jaxepi.model import Model
from jaxepi.model.model import Table

_STEP = 1e-4


def r0_gradient(model: Model, *, params: Table = None, initial: Table = None, sweep: Any = None) -> xr.DataArray:
    """The derivative of R0 by each parameter, over `parameter`.

    For a vector or a matrix it is the derivative by a factor that multiplies the whole of it, at 1. Where
    strains tie for the largest number, it is the mean of theirs.
    """
    problem = Problem.of(model, params, initial, sweep).without_imports()
    gradient = _by_differences if problem.infection.has_lagged_stays(problem.equations.flows) else _gradient
    return problem.label("r0_gradient", problem.gather(gradient), {"parameter": list(model.parameters)})


def _gradient(problem: Problem) -> np.ndarray:
    state = invaded_state(problem)
    generations = [Generation.of(problem, state.x, variables) for variables in strains(problem).values()]
    numbers = np.stack([generation.number for generation in generations])
    doubt_a_distant_start(problem, state.x, numbers.max(0))
    leading = numbers >= numbers.max(0) * (1 - 1e-12)
    response = _response(jacobian(problem, state.x), state)
    gradient = problem.bind(_gradient_at, problem.infection, tuple(problem.model.parameters))
    total = np.zeros((len(problem), len(problem.model.parameters)))
    for generation, leads in zip(generations, leading):
        if leads.any():
            arrays = just_inside(problem, state.x), *_weights(problem, generation), response, state.laws
            total += np.where(leads[:, None], gradient(*arrays), 0)
    return np.where(np.isfinite(numbers).all(0)[:, None], total / np.maximum(leading.sum(0), 1)[:, None], np.nan)


def _by_differences(problem: Problem) -> np.ndarray:
    """Where a lag ends a stay R0 is a limit, which has no formula to differentiate. These are of second order."""
    groups, columns = strains(problem), problem.points.columns

    def number(name: str, steps: int) -> tuple[np.ndarray, Any]:
        value = columns.get(name, problem.values[name])
        step = _STEP * np.where(value == 0, 1e-2 * (problem.values[name].ndim == 0), abs(value))
        if name in columns:
            moved = replace(problem, points=replace(problem.points, columns=columns | {name: value + steps * step}))
        else:
            moved = replace(problem, values=problem.values | {name: value + steps * step})
        found = numbers_at(moved, invaded_state(moved).x, groups).max(1)
        return found, _STEP if problem.values[name].ndim else step[problem.rows] if name in columns else step

    here, slopes = numbers_at(problem, invaded_state(problem).x, groups).max(1), []
    for name in problem.model.parameters:  # upwards only, as a parameter may be at its bound of zero
        (near, step), (far, _) = number(name, 1), number(name, 2)
        slopes.append((4 * near - 3 * here - far) / (2 * step))
    return np.array(slopes).reshape(-1, len(problem)).T


def _weights(problem: Problem, generation: Generation) -> np.ndarray:
    """Vectors w, a and b with dR0 = a dF w - b dV w, from the eigenvectors of the next-generation matrix."""
    variables, entered, new, stays = generation
    # The added ones keep the two eigenvectors from being orthogonal where nothing is transmitted.
    matrix = generation.matrix + ~generation.matrix.any((1, 2), keepdims=True)
    right, left = perron(matrix), perron(matrix.mT)
    with np.errstate(all="ignore"):
        left /= (left * right).sum(1, keepdims=True)
        weights = np.zeros((3, len(problem), problem.size))
        weights[0][:, variables] = np.einsum("pij,pj->pi", stays[:, :, entered], right)
        weights[1][:, variables[entered]] = left
        weights[2][:, variables] = np.einsum("pi,pij->pj", left, new[:, entered] @ stays)
    return weights


def _response(slopes: np.ndarray, state: Equilibria) -> np.ndarray:
    """The matrix that takes a change in the drift, and in the conserved totals, to the change in the state."""
    laws, free = part(state.laws, state.free), state.free
    response, slopes = np.zeros_like(slopes), np.nan_to_num(part(slopes, free))
    response[np.ix_(np.arange(len(slopes)), free, free)] = np.linalg.pinv(laws - slopes + laws @ slopes)
    return response


def _gradient_at(point: Point, infection: Infection, names: tuple[str, ...], *arrays: jax.Array) -> jax.Array:
    x, cases, of_infections, of_transitions, response, laws = arrays

    def surrogate(varied: dict[str, jax.Array]) -> jax.Array:
        """It has R0's slopes, though not its value."""
        system = point.changed(varied).system()
        start = State(infection.cured(list(system.start())))

        def changes(y: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = start.unflatten(y)
            return drift(system, state).flatten(), infections(infection, system, state).flatten()

        imbalance = changes(x)[0]
        shift = response @ (imbalance + laws @ (start.flatten() - imbalance))
        net, new = jax.jvp(changes, (x + (shift - jax.lax.stop_gradient(shift)),), (cases,))[1]
        return of_infections @ new - of_transitions @ (new - net)

    values = {name: point.values[name] for name in names}
    slopes = jax.grad(surrogate)(values)
    return jnp.array([(slopes[name] * (value if value.ndim else 1)).sum() for name, value in values.items()])
