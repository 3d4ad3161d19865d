"""Checks on the plain values in a model's tables."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import tables
from jaxepi.errors import ModelError, quote, require_known
from jaxepi.tables.labels import find_order

_FILE_OPTIONS = ("column", "encoding", "decimal", "sheet")


def finite_number(value: Any) -> float:
    if not isinstance(value, str | bytes | bool | np.bool_) and not getattr(value, "shape", ()):
        try:
            if not np.iscomplexobj(value) and math.isfinite(result := float(value)):
                return result
        except (TypeError, ValueError, OverflowError):
            pass
    raise ModelError(f"expected a finite number, but got {quote(value)}.")


def positive_number(value: Any) -> float:
    if (result := finite_number(value)) <= 0:
        raise ModelError(f"it must be greater than 0, but is {result:g}.")
    return result


def whole_number(value: Any, low: int, high: int) -> int:
    number = finite_number(value)
    if number != int(number) or not low <= int(value) <= high:
        raise ModelError(f"it must be a whole number from {low:,} to {high:,}, but is {quote(value)}.")
    return int(value)


def flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"it must be true or false, but is {quote(value)}.")
    return bool(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or bool(getattr(value, "shape", ()))


def number_list(values: Any) -> np.ndarray:
    """One number or a list of them, as a vector."""
    if hasattr(values, "__array__"):
        try:
            values = np.asarray(values)
        except TypeError:
            raise ModelError(
                "these must be known before compiling. Give a list or a NumPy array, not a traced one."
            ) from None
        if values.ndim == 1 and values.dtype.kind in "fiu" and np.isfinite(values).all():
            return values.astype(float)
        values = values.tolist()
    return np.array([finite_number(value) for value in (values if is_list(values) else [values])])


def distinct_numbers(values: Any, what: str = "value") -> np.ndarray:
    """At least one, as the labels of a dimension must be."""
    if not len(numbers := number_list(values)):
        raise ModelError(f"the list is empty. Give at least one {what}.")
    refuse_repeats(numbers.tolist())
    return numbers


def name_list(values: Any) -> list[str]:
    """One name or a list of them."""
    names = list(values) if is_list(values) else [values]
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f'expected a list of names such as ["S", "I"], but got {quote(values)}.')
    refuse_repeats(names)
    return [str(name) for name in names]


def refuse_repeats(items: Iterable[Any]) -> None:
    seen = set()
    for item in items:
        if item in seen:
            raise ModelError(f"{quote(item)} is listed twice. Remove one.")
        seen.add(item)


def refuse_derived(names: Iterable[Any], derived: Mapping[str, Any]) -> None:
    for name in names:
        if name in derived:
            raise ModelError(f"{quote(name)} is derived. Change the parameters that it is made from.")


def table(value: Any, example: str, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """`value` as a table, which may hold only `keys` if they are given."""
    if value is None:
        return {}
    if getattr(value, "ndim", 0) == 1 and hasattr(value, "items"):  # a row of a DataFrame
        refuse_repeats(value.keys())
        value = dict(value.items())
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table such as {{ {example} }}, but got {quote(value)}.")
    if keys is not None:
        require_known("key", value, keys)
    return dict(value)


def file_entry(entry: Mapping[str, Any], folder: Path) -> tuple[Path, dict[str, Any]]:
    """The path in `{ file = ... }` and the options for its reader."""
    options = dict(entry)
    file = options.pop("file", None)
    if not isinstance(file, str | os.PathLike):
        raise ModelError('name the file to read, as in { file = "values.csv" }.')
    return folder / Path(file).expanduser(), options


def stratified_value(value: Any, labels: tuple[str, ...], folder: Path) -> Any:
    """A number, or a list or nested list with an entry per stratum, as plain floats."""
    if not (is_list(value) or isinstance(value, Mapping)):
        return finite_number(value)
    if not labels:
        raise ModelError("a list or a file needs a [strata] table. To try several values, use a sweep.")
    if isinstance(value, Mapping) and value.keys() & ({"file", *_FILE_OPTIONS} - set(labels)):
        path, options = file_entry(table(value, "", ["file", *_FILE_OPTIONS]), folder)
        return tables.read_array(path, labels, **options).tolist()
    if isinstance(value, Mapping):
        value = [list(value.values())[i] for i in _order(list(value), labels)]
    elif hasattr(value, "reindex"):
        value = _in_order(value, labels)
    elif hasattr(value, "__array__"):
        value = np.asarray(value)
    rows = [number_list(row).tolist() if is_list(row) else finite_number(row) for row in value]
    widths = {len(row) if isinstance(row, list) else None for row in rows}
    if len(rows) != len(labels) or widths not in ({None}, {len(labels)}):
        size = len(labels)
        raise ModelError(
            f"there are {size} strata, so give one number, {size} numbers, or {size} rows of {size}. "
            f"This has {len(rows)} {'numbers' if widths == {None} else 'rows, or rows of another length'}."
        )
    return rows


def _in_order(labelled: Any, labels: tuple[str, ...]) -> np.ndarray:
    """The values of a pandas or xarray object, in the order of `labels`.

    As in a file, a matrix labelled on one side only lists the other side in the same order.
    """
    labelled = labelled.to_pandas() if hasattr(labelled, "to_pandas") else labelled
    values, orders = labelled.to_numpy(), {}
    for axis, index in enumerate(labelled.axes):
        if sorted(map(str, index)) == sorted(labels) or list(index) != list(range(len(index))):
            orders[axis] = _order(list(index), labels)
    for axis in range(values.ndim) if orders and set(values.shape) == {len(labels)} else ():
        values = values.take(orders.get(axis, orders[min(orders)]), axis)
    return values


def _order(names: list[Any], labels: tuple[str, ...]) -> list[int]:
    """Where each of `labels` is among `names`, matched as in a file."""
    texts = list(map(str, names))
    if (order := find_order(texts, labels)) is None:
        require_known("stratum", texts, labels)
        refuse_repeats(texts)
        raise ModelError(f"it has no value for {quote(next(label for label in labels if label not in texts))}.")
    return order
