"""The No-U-Turn Sampler for one chain, as a loop that the engine compiles around a gradient.

NUTS (Hoffman and Gelman 2014, Journal of Machine Learning Research 15:1593) is Hamiltonian Monte Carlo that doubles
each trajectory, forwards or backwards at random, until some part of it turns back on itself. The draw is one of its
points, chosen by their probabilities (Betancourt 2017, arXiv:1701.02434).

Momenta are in units of `root`, a square root of the posterior's covariance: a momentum p moves the point by `root @ p`.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.aliases import Numeric
from jaxepi.dynamics.lanes import row
from jaxepi.engine import Stream, ValueAndGradient

DRAWS_PER_CALL = 256
MOST_DOUBLINGS = 10
STATISTICS = ("diverging", "lp", "energy", "acceptance_rate", "step_size", "tree_depth", "n_steps")  # ArviZ's names
_DIVERGENCE = 1000  # a rise in energy that shows that the integrator has lost the trajectory
_LARGEST_LOG_WEIGHT = 300  # so that sums of weights stay finite
_SHRINKAGE, _DELAY, _FORGETTING = 0.05, 10, 0.75  # Hoffman and Gelman's γ, t₀ and κ
_POINT_CHANNEL, _DOUBLING_CHANNEL, _FIRST_MOMENTUM_CHANNEL = 0, 1, 2  # of the random numbers

Tree = TypeVar("Tree")


class Position(NamedTuple):
    """A point, with what is known of the posterior there."""

    point: Numeric
    log_density: Numeric
    force: Numeric  # the gradient in the momenta's units, which is `root.T @ gradient`


class StepSize(NamedTuple):
    """The integrator's step size, and the state of the dual averaging that tunes it. The sizes are logarithms."""

    present: Numeric
    average: Numeric  # which is used once the tuning has ended
    centre: Numeric  # towards which it is drawn
    shortfall: Numeric  # the mean of the target less the acceptance rate
    draws: Numeric  # since the tuning began


class _End(NamedTuple):
    """An end of a trajectory."""

    position: Position
    momentum: jax.Array


class _Span(NamedTuple):
    """The momenta of consecutive points of a trajectory: the first, the last and the sum of all."""

    first: jax.Array
    last: jax.Array
    total: jax.Array


class _Choice(NamedTuple):
    """The point that has been chosen among some, and the weight of them all."""

    position: Position
    energy: jax.Array
    weight: jax.Array


class _Tally(NamedTuple):
    """What the steps of one trajectory have shown so far."""

    steps: jax.Array
    acceptance: jax.Array  # summed over the steps
    diverged: jax.Array
    turned: jax.Array


class _Extension(NamedTuple):
    """The points that are being added to a trajectory, to double it."""

    end: _End
    points: jax.Array
    span: _Span  # the longest that the last point has completed
    waiting: _Span  # for each k along a first axis, a span of 2^k points that waits for the next such
    choice: _Choice
    tally: _Tally


class _Trajectory(NamedTuple):
    """The state of the loop over the doublings."""

    backward: _End
    forward: _End
    total_momentum: jax.Array
    doublings: jax.Array
    choice: _Choice
    tally: _Tally


def draw(
    value_and_gradient: ValueAndGradient,
    position: Position,
    step_size: StepSize,
    root: jax.Array,
    key: jax.Array,
    numbers: jax.Array,
    target: jax.Array,
) -> tuple[tuple[Position, StepSize], tuple[Position, jax.Array]]:
    """Make the draws from the first of two `numbers` up to the second, of which there are at most `DRAWS_PER_CALL`.

    The `key` and its number decide a draw's randomness. The step size is tuned to the acceptance rate `target`, unless
    that is 0. Return the last position and step size, and each draw's position and `STATISTICS`, with padding.
    """

    def draw_one(position: Position, step_size: StepSize, number: jax.Array) -> tuple[Position, StepSize, jax.Array]:
        size = jnp.exp(step_size.present)
        stream = Stream(key, jnp.uint32(0), number.astype(np.uint32))
        _, _, _, doublings, choice, tally = _trajectory(value_and_gradient, root, size, stream, position)
        acceptance = tally.acceptance / tally.steps
        figures = tally.diverged, choice.position.log_density, choice.energy, acceptance, size, doublings, tally.steps
        tuned = _where(target > 0, _tuned(step_size, target - acceptance), step_size)
        return choice.position, tuned, jnp.array(figures, float)

    def unless_padding(chain: tuple[Position, StepSize], number: jax.Array) -> tuple[tuple, tuple]:
        position, step_size, statistics = lax.cond(
            number < numbers[1], lambda: draw_one(*chain, number), lambda: (*chain, jnp.zeros(len(STATISTICS)))
        )
        return (position, step_size), (position, statistics)

    return lax.scan(unless_padding, (position, step_size), numbers[0] + jnp.arange(DRAWS_PER_CALL))


def _trajectory(
    value_and_gradient: ValueAndGradient, root: jax.Array, size: jax.Array, stream: Stream, start: Position
) -> _Trajectory:
    """Return the finished trajectory through `start`, with a fresh momentum."""
    (normals,) = stream.normals(1, start.point.shape, _FIRST_MOMENTUM_CHANNEL, antithetic=False)
    first = _End(start, normals.astype(float))
    energy = _energy(first)

    def doubled(trajectory: _Trajectory) -> _Trajectory:
        for_direction, for_choice = stream._replace(round=trajectory.tally.steps).uniforms(_DOUBLING_CHANNEL)
        is_forward = for_direction < 0.5
        near = _where(is_forward, trajectory.forward, trajectory.backward)
        far = _where(is_forward, trajectory.backward, trajectory.forward)
        leapfrog = partial(_leapfrog, value_and_gradient, root, jnp.where(is_forward, size, -size))
        added = _extend(leapfrog, stream, energy, near, 1 << trajectory.doublings, trajectory.tally)

        # The new half is favoured, which carries the chain further. One that has turned or diverged is dropped.
        old, new, tally = trajectory.choice, added.choice, added.tally
        is_taken = ~(tally.turned | tally.diverged) & (for_choice * old.weight < new.weight)
        whole, turned = _joined(_Span(far.momentum, near.momentum, trajectory.total_momentum), added.span)
        return _Trajectory(
            backward=_where(is_forward, far, added.end),
            forward=_where(is_forward, added.end, far),
            total_momentum=whole.total,
            doublings=trajectory.doublings + 1,
            choice=_where(is_taken, new, old)._replace(weight=old.weight + new.weight),
            tally=tally._replace(turned=tally.turned | turned),
        )

    def goes_on(trajectory: _Trajectory) -> jax.Array:
        return (trajectory.doublings < MOST_DOUBLINGS) & ~(trajectory.tally.turned | trajectory.tally.diverged)

    tally = _Tally(jnp.uint32(0), jnp.zeros(()), jnp.array(False), jnp.array(False))
    choice = _Choice(start, energy, jnp.ones(()))
    return lax.while_loop(goes_on, doubled, _Trajectory(first, first, first.momentum, jnp.int32(0), choice, tally))


def _extend(
    leapfrog: partial[_End], stream: Stream, first_energy: jax.Array, end: _End, points: jax.Array, tally: _Tally
) -> _Extension:
    """Add so many `points` beyond an end of a trajectory, unless they turn or diverge before that."""

    def add_point(extension: _Extension) -> _Extension:
        end, tally = leapfrog(extension.end), extension.tally
        energy = _energy(end)
        diverged = ~(energy - first_energy < _DIVERGENCE)
        weight = jnp.where(diverged, 0, jnp.exp(jnp.minimum(first_energy - energy, _LARGEST_LOG_WEIGHT)))
        total_weight = extension.choice.weight + weight
        uniform, _ = stream._replace(round=tally.steps).uniforms(_POINT_CHANNEL)
        choice = _where(uniform * total_weight < weight, _Choice(end.position, energy, weight), extension.choice)
        span, waiting, turned = _with_point(extension.waiting, extension.points, end.momentum)
        tally = _Tally(tally.steps + 1, tally.acceptance + jnp.minimum(weight, 1), diverged, turned)
        return _Extension(end, extension.points + 1, span, waiting, choice._replace(weight=total_weight), tally)

    def goes_on(extension: _Extension) -> jax.Array:
        return (extension.points < points) & ~(extension.tally.turned | extension.tally.diverged)

    span, waiting = _Span(*[end.momentum] * 3), _Span(*[jnp.zeros((MOST_DOUBLINGS, len(end.momentum)))] * 3)
    nothing = _Choice(end.position, first_energy, jnp.zeros(()))
    return lax.while_loop(goes_on, add_point, _Extension(end, jnp.int32(0), span, waiting, nothing, tally))


def _with_point(waiting: _Span, count: jax.Array, momentum: jax.Array) -> tuple[_Span, _Span, jax.Array]:
    """Add a point to the spans of `count` earlier ones, and join those of equal length, as a binary counter carries.

    Return the span that ends at the point, the waiting spans with it among them, and whether any join has turned.
    """

    def join(loop: tuple[jax.Array, _Span, jax.Array]) -> tuple[jax.Array, _Span, jax.Array]:
        level, span, turned = loop
        span, turns_here = _joined(_Span(*(row(own, level) for own in waiting)), span)
        return level + 1, span, turned | turns_here

    single = jnp.int32(0), _Span(momentum, momentum, momentum), jnp.array(False)
    level, span, turned = lax.while_loop(lambda loop: (count >> loop[0]) & 1 == 1, join, single)
    return (
        span,
        _Span(*(lax.dynamic_update_index_in_dim(own, new, level, 0) for own, new in zip(waiting, span))),
        turned,
    )


def _joined(earlier: _Span, later: _Span) -> tuple[_Span, jax.Array]:
    """Return two neighbouring spans as one, and whether it turns back.

    Each half is also tested with the nearest point of the other, or a turn that falls between them could be missed.
    """
    whole = _Span(earlier.first, later.last, earlier.total + later.total)
    tested = (
        whole,
        _Span(earlier.first, later.first, earlier.total + later.first),
        _Span(earlier.last, later.last, earlier.last + later.total),
    )
    progress = jnp.array([(span.total * end).sum() for span in tested for end in (span.first, span.last)])
    return whole, (progress <= 0).any()


def _leapfrog(value_and_gradient: ValueAndGradient, root: jax.Array, size: jax.Array, end: _End) -> _End:
    momentum = end.momentum + size / 2 * end.position.force
    point = end.position.point + size * (root @ momentum)
    log_density, gradient = value_and_gradient(point)
    force = root.T @ gradient
    return _End(Position(point, log_density, force), momentum + size / 2 * force)


def _energy(end: _End) -> jax.Array:
    return (end.momentum * end.momentum).sum() / 2 - end.position.log_density


def _tuned(step_size: StepSize, shortfall: jax.Array) -> StepSize:
    """Return the step size after one more draw, whose acceptance rate fell so far short of the target."""
    draws = step_size.draws + 1
    mean_shortfall = step_size.shortfall + (shortfall - step_size.shortfall) / (draws + _DELAY)
    present = step_size.centre - jnp.sqrt(draws) / _SHRINKAGE * mean_shortfall
    average = step_size.average + jnp.exp(-_FORGETTING * jnp.log(draws)) * (present - step_size.average)
    return StepSize(present, average, step_size.centre, mean_shortfall, draws)


def _where(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(partial(lax.select, condition), if_true, if_false)
