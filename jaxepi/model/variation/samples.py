"""A table of a sampler's draws, such as Stan's, as columns that are named after a model's parameters and starts.

Each column holds one number for each draw. A value over strata has a column for each, named as in "beta[age=65+]".
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product

import numpy as np

from jaxepi.aliases import PlainData, ThirdPartyData
from jaxepi.errors import ModelError, located, quote
from jaxepi.model.model import Model
from jaxepi.model.strata.lists import Strata, without_subscript
from jaxepi.model.strata.values import Over, is_matrix, over_of
from jaxepi.tables.samples import read_samples

_INDEXED = re.compile(r"(\w+)(?:\[(.+)\]|\.(\d+(?:\.\d+)*)\.?)")  # as in beta[1], beta[65+], beta.1 or beta.1.


def columns_from_table(source: ThirdPartyData, model: Model) -> dict[str, np.ndarray]:
    """Return the columns of a file or a DataFrame whose headings name a parameter or a start."""
    entries = entries_of(model)
    names_for_headings = partial(_names_for_headings, model, entries)
    return read_samples(source, [*entries, *model.derived], names_for_headings, model.strata)


def entries_of(model: Model) -> dict[str, PlainData]:
    """Return each parameter and start as the model's tables hold it."""
    return {**{name: model.declared.numbers.entries[name] for name in model.parameters}, **model.compartments}


def _names_for_headings(model: Model, entries: dict[str, PlainData], headings: Sequence[str]) -> dict[str, str]:
    """Return the name that each heading sets, for those that set one. All the entries of an array are read together."""
    names: dict[str, str] = {}
    indices_by_array: dict[str, dict[str, list[str]]] = {}
    for heading in headings:
        indexed = _INDEXED.fullmatch(heading)
        name = _entry_named(indexed[1] if indexed else heading, model, entries)
        if name and indexed:
            indices = re.split(r"\s*,\s*", indexed[2]) if indexed[2] else indexed[3].split(".")
            indices_by_array.setdefault(name, {})[heading] = indices
        elif name:
            names[heading] = name
    for name, indices_by_heading in indices_by_array.items():
        with located(f"column {quote(next(iter(indices_by_heading)))}"):
            names |= _names_in_array(
                model, name, over_of(entries[name], model.declared.scope.strata), indices_by_heading
            )
    _refuse_other_spellings(model, entries, [heading for heading in headings if heading not in names], names.values())
    return names


def _refuse_other_spellings(
    model: Model, entries: dict[str, PlainData], unused_headings: Sequence[str], names: Iterable[str]
) -> None:
    """Raise ModelError for a heading such as beta_child, if the parameter would otherwise keep the model's value."""
    strata = model.declared.scope.strata
    not_drawn = model.parameters.keys() - set(map(without_subscript, names))
    labels = {word for own in strata.lists.values() for label in own for word in re.findall(r"[^\W_]+", label)}
    for heading, name in product(unused_headings, sorted(not_drawn)):
        match = re.fullmatch(rf"\W*(?:posterior\W+)?{name}[\W_](.*)", heading)
        words = re.findall(r"[^\W_]+", match[1]) if match and heading not in (*entries, *model.derived) else []
        by_stratum = bool(over_of(entries[name], strata))
        if words and all(by_stratum if word.isdecimal() else word in labels for word in words):
            raise ModelError(f"column {quote(heading)} seems to be one stratum of {name}. Head it like {name}[label].")


def _entry_named(text: str, model: Model, entries: dict[str, PlainData]) -> str | None:
    """Return the parameter or the compartment with this name, in any case if that is not ambiguous."""
    if text in entries:
        return text
    in_another_case = [other for other in entries if other.casefold() == text.casefold()]
    if len(in_another_case) != 1 or text in model.derived or len(text) == 1:  # n and N are seldom one thing
        return None
    return in_another_case[0]


def _names_in_array(model: Model, name: str, over: Over, indices_by_heading: dict[str, list[str]]) -> dict[str, str]:
    """Return the name of each entry of one array, whose indices are labels, or else positions that count from 1."""
    strata, all_indices = model.declared.scope.strata, list(indices_by_heading.values())
    are_numbers = all(index.isdecimal() for indices in all_indices for index in indices)
    if are_numbers and len(set(map(len, all_indices))) == 1:
        numbers = np.array(all_indices, int)
        if numbers.min() == 1 and is_trajectory(model, name, numbers.max(0)):
            return {}
        in_brackets = all("[" in heading for heading in indices_by_heading)
        subscripts = _subscripts_by_position(name, numbers, over, strata, may_be_labels=in_brackets)
        if subscripts:
            return {heading: f"{name}[{subscript}]" for heading, subscript in zip(indices_by_heading, subscripts)}
    for indices in all_indices:
        strata.select(", ".join(indices))  # which checks the labels
    return {heading: f"{name}[{', '.join(indices)}]" for heading, indices in indices_by_heading.items()}


def _subscripts_by_position(
    name: str, numbers: np.ndarray, over: Over, strata: Strata, may_be_labels: bool
) -> list[str] | None:
    """Return the subscripts that indices over (entry, axis) stand for as positions, or None if they are labels.

    Raise ModelError if they could be either, or neither.
    """
    # A label counts only in a list that the array is over, if it is over any.
    labels = {label for key in (over or strata.lists) for label in strata.lists[key]}
    are_labels = may_be_labels and all(str(number) in labels for number in numbers.flat)
    sizes = [len(strata.lists[key]) for key in over]
    are_positions = (
        not is_matrix(over) and numbers.shape[1] == len(over) and ((numbers >= 1) & (numbers <= sizes)).all()
    )
    if not (are_labels or are_positions):
        raise ModelError(f"{name} has no such entry, counting from 1. Head each column with its label instead.")

    if are_positions:
        found = [[strata.lists[key][number - 1] for key, number in zip(over, row)] for row in numbers]
        if are_labels and found != numbers.astype(str).tolist():
            raise ModelError(f"the numbers could be labels, or positions from 1. Head it like {name}[{over[0]}=1].")
        return [", ".join(f"{key}={label}" for key, label in zip(over, row)) for row in found]

    # The model has one value, so the array may be over any list of its length.
    counting = [str(number + 1) for number in range(len(numbers))]
    if not over and sorted(numbers[:, 0].astype(str), key=int) == counting:
        for key, own in strata.lists.items():
            if len(own) == len(numbers) and list(own) != counting:
                raise ModelError(
                    f"the numbers could be labels, or positions in {key}. Head it like {name}[{key}=label]."
                )
    return None


def is_trajectory(model: Model, name: str, shape: Sequence[int] | np.ndarray) -> bool:
    """Return whether an array of this shape, named after a compartment, holds its course in time and not its start."""
    if name not in model.compartments or max(shape, default=1) == 1:
        return False
    sizes = [len(labels) for labels in model.strata.values()]
    return len(shape) > len(sizes) or max(shape) > max(sizes)
