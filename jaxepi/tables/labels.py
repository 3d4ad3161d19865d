"""Matching the labels in a file to those of a model's strata.

A stratum's label, such as the age group "0-19", seldom survives a spreadsheet or R unchanged. So labels are compared in
three ways, from the strictest: exactly; ignoring case, spaces and the kind of dash; and by their words and numbers
alone. A looser way is used only if it still tells all the model's labels apart.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from jaxepi.errors import ModelError, quote, suggest
from jaxepi.tables.cells import Cell, Column, as_text, is_counter

_WORD_OR_NUMBER = re.compile(r"\d+|[^\W\d_]+|[<>≤≥]|^-")  # a comparison or a leading minus also tells labels apart


def _normalised(label: str) -> str:
    """Return the label in lower case, with no spaces and plain hyphens, and with 5 for 5.0."""
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    text = re.sub("[–—−]", "-", text)
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def _words_and_numbers(label: str) -> str:
    """Return the same text for "0-19", "0 to 19", "0_19" and R's "X0.19"."""
    text = re.sub(r"^x(?=\d)", "", label.casefold())
    return " ".join(word for word in _WORD_OR_NUMBER.findall(text) if word != "to")


_COMPARISON_KEYS: tuple[Callable[[str], str], ...] = (str, _normalised, _words_and_numbers)


def find_order(found: Sequence[Cell], labels: Sequence[str]) -> list[int] | None:
    """Return where each of `labels` stands in `found`, or None unless `found` holds each once and nothing else."""
    for key in _COMPARISON_KEYS:
        positions = {key(as_text(cell)): index for index, cell in enumerate(found)}
        wanted = [key(label) for label in labels]
        if len(positions) == len(found) == len(wanted) and positions.keys() == set(wanted):
            return [positions[label] for label in wanted]
    return None


def label_positions(cells: Sequence[Cell], labels: Sequence[str]) -> list[int | None]:
    """Return where each cell stands among `labels`, by the strictest comparison that finds it, or None if none does."""
    texts = [as_text(cell) for cell in cells]
    positions: dict[str, int | None] = dict.fromkeys(texts)
    for key in _COMPARISON_KEYS:
        unmatched = [text for text, position in positions.items() if position is None]
        if not unmatched:
            break
        position_by_key = {key(label): index for index, label in enumerate(labels)}
        tells_labels_apart = len(position_by_key) == len(labels)
        if tells_labels_apart:
            for text in unmatched:
                positions[text] = position_by_key.get(key(text))
    return [positions[text] for text in texts]


def read_positions(column: Column, list_name: str, labels: Sequence[str], advice: str = "") -> np.ndarray:
    """Return where each cell stands among the `labels` of a list of strata.

    Raise ModelError, which ends with any `advice`, if one is not there.
    """
    distinct, codes = column.distinct()
    positions = label_positions(distinct.cells, labels)
    if None in positions:
        index = positions.index(None)
        nearest = suggest(as_text(distinct.cells[index]), labels)
        raise ModelError(f"{distinct.describe(index)} is not a label of {list_name}. {nearest} {advice}".strip())
    return np.array(positions)[codes]


def is_positional(found: Sequence[Cell]) -> bool:
    """Return whether these labels only count the rows or columns: 0 1 2, 1 2 3, or R's V1 V2 V3."""
    return is_counter([re.sub(r"^[VX]", "", as_text(cell)) for cell in found])


def wrong_labels_error(
    found: Sequence[Cell], lines: Sequence[int] | np.ndarray, labels: Sequence[str], advice: str
) -> ModelError:
    """Return the error for labels that are not the model's. It names the first that is unknown or repeated."""
    unused = {_normalised(label): label for label in labels}
    known = set(unused)
    faults = []
    for line, cell in zip(lines, found):
        text = as_text(cell)
        matching_label = unused.pop(_normalised(text), None)
        if not matching_label:
            faults.append((line, text))
    line, text = faults[0] if faults else (lines[0], as_text(found[0]))
    fault = "appears twice" if _normalised(text) in known else "is not one of the model's"
    return ModelError(f"line {line}: the label {quote(text)} {fault}. {suggest(text, unused.values())} {advice}")
