"""How R0 responds to each parameter, directly and through the disease-free state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxepi.analysis.derivatives import drift, infections, jacobian, just_inside
from jaxepi.analysis.equilibria import Equilibria, invaded_state
from jaxepi.analysis.infection import Infection
from jaxepi.analysis.linear import part, perron
from jaxepi.analysis.problem import Problem
from jaxepi.analysis.reproduction import Generation, strains
from jaxepi.analysis.tiles import PointTile
from jaxepi.dynamics import State
from jaxepi.model import Model
from jaxepi.model.model import Table


def r0_gradient(model: Model, *, params: Table = None, initial: Table = None, sweep: Any = None) -> xr.DataArray:
    """The derivative of R0 by each parameter, over `parameter`.

    For a vector or a matrix it is the derivative by a factor that multiplies the whole of it, at 1. Where
    strains tie for the largest number, it is the mean of theirs.
    """
    problem = Problem.of(model, params, initial, sweep).without_imports()
    return problem.label("r0_gradient", problem.gather(_gradient), {"parameter": list(model.parameters)})


def _gradient(problem: Problem) -> np.ndarray:
    state = invaded_state(problem)
    generations = [Generation.of(problem, state.x, variables) for variables in strains(problem).values()]
    numbers = np.stack([generation.number for generation in generations])
    leading = numbers >= numbers.max(0) * (1 - 1e-12)
    response = _response(jacobian(problem, state.x), state)
    gradient = problem.bind(_gradient_tile, problem.infection, tuple(problem.model.parameters))
    total = np.zeros((len(problem), len(problem.model.parameters)))
    for generation, leads in zip(generations, leading):
        if leads.any():
            arrays = just_inside(state.x), *_weights(problem, generation), response, state.laws
            total += np.where(leads[:, None], gradient(*arrays), 0)
    return np.where(np.isfinite(numbers).all(0)[:, None], total / np.maximum(leading.sum(0), 1)[:, None], np.nan)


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


def _gradient_tile(tile: PointTile, infection: Infection, names: tuple[str, ...], *arrays: jax.Array) -> jax.Array:
    def at_point(numbers: jax.Array, *arrays: jax.Array) -> jax.Array:
        x, cases, of_infections, of_transitions, response, laws = arrays
        values = tile.values(numbers)

        def surrogate(varied: dict[str, jax.Array]) -> jax.Array:
            """It has R0's slopes, though not its value."""
            system = tile.system({**values, **varied})
            start = State(infection.cured(list(system.start())))

            def changes(y: jax.Array) -> tuple[jax.Array, jax.Array]:
                state = start.unflatten(y)
                return drift(system, state).flatten(), infections(infection, system, state).flatten()

            imbalance = changes(x)[0]
            shift = response @ (imbalance + laws @ (start.flatten() - imbalance))
            net, new = jax.jvp(changes, (x + (shift - jax.lax.stop_gradient(shift)),), (cases,))[1]
            return of_infections @ new - of_transitions @ (new - net)

        slopes = jax.grad(surrogate)({name: values[name] for name in names})
        return jnp.array([(slopes[name] * (values[name] if values[name].ndim else 1)).sum() for name in names])

    return jax.vmap(at_point, in_axes=-1, out_axes=-1)(tile.numbers, *arrays)
