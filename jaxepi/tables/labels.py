"""Matching a file's labels to the model's strata."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from jaxepi.errors import ModelError, quote, suggest
from jaxepi.tables.cells import Cell, Column, as_text, is_counter


def find_order(found: Sequence[Cell], labels: Sequence[str]) -> list[int] | None:
    """Where each of `labels` stands in `found`, or None if the two are not the same set."""
    spellings: tuple[Callable[[str], str], ...] = (str, _plain, _loose)
    for key in spellings:
        positions = {key(as_text(cell)): index for index, cell in enumerate(found)}
        wanted = [key(label) for label in labels]
        if len(positions) == len(found) == len(wanted) and positions.keys() == set(wanted):
            return [positions[label] for label in wanted]
    return None


def positions_in(cells: Sequence[Cell], labels: Sequence[str]) -> list[int | None]:
    """Where each cell stands among `labels`, by the strictest spelling that finds it and tells the labels apart."""
    texts = list(map(as_text, cells))
    found: dict[str, int | None] = dict.fromkeys(texts)
    spellings: tuple[Callable[[str], str], ...] = (str, _plain, _loose)
    for key in spellings:
        if None in found.values() and len(known := {key(label): i for i, label in enumerate(labels)}) == len(labels):
            found = {text: known.get(key(text)) if i is None else i for text, i in found.items()}
    return [found[text] for text in texts]


def read_positions(column: Column, name: str, labels: Sequence[str]) -> np.ndarray:
    """Of a column of the labels of the list `name`."""
    if None in (positions := positions_in(column.cells, labels)):
        text = as_text(column.cells[index := positions.index(None)])
        raise ModelError(f"{column.place(index)}: {quote(text)} is not a label of {name}. {suggest(text, labels)}")
    return np.array(positions)


def _plain(label: str) -> str:
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    return re.sub(r"^(\d+)[.,]0+$", r"\1", re.sub("[–—−]", "-", text))


def _loose(label: str) -> str:
    """The same for "0-19", "0 to 19", "0_19" and R's "X0.19"."""
    words = re.findall(r"\d+|[^\W\d_]+|[<>≤≥]|^-", re.sub(r"^x(?=\d)", "", label.casefold()))
    return " ".join(word for word in words if word != "to")


def is_positional(found: Sequence[Cell]) -> bool:
    """Whether these only count the rows or columns: 0 1 2, 1 2 3, or R's V1 V2 V3."""
    return is_counter([re.sub(r"^[VX]", "", as_text(cell)) for cell in found])


def mismatch(found: Sequence[Cell], lines: Sequence[int], labels: Sequence[str], advice: str) -> ModelError:
    """The error for labels that are not the model's, naming the first at fault."""
    unseen = {_plain(label): label for label in labels}
    ours = set(unseen)
    faults = [(line, as_text(cell)) for line, cell in zip(lines, found) if not unseen.pop(_plain(as_text(cell)), "")]
    line, text = faults[0] if faults else (lines[0], as_text(found[0]))
    fault = "appears twice" if _plain(text) in ours else "is not one of the model's"
    return ModelError(f"line {line}: the label {quote(text)} {fault}. {suggest(text, unseen.values())} {advice}")
