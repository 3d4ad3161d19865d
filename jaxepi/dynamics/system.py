"""A model's equations with numbers in them: all that a scheme or an analysis sees of a model."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxepi.aliases import Numeric
from jaxepi.dynamics import arithmetic
from jaxepi.dynamics.equations import Equations
from jaxepi.dynamics.finite_slopes import guarded_parts, guarding
from jaxepi.dynamics.inputs import input_at
from jaxepi.dynamics.past import Jumps, Lagged
from jaxepi.dynamics.state import Noise, Scalar, State
from jaxepi.model.expressions.bounds import Interval, bounds
from jaxepi.model.expressions.evaluate import evaluator
from jaxepi.model.expressions.graph import T_START, TIME, Expr
from jaxepi.model.expressions.scope import before_events
from jaxepi.model.flows import Change
from jaxepi.model.inputs import Series
from jaxepi.model.strata.indexing import Links

_RELATIVE_SLACK = 2.0**-45
_JUST_AFTER_ZERO = 1e-35
_RATE_ROUNDING = 2.0**-48  # as a share of the size of the rate's terms


@dataclass(frozen=True)
class System:
    """The Itô equation dx = drift(t, x) dt + diffusion(t, x, dW) of one path at one parameter point.

    The engine builds it and hands it to a scheme's `step`. Most schemes need only `drift` and `diffusion`.

    Attributes:
        equations: The structure: compartments, flows and noise terms.
        dtype: The precision of the state.
        known: The values of the constant expressions, and of the parameters that events have set.
        series: The model's inputs, by name.
        lagged: The past that each delay() reads. Without it, a delay reads the present, as it does at an equilibrium.
        window: The start and the stop of the step that is being taken.
        jumps: The jumps that events have made in delayed compartments.

    Examples:
        >>> import jaxepi
        >>> class ForwardEuler(jaxepi.schemes.Scheme):
        ...     def step(self, system, t, x, dt, dw):
        ...         return x + dt * system.drift(t, x) + system.diffusion(t, x, dw)
    """

    equations: Equations
    dtype: DTypeLike
    known: Mapping[Expr, Numeric]
    series: Mapping[str, Series] = field(default_factory=dict)
    lagged: Mapping[Expr, Lagged] = field(default_factory=dict)
    window: tuple[Scalar, Scalar] | None = None
    jumps: Jumps | None = None

    @classmethod
    def of(
        cls, equations: Equations, values: Mapping[str, Numeric], series: Mapping[str, Series], dtype: DTypeLike
    ) -> System:
        """Return the system of these `equations` and input `series`, in `dtype`, at the parameters' `values`."""
        known = dict(zip(equations.constants, constant_values(equations.constants, values, dtype)))
        return cls(equations, dtype, known, series)

    # The terms of the equation

    def drift(self, t: Scalar, x: State) -> State:
        """Return the rate of change that the flows give the state `x` at the time `t`."""
        return self.net(zip((flow.change for flow in self.equations.flows), self.rates(t, x)))

    def diffusion(self, t: Scalar, x: State, dw: Noise) -> State:
        """Return the change that the Wiener increments `dw` make to the state `x` at the time `t`."""
        value = self.at(t, x)
        return self.net(
            amount
            for term in self.equations.noise_terms
            for amount in along_links(term.change, term.links, value(term.amplitude) * dw[term.process])
        )

    def rates(self, t: Scalar, x: State) -> list[jax.Array]:
        """Return each flow's rate at `t` and `x`. For whole individuals, one that is negative by rounding is zero."""
        value = self.at(t, x)
        rates = []
        for flow, magnitude in zip(self.equations.flows, self.equations.magnitudes):
            rate = self.full(value(flow.rate))
            if magnitude:
                rate = jnp.where((rate < 0) & (rate > -_RATE_ROUNDING * value(magnitude)), 0, rate)
            rates.append(rate)
        return rates

    def noise_on_itself(self, t: Scalar, x: State, dw: Noise | None = None) -> State:
        """Return Σ g′g at `t` and `x`, where g is the diffusion of each Wiener process.

        This is twice the drift by which Itô's and Stratonovich's equations differ. With `dw`, the term of each pair of
        processes is weighted by their increments, as in Milstein's scheme. A demographic process pairs only with
        itself, as the square root of a rate has no slope at an empty compartment.
        """
        equations = self.equations

        def derivative_along_itself(weights: Mapping[int, Numeric]) -> State:
            """Return g′g, where g is the sum of some processes' diffusions, each times its weight."""

            def diffusion(y: State) -> State:
                value = self.at(t, y)
                terms = (term for term in equations.noise_terms if term.process in weights)
                return self.net((term.change, value(term.amplitude) * weights[term.process]) for term in terms)

            return jax.jvp(diffusion, (x,), (diffusion(x),))[1]

        # A demographic g is √rate along the flow's change, so its g′g is half the rate's slope along that change.
        demographic = []
        for term in equations.noise_terms[len(equations.noise_terms) - equations.demographic :]:
            assert term.flow is not None
            route = equations.flows[term.flow].route
            slope = -self.at(t, x)(route.per_head) if route else self._slope_along_own_change(t, x, term.flow)
            amount = slope / 2 * (1 if dw is None else dw[term.process] ** 2)
            demographic += along_links(term.change, term.links, amount)

        processes = range(equations.environmental)
        weightings = [{k: 1.0} for k in processes] if dw is None else [{k: dw[k] for k in processes}]
        return sum(map(derivative_along_itself, weightings), self.net(demographic))

    def _slope_along_own_change(self, t: Scalar, x: State, flow_index: int) -> jax.Array:
        """Return how the size of a flow's rate responds to one unit of that flow, in each stratum by itself."""
        flow, strata = self.equations.flows[flow_index], self.equations.strata

        def slope(units: Numeric) -> jax.Array:
            direction = self.net([(flow.change, units)])
            rate, change = jax.jvp(lambda y: self.full(self.at(t, y)(flow.rate)), (x,), (direction,))
            return jnp.sign(rate) * change

        def slope_in(stratum: jax.Array) -> jax.Array:
            is_own = jnp.arange(strata) == stratum
            return jnp.where(is_own, slope(is_own.astype(self.dtype)), 0).sum()

        if not strata:
            return slope(1.0)
        return jax.lax.map(slope_in, jnp.arange(strata))  # all at once would need memory for strata² numbers

    # Building states

    def start(self) -> State:
        """Return the state at the start of the run, whose tallies are zero."""
        value = self.at(jnp.zeros(()), State(()))
        return State(map(self.full, [*map(value, self.equations.starts), *[0] * self.equations.tallies]))

    def net(self, amounts: Iterable[tuple[Iterable[tuple[int, float]], Numeric]]) -> State:
        """Return the sum of `amounts`, which are pairs of a flow's change and how many times it is made."""
        terms: list[list[Numeric]] = [[] for _ in range(len(self.equations.names) + self.equations.tallies)]
        for change, amount in amounts:
            for i, units in change:
                terms[i].append(amount if units == 1 else units * amount)
        return State(self.full(total(of_one_entry)) for of_one_entry in terms)

    def full(self, value: Numeric) -> jax.Array:
        """Return `value` in the shape and the precision of a compartment."""
        return jnp.broadcast_to(jnp.asarray(value, self.dtype), self.equations.shape)

    # Evaluating expressions

    @property
    def t_start(self) -> Scalar:
        """The time at which the run starts."""
        return self.known[T_START]

    def knowing(self, values: Mapping[Expr, Numeric]) -> System:
        """Return the system with these expressions fixed at these `values`."""
        return replace(self, known={**self.known, **values})

    def at(self, t: Scalar, x: State) -> Callable[[Expr], Numeric]:
        """Return a function that evaluates the model's expressions at the time `t` and the state `x`."""
        t = self._inside_step(jnp.asarray(t, self.dtype))

        def value_of_leaf(leaf: Expr, args: list[Numeric]) -> Numeric:
            match leaf.op:
                case "time":
                    return t
                case "state":
                    return x[leaf.value]
                case "event_parameter":
                    return self.known[before_events(leaf)]
                case "input":
                    return input_at(self.series[leaf.value], args[0]).astype(self.dtype)
                case "delay":
                    return self._delayed(leaf, t - args[0], t, x)
                case "tiny":
                    return float(jnp.finfo(self.dtype).eps) ** 2
            raise KeyError(f"{leaf} is not among the equations' expressions")

        return evaluator(arithmetic, self.known, value_of_leaf, guarding(self.equations.guarded))

    def between(self, t: Scalar, stop: Scalar, x: State) -> Callable[[Expr], Interval]:
        """Return a function that bounds the model's expressions from `t` to `stop`, while the state stays `x`."""
        first, last = self.at(t, x), self.at(stop, x)

        def bounds_of_leaf(leaf: Expr, _: object) -> Interval:
            if "time" not in leaf.reads:
                value = first(leaf)
                return value, value
            ends = first(leaf), last(leaf)  # steps end at an input's knots, so it is straight in between
            return ends if leaf is TIME else (jnp.minimum(*ends), jnp.maximum(*ends))

        known = {expr: (value, value) for expr, value in self.known.items()}
        return lambda expr: bounds(arithmetic, expr, known, bounds_of_leaf)

    def slack(self, t: Scalar) -> Scalar:
        """Return the distance within which a time counts as `t`. It is never 0, as `t > 0` must hold just after 0."""
        return max(4 * float(jnp.finfo(self.dtype).eps), _RELATIVE_SLACK) * abs(t) + _JUST_AFTER_ZERO

    def _inside_step(self, t: Scalar) -> Scalar:
        """Move a step's ends inwards by a rounding error, so that a rate which jumps there is read on this side."""
        if self.window is None:
            return t
        start, stop = (jnp.asarray(end, self.dtype) for end in self.window)
        margin = jnp.minimum(2 * self.slack(stop), (stop - start) / 4)
        inside = jnp.clip(t, start + margin, stop - margin)
        return t + jax.lax.stop_gradient(jnp.where(abs(inside - t) <= 2 * margin, inside - t, 0))

    def _delayed(self, delay: Expr, then: Scalar, t: Scalar, x: State) -> Numeric:
        """Return the value at `t` of a delay() that looks back to `then`."""
        compartment = delay.value
        if not self.lagged:
            return x[compartment]
        history = self.at(t, x)(self.equations.lagged_history[delay])
        lagged, present = self.lagged[delay], x[compartment]
        if self.jumps is None or compartment not in self.jumps.sizes:
            return jnp.where(then < self.t_start, history, lagged.at(then, t, present))
        value = lagged.at_with_jumps(self.jumps, compartment, then, t, present, self.slack(t))
        if compartment not in self.equations.signed:  # a jump that emptied it must not take it below zero
            value = jnp.maximum(value, jnp.minimum(lagged.at(then, t, present), 0))
        return jnp.where(then < self.t_start, history, value)


def along_links(change: Change, links: Links | None, amount: Numeric) -> list[tuple[Change, Numeric]]:
    """Return the pairs for `System.net` that make a change `amount` times.

    A move between strata has `links`, and an amount along each. What leaves one stratum then enters another.
    """
    if links is None:
        return [(change, amount)]
    leaving, arriving = (ends.add_up(arithmetic, amount) for ends in links)
    compartment, _ = change[0]
    return [(change, leaving), (((compartment, 1.0),), arriving)]


def arrivals(links: Links, weights: jax.Array, leaving: jax.Array) -> jax.Array:
    """Return how many arrive in each stratum, when those `leaving` each are shared among its links by `weights`."""
    total_weights = links.sources.add_up(arithmetic, weights)
    per_weight = arithmetic.take(leaving / jnp.where(total_weights == 0, 1, total_weights), links.sources.array)
    return links.targets.add_up(arithmetic, weights * per_weight)


def constant_values(constants: Iterable[Expr], parameters: Mapping[str, Numeric], dtype: DTypeLike) -> list[jax.Array]:
    """Return the values of expressions that are made of parameters alone. The parameters may be traced."""
    constants = list(constants)
    evaluate = evaluator(arithmetic, {}, lambda leaf, _: parameters[leaf.value], guarding(guarded_parts(constants)))
    return [jnp.asarray(evaluate(expr), dtype) for expr in constants]


def total(terms: Iterable[Numeric]) -> Numeric:
    """Return the sum of `terms`. Unlike `sum`, it adds no zero to start with, which a compiler would have to keep."""
    return reduce(operator.add, list(terms) or [0.0])
