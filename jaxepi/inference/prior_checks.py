"""Choosing the priors of a fit, and finding those that are probably not what was meant."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import product

import numpy as np

from jaxepi.inference.findings import Finding
from jaxepi.inference.posterior.priors import Priors
from jaxepi.model import Model
from jaxepi.model.expressions.factors import cofactor
from jaxepi.model.expressions.graph import Expr, find
from jaxepi.model.strata.lists import split_subscript, without_subscript
from jaxepi.model.strata.values import over_of
from jaxepi.model.variation.targets import Target

_LOW_TAIL = 0.001
_MAY_BE_NEGATIVE = {"mean", "meanlog", "lo", "hi", "lower", "upper"}  # as arguments of a continuous distribution


def priors_not_held(model: Model, held: Collection[str]) -> dict[str, str]:
    """Return the model's priors, but for those of the names that the user holds at a value, or of their strata."""
    priors = for_each_label(model, model.priors)
    return {name: text for name, text in priors.items() if not {name, without_subscript(name)} & set(held)}


def for_each_label(model: Model, priors: Mapping[str, str]) -> dict[str, str]:
    """Return the priors with one for each label in place of a list's name, as in "R0[country]".

    A prior that names its stratum outright overrides those.
    """
    labels_by_list, expanded = model.strata, {}
    every_label = [label for labels in labels_by_list.values() for label in labels]
    for name, text in priors.items():
        parameter, subscript = split_subscript(str(name))
        terms = [term.strip() for term in (subscript or "").split(",")]
        is_list = [term in labels_by_list and term not in every_label for term in terms]
        if not any(is_list):
            expanded[name] = text
            continue
        choices = [
            [label if every_label.count(label) == 1 else f"{term}={label}" for label in labels_by_list[term]]
            if names_a_list
            else [term]
            for term, names_a_list in zip(terms, is_list)
        ]
        for combination in product(*choices):
            own_name = f"{parameter}[{', '.join(combination)}]"
            expanded[own_name] = priors.get(own_name, text)
    return expanded


def check_priors(model: Model, priors: Priors) -> list[Finding]:
    """Find priors that give several values one in common, and those that let a positive quantity be negative."""
    findings, numbers = [], model.declared.numbers
    for name, prior in priors.items():
        key, strata = Target.from_name(name, numbers)
        values = model.values().get(key, np.zeros(()))
        parameter, subscript = split_subscript(name)
        if np.ptp(values if strata is None or not values.ndim else values[strata]):
            named = numbers.strata.select(subscript).lists if subscript else ()
            lists = [own for own in over_of(numbers.entries[key], numbers.strata) if own not in named]
            each = f"{parameter}[{', '.join(filter(None, [subscript, *lists]))}]"
            findings.append(Finding("shared_prior", (name,), {"each": each}))
        if prior.quantile(np.array([_LOW_TAIL]))[0] < 0:
            findings += check_sign(model, priors, name)
    return findings


def check_sign(model: Model, priors: Priors, name: str) -> list[Finding]:
    """Find whether a parameter that may be negative makes no sense if it is."""
    declared = model.declared
    positive = [flow.rate for flow in declared.flows if not flow.derivative]
    positive += [start for position, start in enumerate(declared.starts) if position not in declared.signed]
    for observable in declared.observables.values():
        family = observable.distribution
        arguments = zip(family.arguments, observable.arguments)
        positive += [expr for role, expr in arguments if family.is_count or role not in _MAY_BE_NEGATIVE]
    key = Target.from_name(name, declared.numbers).key
    if priors[name].median < 0 or not any(_sets_the_sign(key, expr) for expr in positive):
        return []
    return [Finding("negative_prior", (name,), {"prior": model.priors[name]})]


def _sets_the_sign(key: str, expr: Expr) -> bool:
    """Return whether an expression, or a term of it, is a multiple of a parameter or is divided by it."""
    if expr.op == "+":
        return any(_sets_the_sign(key, term) for term in expr.args)
    if expr.op in ("*", "/", "scale"):
        return sum(_sets_the_sign(key, factor) for factor in expr.args if factor.op != "+") % 2 == 1
    if expr.op == "^" and expr.args[1].op == "number" and expr.args[1].value % 2 == 0:
        return False
    leaves = [*find("parameter", [expr]), *find("event_parameter", [expr])]
    return any(leaf.value == key and cofactor(expr, leaf) is not None for leaf in leaves)
