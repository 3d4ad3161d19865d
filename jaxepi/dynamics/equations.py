"""The structure of one run's equations: all that decides the compiled code, and none of the numbers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from jaxepi.dynamics.finite_slopes import guarded_parts
from jaxepi.dynamics.signs import lower_bounds
from jaxepi.errors import ModelError, quote, require_known
from jaxepi.model.declarations import changing_compartments
from jaxepi.model.events import Event
from jaxepi.model.expressions.bounds import Interval
from jaxepi.model.expressions.factors import magnitude, per_capita
from jaxepi.model.expressions.graph import T_START, TIME, Expr, find, node, substitute, walk
from jaxepi.model.expressions.scope import before_events
from jaxepi.model.expressions.switches import Switch, switches_in
from jaxepi.model.flows import Change, Direction, Flow, directions_of
from jaxepi.model.model import Model
from jaxepi.model.noise import NOISE_KINDS, NoiseTerm, demographic_noise
from jaxepi.model.variation.sweep import Points


@dataclass(frozen=True)
class Equations:
    """A model's flows, noise and events, as one run uses them. Equal equations share their compiled code.

    The state holds the compartments, and then a *tally* for each flow whose amount is to be reported.

    Attributes:
        names: The compartments' names. Everywhere else a compartment is its position in this list.
        strata: The number of strata, or 0 for a model with none.
        starts: Each compartment's value at the start.
        history: Each compartment's value before the start, which a delay may read.
        flows: The flows, whose changes include their tallies.
        reversible: For each flow, whether its rate might be negative.
        tallies: The number of tallies.
        noise_terms: The terms of the [noise] table that are in use, and then the demographic ones.
        environmental: The number of Wiener processes from the [noise] table.
        demographic: The number of demographic ones, which follow them.
        events: The events.
        event_parameters: The parameters that events set, which are therefore part of a path's state.
        observed: Further expressions that the caller will evaluate.
        signed: The compartments that may be negative.
        followed: Those of `observed` that are read along the whole path, and not only at saves.
        counts: Whether the flows move whole individuals.
        overdispersion: For counts, each flow that has gamma noise, and the intensity of that noise.
    """

    names: tuple[str, ...]
    strata: int
    starts: tuple[Expr, ...]
    history: tuple[Expr, ...]
    flows: tuple[Flow, ...]
    reversible: tuple[bool, ...]
    tallies: int
    noise_terms: tuple[NoiseTerm, ...]
    environmental: int
    demographic: int
    events: tuple[Event, ...]
    event_parameters: tuple[Expr, ...]
    observed: tuple[Expr, ...]
    signed: frozenset[int] = frozenset()
    followed: tuple[Expr, ...] = ()
    counts: bool = False
    overdispersion: tuple[tuple[int, Expr], ...] = ()

    @classmethod
    def of(
        cls,
        model: Model,
        points: Points,
        *,
        noise: str = "none",
        tallied: Sequence[str] = (),
        observed: Sequence[Expr] = (),
        followed: Sequence[Expr] = (),
        unknown: Mapping[str, Interval] = {},
        counts: bool = False,
    ) -> Equations:
        """Return the equations of a model, for a run at these sweep points.

        `tallied` names the flows that get a tally. Parameters named in `unknown` may later take any value within the
        bounds given there. The other arguments become the attributes of the same names.
        """
        declared = model.declared
        require_known("kind of noise", [noise], NOISE_KINDS)
        has_environmental, has_demographic = noise in ("environmental", "both"), noise in ("demographic", "both")
        if has_environmental and not declared.noise_terms:
            raise ModelError(f'noise="{noise}" needs a [noise] table. Add one, or use noise="demographic".')

        # The noise of a flow grows with the sum of its two directions' rates, so each must be a flow of its own.
        needs_one_way_flows = counts or has_demographic
        signed_flows = _split_two_way(declared.flows) if needs_one_way_flows else [(f, 1.0) for f in declared.flows]
        flows = tuple(_with_tallies(flow, sign, tallied, len(declared.states)) for flow, sign in signed_flows)

        environmental = [
            term if term.flow is None else replace(term, change=flows[term.flow].change)
            for term in declared.noise_terms
            if has_environmental
        ]
        environmental_processes = len({term.process for term in environmental})
        demographic = demographic_noise(flows, environmental_processes) if has_demographic else []
        equations = cls(
            names=tuple(declared.states),
            strata=declared.stratum_count,
            starts=declared.starts,
            history=tuple(declared.history.get(i, start) for i, start in enumerate(declared.starts)),
            flows=flows,
            reversible=(True,) * len(flows),
            tallies=len(tallied),
            noise_terms=(*environmental, *demographic),
            environmental=environmental_processes,
            demographic=len(demographic),
            events=declared.events,
            event_parameters=declared.event_parameters,
            observed=tuple(observed),
            signed=declared.signed,
            followed=tuple(followed),
            counts=counts,
            overdispersion=tuple(
                (term.flow, term.overdispersion)
                for term in declared.noise_terms
                if counts and term.flow is not None and term.overdispersion
            ),
        )

        lower_bound = lower_bounds(equations, model, points, unknown)
        reversible = tuple(not (flow.route or flow.arrivals or lower_bound(flow.rate) >= 0) for flow in flows)
        if needs_one_way_flows:
            _refuse_unsplit_flows(flows, reversible)
        return _interned(replace(equations, reversible=reversible))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment's array."""
        return (self.strata,) if self.strata else ()

    @cached_property
    def guarded(self) -> frozenset[Expr]:
        """The operations whose slopes count as 0 where they are not finite. See finite_slopes.py."""
        return guarded_parts(self.dynamics, may_go_unused=self.observed)

    @cached_property
    def states(self) -> tuple[Expr, ...]:
        """The expression that stands for each compartment."""
        return tuple(node("state", value=i, rank=len(self.shape)) for i in range(len(self.names)))

    @cached_property
    def directions(self) -> tuple[Direction, ...]:
        """Each flow forwards, and backwards too if it is reversible. None of these has a negative rate."""
        return tuple(
            direction
            for flow, is_reversible in zip(self.flows, self.reversible)
            for direction in directions_of(flow, self.states, is_reversible)
        )

    @cached_property
    def entries(self) -> list[list[tuple[Direction, float]]]:
        """For each compartment, the directions that fill it, and by how many units."""
        return self._by_compartment((direction, direction.targets) for direction in self.directions)

    @cached_property
    def exits(self) -> list[list[tuple[Direction, float]]]:
        """For each compartment, the directions that drain it, and by how many units."""
        return self._by_compartment((direction, direction.sources) for direction in self.directions)

    def _by_compartment(self, changes: Iterable[tuple[Direction, Change]]) -> list[list[tuple[Direction, float]]]:
        lists: list[list[tuple[Direction, float]]] = [[] for _ in self.names]
        for direction, change in changes:
            for i, units in change:
                lists[i].append((direction, units))
        return lists

    @cached_property
    def dynamics(self) -> tuple[Expr, ...]:
        """The expressions that move the state: the rates, the noise's amplitudes, and those of the events."""
        return (
            *(flow.rate for flow in self.flows),
            *(term.amplitude for term in self.noise_terms),
            *(intensity for _, intensity in self.overdispersion),
            *(expr for event in self.events for expr in event.expressions()),
        )

    @cached_property
    def delays(self) -> tuple[Expr, ...]:
        """Each use of delay(). Its `value` is the compartment, and its argument is the lag."""
        return tuple(find("delay", [*self.dynamics, *self.observed]))

    @cached_property
    def lagged_history(self) -> dict[Expr, Expr]:
        """For each delay(), what it gives until its lag has passed."""
        histories = {}
        for delay in self.delays:
            lagged_time = node("min", node("-", TIME, delay.args[0]), T_START)
            histories[delay] = substitute(self.history[delay.value], {TIME: lagged_time})
        return histories

    @cached_property
    def jumping(self) -> list[int]:
        """The compartments that events change and delays look back at."""
        changed_by_events = {i for event in self.events for i in event.compartments}
        return sorted({delay.value for delay in self.delays} & changed_by_events)

    @cached_property
    def watched(self) -> list[Expr]:
        """The expressions that matter at every instant, so that a step should end where one of them jumps."""
        watched = [
            *(flow.rate for flow in self.flows),
            *(term.amplitude for term in self.noise_terms if term.process < self.environmental),
            *(intensity for _, intensity in self.overdispersion),
            *(event.condition for event in self.events if event.condition),
            *self.followed,
        ]
        return [*watched, *(self.lagged_history[delay] for delay in find("delay", watched))]

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        """The operations in `watched` that jump or bend at times which can be foreseen, such as `t > 30`."""
        return switches_in(self.watched, changing_compartments(self.flows, self.noise_terms))

    @cached_property
    def breaks(self) -> tuple[Expr, ...]:
        """The constant times that no step may cross: events, switches such as `t > 30`, and the end of a history."""
        times = [time for event in self.events if not event.every for time in event.times]
        times += [switch.at for switch in self.switches if switch.at]
        for delay in self.delays:
            compartment, lag = delay.value, delay.args[0]
            if self.history[compartment] is not self.starts[compartment] or compartment in self.jumping:
                times.append(node("+", T_START, lag))
        return tuple(dict.fromkeys(times))

    @cached_property
    def lagged_inputs(self) -> list[tuple[str, Expr]]:
        """The name of each input that is read at an earlier time, and the lag."""
        lagged = []
        for leaf in find("input", self.watched):
            if leaf.args[0] is not TIME:
                time_less_lag = next(expr for expr in walk(leaf.args) if TIME in expr.args)
                lagged.append((leaf.value, time_less_lag.args[1]))
        return lagged

    @cached_property
    def has_further_stops(self) -> bool:
        """Whether steps must also end at times that are not among `breaks`, which a path finds on its way."""
        has_repeating_events = any(event.every for event in self.events)
        has_switches_to_find = any(switch.at is None for switch in self.switches)
        return has_repeating_events or has_switches_to_find or bool(self.jumping or self.lagged_inputs)

    @cached_property
    def magnitudes(self) -> tuple[Expr | None, ...]:
        """For each flow of whole individuals whose rate might be negative, the scale of its rounding error."""
        return tuple(
            magnitude(flow.rate) if self.counts and is_reversible else None
            for flow, is_reversible in zip(self.flows, self.reversible)
        )

    @cached_property
    def constants(self) -> tuple[Expr, ...]:
        """The largest subexpressions that are made of parameters alone. They are computed before the time loop."""
        all_that_a_scheme_may_read = [
            T_START,
            *self.dynamics,
            *self.observed,
            *(flow.route.per_head for flow in self.flows if flow.route),
            *self.starts,
            *self.lagged_history.values(),
            *(size for size in self.magnitudes if size),
            *map(before_events, self.event_parameters),
            *(rate for direction in self.directions for rate in direction.per_capita),
            *(direction.rate for direction in self.directions),
            *self._per_capita_amplitudes(),
            *(term.relative for term in self.noise_terms if term.relative),
        ]
        operands = [arg for expr in walk(all_that_a_scheme_may_read) if not expr.is_constant for arg in expr.args]
        candidates = [*all_that_a_scheme_may_read, *operands]
        return tuple(dict.fromkeys(expr for expr in candidates if expr.reads == {"parameter"}))

    def _per_capita_amplitudes(self) -> Iterable[Expr]:
        for term in self.noise_terms:
            if not term.links:
                yield from (per_capita(term.amplitude, self.states[i]) for i, units in term.change if units < 0)


def _split_two_way(flows: Sequence[Flow]) -> list[tuple[Flow, float]]:
    """Return each flow and the sign of its direction, with one that runs both ways as two.

    The backward ones come after the model's ordinary flows, which so keep their positions and their random numbers.
    """
    forwards, backwards = [], []
    for flow in flows:
        rates = flow.opposing_rates() if flow.two_way else None
        if rates is None:
            forwards.append((flow, 1.0))
        else:
            reverse_change = tuple((i, -units) for i, units in flow.change)
            forwards.append((Flow(flow.name, flow.change, rates[0]), 1.0))
            backwards.append((Flow(flow.name, reverse_change, rates[1]), -1.0))

    def is_derivative_or_move(entry: tuple[Flow, float]) -> bool:
        flow, _ = entry
        return bool(flow.derivative or flow.route or flow.arrivals)

    return sorted(forwards + backwards, key=is_derivative_or_move)


def _with_tallies(flow: Flow, sign: float, tallied: Sequence[str], first_tally: int) -> Flow:
    """Return a flow that also adds `sign` to its tally, if its name is among `tallied`."""
    tallies = [(position, sign) for position, name in enumerate(tallied, first_tally) if name == flow.name]
    return replace(flow, change=(*flow.change, *tallies))


def _refuse_unsplit_flows(flows: Sequence[Flow], reversible: Sequence[bool]) -> None:
    for flow, is_reversible in zip(flows, reversible):
        if is_reversible and flow.two_way and flow.change:
            raise ModelError(
                f"flow {quote(flow.name)} is reversible, and its rate cannot be split into one for each direction, "
                'which its noise needs. Write it as two flows, or with "->" (in SBML, reversible="false") if it '
                "runs one way."
            )


@lru_cache(maxsize=128)
def _interned(equations: Equations) -> Equations:
    """Return the first object that was equal to `equations`, so that its cached properties serve every run."""
    return equations
