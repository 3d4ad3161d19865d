"""The [inputs] table: time series, such as mobility or births, that formulas use by name.

A user gives an input as lists, as a file or as a pandas or xarray object. The model's tables then hold it as:

    times           The times at which any of its strata has a value, in order
    values          Nested lists over the times, and then over each list of strata in `over`
    interpolation   "linear" or "step"
    over            The lists of strata that it varies over, if any

A model without a start has one day 0 for all its dated inputs, and for the data that it is fitted to. Its tables keep
that under `day_zero`, which lists several dates only if the inputs state different starts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxepi.aliases import Numeric, PlainData, ThirdPartyData
from jaxepi.errors import ModelError, located, quote, require_known, warn
from jaxepi.model.checks import file_entry, is_list, number_list, table
from jaxepi.model.strata.lists import Strata
from jaxepi.model.strata.matching import match_axes, numbers_and_axes
from jaxepi.model.strata.values import Over, is_matrix
from jaxepi.model.times import calendar_of, date_as_text, days_as_times, read_times
from jaxepi.tables.columns import title_of
from jaxepi.tables.dates import Calendar, read_start
from jaxepi.tables.options import TABLE_OPTIONS, TableOptions
from jaxepi.tables.panel import Panel, SeriesOptions, is_by_stratum, read_panel
from jaxepi.tables.series import read_one_series
from jaxepi.tables.times import TIME_HEADING_PATTERN

_KEYS = ["file", "column", "start", "blanks", *TABLE_OPTIONS, "times", "values", "interpolation", "over"]


class Series(NamedTuple):
    """A time series as straight pieces, each from its time to the next. Outside them the nearest value holds.

    `values` and `slopes` are over the pieces, and then over all strata if the series varies by stratum.
    """

    times: Numeric
    values: Numeric
    slopes: Numeric


class _ReadInput(NamedTuple):
    """An input whose dates have not yet been lined up with those of the others."""

    panel: Panel
    interpolation: str
    stated_start: datetime | None  # the day 0 that its entry gives


def input_tables(tables: Mapping[str, PlainData], folder: Path, strata: Strata) -> dict[str, PlainData]:
    """Return a user's [inputs] in the form that the model's tables hold, and the `day_zero` of their dates."""
    calendar, inputs = calendar_of(tables["start"], tables["time_unit"]), {}
    for name, given in tables["inputs"].items():
        with located(f"input {quote(name)}"):
            inputs[name] = _read_input(name, given, folder, strata, calendar)
    with located("day_zero"):
        stated = set(filter(None, (read_start(text, None) for text in tables["day_zero"] if inputs)))
    if calendar and stated - {calendar.start}:
        warn(f"the times of its inputs count from {min(stated).date()}, and not from its start. Read them again.")
    stated |= {read.stated_start for read in inputs.values() if read.stated_start}
    earliest = min((read.panel.day_zero for read in inputs.values() if read.panel.day_zero), default=None)
    day_zeros = sorted(stated) or [moment for moment in [earliest] if moment]

    stored = {}
    for name, (panel, interpolation, own_start) in inputs.items():
        if panel.day_zero:
            # Beside inputs that state different starts, one that states none can only count from its own first date.
            day_zero = own_start or (day_zeros[0] if len(stated) < 2 else panel.day_zero)
            unit = tables["time_unit"]
            series = [(days_as_times(days, panel.day_zero, day_zero, unit), own) for days, own in panel.series]
            panel = panel._replace(series=series)
        stored[name] = _on_common_times(panel, strata, interpolation)
    return {"inputs": stored, "day_zero": [] if calendar else [date_as_text(moment) for moment in day_zeros]}


def day_zero_of(texts: Sequence[str]) -> datetime | None:
    """Return the date from which a model's inputs count, or None if none has dates. Raise ModelError if they differ."""
    if len(texts) > 1:
        raise ModelError(
            f"the model's inputs count from {texts[0]} and from {texts[1]}, so these dates have no day 0. "
            "Give the model one start."
        )
    return read_start(texts[0], None) if texts else None


def _read_input(
    name: str, given: ThirdPartyData, folder: Path, strata: Strata, calendar: Calendar | None
) -> _ReadInput:
    if _is_labelled_array(given):
        given = {"values": given}
    if hasattr(given, "get") and _is_labelled_array(given.get("file")):
        raise ModelError('"file" takes a path. Give a pandas or xarray object as { "values": frame, ... }.')
    entry = table(given, 'file = "mobility.csv", column = "work"', _KEYS)
    interpolation = entry.pop("interpolation", "linear")
    require_known("interpolation", [interpolation], ["linear", "step"])
    over = strata.checked_names(entry.pop("over")) if "over" in entry else None

    if entry.keys() == {"times", "values"}:
        panel = _from_lists(read_times(entry["times"], calendar), entry["values"], strata, over)
    else:
        panel = _from_table(name, entry, folder, strata, over, calendar)
    if over is not None and sorted(over) != sorted(panel.over):
        has = f"is over {strata.in_words(panel.over)}" if panel.over else "has one series"
        raise ModelError(f"it {has}, and needs to be over {strata.in_words(over)}.")
    return _ReadInput(panel, interpolation, panel.day_zero if "start" in entry else None)


def _from_table(
    name: str, entry: dict[str, PlainData], folder: Path, strata: Strata, over: Over | None, calendar: Calendar | None
) -> Panel:
    """Read an input from a file, or from a pandas or xarray object."""
    if _is_labelled_array(entry.get("values")) and not entry.keys() & {"file", "times"}:
        options = _series_options(name, entry, entry["values"], strata)
        return read_panel(_as_frame(entry["values"], options.table.time), strata.lists, over, calendar, options)
    if entry.keys() & {"times", "values"}:
        raise ModelError('give either a "file", or both "times" and "values".')
    path, _ = file_entry(entry, folder)
    return _from_file(path, _series_options(name, entry, path, strata), strata, over, calendar)


def _series_options(name: str, entry: Mapping[str, PlainData], source: object, strata: Strata) -> SeriesOptions:
    with located(title_of(source)):
        options = TableOptions.from_arguments(entry)
        require_known("name in columns:", options.columns, [name, *strata.lists])
        column = entry.get("column", options.columns.get(name))
        options = replace(options, columns={key: own for key, own in options.columns.items() if key != name})
        heading = None if column is None else str(column)
        return SeriesOptions(options, heading, entry.get("start"), entry.get("blanks", "error"), name)


def series_of(entry: dict[str, PlainData], strata: Strata) -> Series:
    """Return the series of an input, from the form that the model's tables hold."""
    times, values = np.array(entry["times"]), np.array(entry["values"])
    if "over" in entry:
        values = values.reshape(len(times), -1)[:, strata.positions(entry["over"])]
    return _interpolated(times, np.ascontiguousarray(values), entry["interpolation"])


def value_at(series: Series, t: float | np.ndarray) -> np.ndarray:
    """Return a series' value at a time. A series without strata also takes a vector of times."""
    piece = np.maximum(np.searchsorted(series.times, t, "right") - 1, 0)
    return series.values[piece] + series.slopes[piece] * np.maximum(t - series.times[piece], 0)


def _interpolated(times: np.ndarray, values: np.ndarray, interpolation: str) -> Series:
    slopes = np.zeros_like(values)
    if interpolation == "linear":
        slopes[:-1] = (np.diff(values.T) / np.diff(times)).T
    return Series(times, values, slopes)


def _on_common_times(panel: Panel, strata: Strata, interpolation: str) -> dict[str, PlainData]:
    """Return the stored form of a panel, with each of its series interpolated to the times of all."""
    times = np.unique(np.concatenate([own_times for own_times, _ in panel.series]))
    columns = [value_at(_interpolated(*series, interpolation), times) for series in panel.series]
    values = np.array(columns).T.reshape(len(times), *(len(strata.lists[name]) for name in panel.over))
    in_model_order = list(strata.only(panel.over).lists)
    values = values.transpose(0, *(1 + panel.over.index(name) for name in in_model_order))
    stored = {"times": times.tolist(), "values": values.tolist(), "interpolation": interpolation}
    if in_model_order:
        stored["over"] = in_model_order
    return stored


def _from_file(
    path: Path, options: SeriesOptions, strata: Strata, over: Over | None, calendar: Calendar | None
) -> Panel:
    """Read one series if the file can be read so, and otherwise one for each stratum."""
    # With one list of strata, a lone column counts as one series even if it is named like a label.
    may_be_one = len(strata.lists) < 2 or options.column or not is_by_stratum(path, strata.lists, options)
    if may_be_one and not (over or options.table.columns):
        try:
            return read_one_series(path, calendar, options)
        except ModelError:
            if not is_by_stratum(path, strata.lists, options):
                raise
    return read_panel(path, strata.lists, over, calendar, options)


def _from_lists(times: np.ndarray, values: object, strata: Strata, over: Over | None) -> Panel:
    """Read `values` that are over the `times`, and then over any lists of strata."""
    numbers, axes = numbers_and_axes(values) if is_list(values) else (number_list(values), [])
    if not 0 < len(times) == len(numbers) or (np.diff(times) <= 0).any():
        raise ModelError("give as many values as times, with each time later than the one before.")
    if numbers.ndim == 1:
        return Panel([(times, numbers)], ())
    with located("each time's values"):
        # Matching the columns' numbers to the strata shows which column each stratum has.
        column_numbers = np.arange(numbers[0].size).reshape(numbers.shape[1:])
        columns, over = match_axes(column_numbers, axes[1:], strata, over)
        if is_matrix(over):
            raise ModelError("an input cannot be a matrix. Multiply a matrix by an input.")
    rows = numbers.reshape(len(times), -1)
    return Panel([(times, rows[:, column]) for column in np.ravel(columns)], over)


def _is_labelled_array(value: object) -> bool:
    """Return whether a value is a pandas or an xarray object."""
    return hasattr(value, "to_numpy")


def _as_frame(labelled: ThirdPartyData, time: tuple[str, ...]) -> ThirdPartyData:
    """Return a pandas or xarray object as a DataFrame whose times are in a column or in a named index."""
    if hasattr(labelled, "dims"):  # xarray
        labelled = labelled.to_series()
    frame = labelled.to_frame("value") if labelled.ndim == 1 else labelled
    has_times = any(name in time or TIME_HEADING_PATTERN.fullmatch(name) for name in map(str, frame.columns))
    if has_times or any(frame.index.names):
        return frame
    if frame.index.dtype.kind in "iu":
        warn(
            "an input takes its times from an index of whole numbers with no name, which may only count its rows. "
            'Give it a column of times or dates, or confirm it with .rename_axis("time").'
        )
    return frame.rename_axis("time")
