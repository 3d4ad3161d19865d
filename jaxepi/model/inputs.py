"""Time series that a model's expressions use by name."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxepi import tables
from jaxepi.errors import ModelError, require_known
from jaxepi.model.values import file_entry, number_list, table

_FILE_KEYS = ["file", "column", "time", "start", "day_first", "blanks", "encoding", "decimal", "sheet"]


class Series(NamedTuple):
    """Straight pieces, each from its time to the next. Outside them the nearest value holds."""

    times: Any
    values: Any
    slopes: Any


def input_table(entry: Any, folder: Path) -> dict[str, Any]:
    """An [inputs] entry with its file read in."""
    entry = table(entry, 'file = "mobility.csv", column = "work"', [*_FILE_KEYS, "times", "values", "interpolation"])
    interpolation = entry.pop("interpolation", "linear")
    require_known("interpolation", [interpolation], ["linear", "step"])
    if entry.keys() == {"times", "values"}:
        times, values = number_list(entry["times"]), number_list(entry["values"])
        if not 0 < len(times) == len(values) or (np.diff(times) <= 0).any():
            raise ModelError("give as many values as times, with each time later than the one before.")
    elif entry.keys() & {"times", "values"}:
        raise ModelError('give either a "file", or both "times" and "values".')
    else:
        path, options = file_entry(entry, folder)
        times, values = tables.read_series(path, **options)
    return {"times": times.tolist(), "values": values.tolist(), "interpolation": interpolation}


def series_of(entry: dict[str, Any]) -> Series:
    times, values = np.array(entry["times"]), np.array(entry["values"])
    slopes = np.zeros_like(values)
    if entry["interpolation"] == "linear":
        slopes[:-1] = np.diff(values) / np.diff(times)
    return Series(times, values, slopes)
