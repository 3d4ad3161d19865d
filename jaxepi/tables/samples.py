"""A sampler's output: a column for each parameter, among others that are passed over."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Any

import numpy as np

from jaxepi.errors import ModelError, located, quote
from jaxepi.tables.cells import Column
from jaxepi.tables.columns import read_table, title_of
from jaxepi.tables.design import refuse_totals
from jaxepi.tables.numbers import is_number

_WEIGHTS = re.compile(r"[._]?(log[._]?)?weights?", re.IGNORECASE)
_BOOKKEEPING = re.compile(r".*__|[._]?(chain|draw|iter|iteration|sample|step|lp|log_?(lik|prob|post|prior).*)")


def read_samples(
    source: Any, names: Collection[str], meaning: Callable[[str], str | None], **reading: Any
) -> dict[str, np.ndarray]:
    """`meaning` gives the name that a heading stands for, if any. `names` are the model's, to catch a misspelling."""
    with located(title_of(source)):
        table, columns = read_table(source, names, 1, **reading), dict[str, Column]()
        for heading, column in table.fields:
            if (name := meaning(heading)) in columns:
                raise ModelError(f"two columns hold {quote(name)}. Remove one.")
            columns |= {name: column} if name else {}
        absent = [name for name in names if not any(found.partition("[")[0] == name for found in columns)]
        others = [field for field in table.fields if not meaning(field.heading)]
        for heading, _ in others:
            if _WEIGHTS.fullmatch(heading):
                raise ModelError(
                    f"column {quote(heading)} weights the rows, which count alike here. Resample them first."
                )
            close = get_close_matches(heading.casefold(), [name.casefold() for name in absent], 1, 0.8)
            if close and heading not in names and not _BOOKKEEPING.fullmatch(heading):
                name = next(name for name in absent if name.casefold() == close[0])
                raise ModelError(f"unknown column {quote(heading)}. Did you mean {quote(name)}? Rename or remove it.")
        if not columns:
            raise ModelError(f"no column is named after a parameter. Choose from: {', '.join(list(names)[:20])}.")
        refuse_totals(column for _, column in others if not all(map(is_number, column.cells)))
        return dict(zip(columns, table.numbers(list(columns.values()))))
