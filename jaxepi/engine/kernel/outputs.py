"""What a run reports, resolved from the user's names and formulas to expressions that a path can evaluate.

A variable is saved at each save time. It is a compartment, a derived value, an observation, or a flow, which stands for
the amount that has flowed since the save before. An outcome is one number for each path. It is a formula of parameters
and trackers, such as `peak(I) / final(N)`.

The amount of a flow comes from a tally: an extra entry of the state, after the compartments, which the flow fills.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from jaxepi.engine.kernel.intervals import Clock
from jaxepi.engine.kernel.trackers import TRACKERS, Tracker
from jaxepi.errors import ModelError, located, quote, require_known, warn
from jaxepi.model import Model
from jaxepi.model.expressions.graph import Expr, find, fold, node, number, substitute, with_args
from jaxepi.model.expressions.parser import is_name
from jaxepi.model.expressions.scope import before_events
from jaxepi.model.observations import SINCE_THE_ROW_BEFORE, Total, argument_key


@dataclass(frozen=True)
class OutputExpressions:
    """The expressions of a run's variables and outcomes, and the trackers and tallies that they need.

    Attributes:
        variables: What is saved at each save time.
        outcomes: What is computed at the end of a path. Their "tracker" leaves hold positions in `trackers`.
        trackers: The distinct trackers in the outcomes.
        tallied: The flow of each tally: first those that the variables read, then those in an outcome's total().
        reset_at_saves: The entries of the state whose tallies start again from zero at each save.
        clocks: What is counted over other intervals than those between saves.
        shape: The shape of each variable: one entry for each stratum that is kept apart, or () for a single number.
    """

    variables: tuple[Expr, ...]
    outcomes: tuple[Expr, ...]
    trackers: tuple[Tracker, ...]
    tallied: tuple[str, ...]
    reset_at_saves: tuple[int, ...]
    clocks: tuple[Clock, ...]
    shape: tuple[int, ...]

    @classmethod
    def from_model(
        cls,
        model: Model,
        variables: Sequence[str],
        outcomes: Mapping[str, str],
        by: Collection[str],
        summed: bool = False,
    ) -> OutputExpressions:
        """Resolve the names of `variables` and the formulas of `outcomes`, or raise ModelError.

        The variables are summed over all lists of strata but those in `by`. If `summed`, an observation that counts a
        flow is drawn at the end of each of its intervals, and reported as the sum of its draws since the save before.
        """
        tallies = _Tallies(model)
        with located("variables"):
            variable_exprs = _VariableResolver(model, by, tallies, summed).resolve(variables)

        outcome_resolver = _OutcomeResolver(model, tallies)
        outcome_exprs = []
        for name, formula in outcomes.items():
            with located(f"outcome {quote(name)}"):
                outcome_exprs.append(outcome_resolver.resolve(formula))
        return cls(
            variables=variable_exprs,
            outcomes=tuple(outcome_exprs),
            trackers=tuple(outcome_resolver.trackers),
            tallied=tuple(tallies.flows),
            reset_at_saves=tallies.reset_at_saves(),
            clocks=tallies.clocks(),
            shape=(model.declared.scope.strata.count(by),) if by else (),
        )

    @property
    def followed(self) -> list[Expr]:
        """The expressions that are read along the whole path, and not only at saves or at its end."""
        return [tracker.argument for tracker in self.trackers if tracker.kind != "final"]

    def expressions(self) -> list[Expr]:
        """Return every expression that a path must be able to evaluate."""
        return [*self.variables, *self.outcomes, *(tracker.argument for tracker in self.trackers)]


class _Tallies:
    """The tallies that have been asked for so far."""

    def __init__(self, model: Model) -> None:
        self._declared = model.declared
        self.flows: list[str] = []
        self._since_save: dict[str, Expr] = {}
        self._on_clocks: dict[Total, Expr] = {}
        self._summed: dict[Expr, float] = {}  # the draws that are added up, with the lengths of their intervals

    def add(self, flow: str) -> Expr:
        """Add a tally of a flow, and return the entry of the state that holds it."""
        position = len(self._declared.states) + len(self.flows)
        self.flows.append(flow)
        return node("state", value=position, rank=min(self._declared.stratum_count, 1))

    def since_save(self, flow: str) -> Expr:
        """Return the amount of a flow since the last save. All the variables share one such tally for each flow."""
        if flow not in self._since_save:
            self._since_save[flow] = self.add(flow)
        return self._since_save[flow]

    def of_total(self, total: Total, summed: bool) -> Expr:
        """Return the amount in an observation's interval. Unless its draws are `summed`, its rows are the saves."""
        if total.length == SINCE_THE_ROW_BEFORE and not summed:
            return self.since_save(total.flow)
        if total not in self._on_clocks:
            self._on_clocks[total] = self.add(total.flow)
        return self._on_clocks[total]

    def sum_between_saves(self, draw: Expr, length: float) -> None:
        """Have this draw made at the end of each interval of this length, and added up."""
        self._summed[draw] = length

    def reset_at_saves(self) -> tuple[int, ...]:
        """Return the entries of the state that count from save to save."""
        return tuple(tally.value for tally in self._since_save.values())

    def clocks(self) -> tuple[Clock, ...]:
        """Return a clock for each length of interval."""
        clocks = []
        for length in dict.fromkeys(total.length for total in self._on_clocks):
            tallies = tuple(tally.value for total, tally in self._on_clocks.items() if total.length == length)
            clocks.append(Clock(length, tallies, tuple(draw for draw, own in self._summed.items() if own == length)))
        return tuple(clocks)


class _VariableResolver:
    """Turns the names of variables into expressions, summed over all lists of strata but those in `by`."""

    def __init__(self, model: Model, by: Collection[str], tallies: _Tallies, summed: bool) -> None:
        self._model = model
        self._summed = summed
        self._scope = model.declared.scope
        self._by = by
        self._tallies = tallies
        self._flows = _flow_rates(model)
        # A likelihood asks for the arguments of the observations' distributions, under names of their own.
        self._observation_arguments = {
            argument_key(name, position): argument
            for name, observable in model.declared.observables.items()
            for position, argument in enumerate(observable.arguments)
        }

    def resolve(self, names: Sequence[str]) -> tuple[Expr, ...]:
        model = self._model
        symbols = [name for name in self._scope.symbols if is_name(name) and name not in ("t", "pi")]
        known = [*model.declared.states, *self._flows, *symbols, *model.parameters, *model.derived, *model.observations]
        unchecked = [name for name in names if not (name in self._observation_arguments or model.observable(name))]
        require_known("variable", unchecked, known)
        return tuple(self._variable(name) for name in names)

    def _variable(self, name: str) -> Expr:
        model, scope = self._model, self._scope
        if name in self._observation_arguments:
            return self._with_tallies(self._observation_arguments[name])
        observable = model.observable(name)
        if observable:
            return self._observation(observable)
        if name in self._flows:
            if name in model.derived:
                raise ModelError(f"{quote(name)} is both a flow and a derived value. Rename one of them.")
            lists = scope.strata.lists
            return scope.strata.total_by(self._tallies.since_save(name), lists, lists, self._by)
        expr = scope.resolve(name)
        if _is_ratio(expr) and scope.lists_of(expr) - set(self._by):
            warn(f"{model.place}: by adds up {quote(name)}, which is a ratio. Save a ratio of sums instead.")
        return scope.total_by(name, self._by)

    def _observation(self, name: str) -> Expr:
        """Return a random draw of an observation, which is made once for each of the strata that it is over."""
        observables, strata = self._model.declared.observables, self._scope.strata
        family, arguments, over, _ = observables[name]
        length = observables[name].length if self._summed else None
        arguments_over = [
            strata.total_by(self._with_tallies(argument, length is not None), self._scope.lists_of(argument), (), over)
            for argument in arguments
        ]
        shape = (strata.count(over),) if over else ()
        position = list(observables).index(name)
        drawn = node("observed", *arguments_over, value=(family, position, shape), rank=len(shape))
        if length is not None:
            self._tallies.sum_between_saves(drawn, length)
        return strata.total_by(strata.broadcast(drawn, over), over, (), self._by)

    def _with_tallies(self, expr: Expr, summed: bool = False) -> Expr:
        """Return an observation's argument with a tally in the place of each total(flow), which is a "moved" leaf."""
        unsupplied = [leaf.value for leaf in find("data", [expr])]
        if unsupplied:
            raise ModelError(
                f"data({unsupplied[0]}) has no value without data. Give the model a parameter or an input of that name."
            )
        return substitute(expr, {leaf: self._tallies.of_total(leaf.value, summed) for leaf in find("moved", [expr])})


class _OutcomeResolver:
    """Turns the formulas of outcomes into expressions, and collects the `trackers` in them."""

    def __init__(self, model: Model, tallies: _Tallies) -> None:
        self._scope = model.declared.scope
        self._strata = model.declared.stratum_count  # how many; 0 in a model without strata
        self._tallies = tallies
        self.trackers: list[Tracker] = []
        # A flow's rate is wrapped in a "flow" node, so that total() can tell its amount from any other integral.
        wrapped_rates = {
            name: node("flow", rate, value=name)
            for name, rate in _flow_rates(model).items()
            if name not in model.derived
        }
        self._scope_with_flows = self._scope.with_symbols(wrapped_rates)

    def resolve(self, formula: str) -> Expr:
        if formula.strip().lower() == "r0" and formula.strip() not in self._scope.symbols:
            raise ModelError("R0 needs no run. Find it with jaxepi.r0(model), which takes a sweep too.")
        functions = {kind: partial(self._track, kind) for kind in TRACKERS}
        expr = self._scope_with_flows.resolve(formula, max_rank=0, functions=functions)
        expr = before_events(_unwrap_flows(expr))
        if not expr.reads <= {"parameter", "tracker"}:
            raise ModelError(
                f"{quote(formula)} changes along a path. Say when to read it, with one of "
                f'{", ".join(TRACKERS)}, as in "final(I)" or "total(infection)".'
            )
        return expr

    def _track(self, kind: str, argument: Expr) -> Expr:
        """Return the expression for the call `kind(argument)`."""
        if "tracker" in argument.reads:
            raise ModelError(f"{kind}() cannot hold another of {', '.join(TRACKERS)}. Combine them outside.")
        if kind == "first_time" and argument.rank:
            raise ModelError(
                'the condition of first_time() has a value for each stratum. Use sum(), as in "sum(I) > 500".'
            )
        if kind == "total":
            return self._total(argument)
        return self._tracker_leaf(kind, argument)

    def _total(self, argument: Expr) -> Expr:
        """Return the expression for `total(argument)`. A flow's total is its tally, and any other is an integral."""
        if argument.op in ("+", "-"):
            return node(argument.op, *(self._total(term) for term in argument.args))
        if argument.op == "flow":
            return self._tracker_leaf("final", self._tallies.add(argument.value))
        if argument.op == "sum" and argument.args[0].op == "flow":
            return self._total(argument.args[0])
        # Where a flow has one rate for all strata, sum(flow) has become a product with their number.
        is_sum_as_product = argument.op == "*" and argument.args[0] is number(self._strata) and not argument.rank
        if is_sum_as_product and argument.args[1].op == "flow":
            return self._total(argument.args[1])
        return self._tracker_leaf("total", argument)

    def _tracker_leaf(self, kind: str, argument: Expr) -> Expr:
        """Return the leaf that stands for a tracker, which is added to `trackers` if it is new."""
        tracker = Tracker(kind, _unwrap_flows(_sum_over_strata(kind, argument, self._strata)))
        if tracker not in self.trackers:
            self.trackers.append(tracker)
        return node("tracker", value=self.trackers.index(tracker), rank=0)


def _flow_rates(model: Model) -> dict[str, Expr]:
    """Return each flow's rate by its name. A move has a flow for each compartment, and their rates are added."""
    rates: dict[str, Expr] = {}
    for flow in model.declared.flows:
        if flow.arrivals:
            continue
        rates[flow.name] = node("+", rates[flow.name], flow.rate) if flow.name in rates else flow.rate
    return rates


def _is_ratio(root: Expr) -> bool:
    """Return whether an expression divides compartments by as many others, as I / N does."""

    def degree(expr: Expr, degrees: list[int]) -> int:
        if expr.op == "/":
            return degrees[0] - degrees[1]
        if expr.op in ("*", "scale", "@"):
            return sum(degrees)
        if expr.op in ("state", "delay"):
            return 1
        return max(degrees, default=0)

    return "state" in root.reads and fold(root, degree) <= 0


def _unwrap_flows(root: Expr) -> Expr:
    """Return an expression with each "flow" node replaced by the rate inside it."""

    def unwrap(expr: Expr, args: list[Expr]) -> Expr:
        return args[0] if expr.op == "flow" else with_args(expr, args)

    return fold(root, unwrap)


def _sum_over_strata(kind: str, argument: Expr, strata: int) -> Expr:
    """Return a tracker's argument as one number, in which compartments and flows stand for their totals.

    Raise ModelError for anything else with a value in each stratum. For a ratio, say, a sum would be a guess.
    """
    if argument.op == "flow" and strata and not argument.rank:
        return node("*", number(strata), argument)
    if not argument.rank:
        return argument

    def is_count(part: Expr, args_are_counts: list[bool]) -> bool:
        return part.op in ("state", "flow") or (part.op in ("+", "-") and all(args_are_counts))

    if not fold(argument, is_count):
        raise ModelError(f'the argument of {kind}() has a value for each stratum. Use sum(), as in "sum(I) / sum(N)".')
    return node("sum", argument, rank=0)
