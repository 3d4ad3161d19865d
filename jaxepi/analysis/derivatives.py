"""The drift and its derivatives, also at the edge where compartments are empty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.infection import Infection
from jaxepi.analysis.problem import Problem
from jaxepi.analysis.tiles import Tile, as_state
from jaxepi.model import Noise, System

START: Any = np.float64(0)  # the time, on a stopped clock
_SMALLEST = 1e-24  # well above what the schemes count as nothing


class Linearisation(NamedTuple):
    drift: Any
    traffic: Any  # gains plus losses: the scale of the drift's rounding error
    jacobian: Any
    infections: Any  # the part of the Jacobian that is new infections


def changes(system: System, infection: Infection, x: jax.Array) -> tuple[jax.Array, ...]:
    """The drift, the traffic and the new infections of each state variable."""
    flows, rates = system.equations.flows, system.rates(START, as_state(system, x))
    drift = system.net((flow.change, rate) for flow, rate in zip(flows, rates))
    traffic = system.net(([(i, abs(n)) for i, n in flow.change], abs(rate)) for flow, rate in zip(flows, rates))
    new = system.net(
        ([(i, n) for i, n in flows[k].change if n > 0 and i in infection.infected], rates[k])
        for k in infection.new_infections
    )
    return drift.flatten(), traffic.flatten(), new.flatten()


def linearise_tile(tile: Tile, infection: Infection, x: jax.Array) -> Linearisation:
    def at_point(system: System, x: jax.Array) -> Linearisation:
        (jacobian, _, infections), (drift, traffic, _) = jax.jacfwd(
            lambda y: (changes(system, infection, y),) * 2, has_aux=True
        )(x)
        return Linearisation(drift, traffic, jacobian, infections)

    return tile.each(at_point, x)


def linearise(problem: Problem, x: np.ndarray) -> Linearisation:
    return problem.run(linearise_tile, x, fixed=(problem.infection,))


def lagged_jacobians(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The part of the Jacobian that acts through each delay(), over (point, delay, row, column)."""
    return problem.run(_lagged_tile, x)


def _lagged_tile(tile: Tile, x: jax.Array) -> jax.Array:
    def at_point(system: System, x: jax.Array) -> jax.Array:
        def drift(pasts: jax.Array) -> jax.Array:
            seen = {d: as_state(system, past)[d.value] for d, past in zip(system.equations.delays, pasts)}
            return system.knowing(seen).drift(START, as_state(system, x)).flatten()

        return jax.jacfwd(drift)(jnp.tile(x, (len(system.equations.delays), 1))).swapaxes(0, 1)

    return tile.each(at_point, x)


def trace_amount(x: np.ndarray, share: float) -> np.ndarray:
    """For each state, a share of its smallest occupied compartment."""
    smallest = np.where(x != 0, abs(x), np.inf).min(1, keepdims=True)
    return np.maximum(share * np.where(np.isinf(smallest), 1, smallest), _SMALLEST)


def just_inside(x: np.ndarray) -> np.ndarray:
    """`x` with a trace in each empty compartment, where max(I, 0) or 0 / 0 would give a wrong slope."""
    return np.where(x == 0, trace_amount(x, 1e-20), x)


def from_inside(problem: Problem, slopes: Callable[[Problem, np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """The limit of `slopes` as the empty compartments of `x` drain. It is NaN where there is none."""
    inside = just_inside(x)
    near = slopes(problem, inside)
    if (x != 0).all():
        return near
    far = slopes(problem, np.where(x == 0, 100 * inside, x))
    largest = abs(near).max(tuple(range(1, near.ndim)), keepdims=True)
    steep = ((abs(near) > 1.001 * abs(far) + 1e-9 * largest) | ~np.isfinite(near)).reshape(len(x), -1).any(1)
    problem.doubt(
        steep & ~np.isnan(x[:, 0]),
        "a rate or a noise has no finite slope at an empty compartment, like sqrt(I), so the answer is NaN.",
    )
    limit = np.where(abs(far) > 1.001 * abs(near), 0.0, near)
    limit[steep] = np.nan
    return limit


def jacobian(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Of the drift, with every lag taken as zero."""
    return from_inside(problem, lambda problem, x: linearise(problem, x).jacobian, x)


def noise_slopes(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The Jacobian of each Wiener process's amplitudes, over (point, process, row, column)."""
    return from_inside(problem, lambda problem, x: problem.run(_noise_tile, x), x)


def _noise_tile(tile: Tile, x: jax.Array) -> jax.Array:
    def at_point(system: System, x: jax.Array) -> jax.Array:
        def slopes(dw: jax.Array) -> jax.Array:
            return jax.jacfwd(lambda y: system.diffusion(START, as_state(system, y), Noise(dw)).flatten())(x)

        return jax.vmap(slopes)(jnp.eye(system.equations.environmental))

    return tile.each(at_point, x)
