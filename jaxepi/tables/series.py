"""Reading one time series from a file: a column of values against a column of numbers or dates.

The file may have other columns, and one of just two columns needs no header. Its rows run oldest first or newest first.
"""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from jaxepi.errors import ModelError, located, quote
from jaxepi.tables.cells import Column, Row, as_text, is_counter
from jaxepi.tables.columns import Table, list_names, require_field
from jaxepi.tables.date_formats import is_number_or_date
from jaxepi.tables.dates import Calendar
from jaxepi.tables.dates_along_top import header_of_dates
from jaxepi.tables.grid import Grid, read_grid
from jaxepi.tables.header import Field, find_header, split_fields
from jaxepi.tables.numbers import find_decimal_mark, read_numbers, warn_of_grouping_points
from jaxepi.tables.options import TableOptions
from jaxepi.tables.panel import ADVICE_ON_VALUES, Panel, SeriesOptions, read_panel
from jaxepi.tables.periods import unit_in_heading
from jaxepi.tables.selection import advice_on_repeated_rows
from jaxepi.tables.text import PathLike, file_name
from jaxepi.tables.times import TIME_HEADING_PATTERN, likely_time_fields, read_times, with_their_years


def read_series(
    path: PathLike,
    *,
    column: str | None = None,
    time: str | Sequence[str] | None = None,
    start: str | date | None = None,
    day_first: bool | None = None,
    blanks: str = "error",
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    calendar: Calendar | None = None,
    select: Mapping[str, object] | None = None,
    cumulative: Sequence[str] | None = None,
    missing: Sequence[str] | None = None,
    weeks: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    r"""Read a time series from a file.

    Numbers in the column of times are used as they stand. Dates become days from `start`.

    Args:
        path: A text file or an .xlsx workbook.
        column: The heading of the values. By default it is the only column beside the times.
        time: The heading of the times. By default it is the column that holds dates or has a name such as "time" or
            "day", or else the first. Two headings are those of a year and a week or month.
        start: The date at time 0. By default it is the earliest in the file, even if that row's value is skipped.
        day_first: Whether 01/02/2024 is 1 February. By default it is found from a date such as 31/01/2024.
        blanks: What to do with a row whose value is missing: "error" (the default) refuses it, "skip" leaves it out.
        encoding: The Python codec of a text file. By default it is found from the file.
        decimal: The decimal mark, "." or ",". By default it is that of the first number which shows it.
        sheet: The name of a workbook's sheet. By default it is the only visible one with numbers.
        calendar: A model's calendar, if it has one. Dates then count from its start, in its unit of time.
        select: The value, or the list of values, whose rows are kept, by heading, as in {"state": "Ohio"}.
        cumulative: The heading of the values, in a list, if they are a running total. Its rises are then returned.
        missing: Further marks of a missing value, such as ["*", "<5"]. Their rows are left out.
        weeks: The calendar of numbered weeks, "iso" or "mmwr". A week stands for its first day.

    Returns:
        The times, which strictly increase, and the finite value at each.

    Raises:
        ModelError: If the file can be read in two ways, a cell is wrong, or a time is repeated or out of order.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "mobility.csv")
        ...     _ = path.write_text("date;work\n30/03/2020;0,8\n06/04/2020;0,5\n")
        ...     times, values = read_series(path, start="2020-03-01")
        >>> times.tolist(), values.tolist()
        ([29.0, 36.0], [0.8, 0.5])
    """
    arguments = {"time": time, "day_first": day_first, "weeks": weeks, "select": select, "cumulative": cumulative}
    arguments |= {"missing": missing, "encoding": encoding, "decimal": decimal, "sheet": sheet}
    with located(file_name(path)):
        heading = None if column is None else str(column)
        options = SeriesOptions(TableOptions.from_arguments(arguments), heading, start, blanks)
    return read_one_series(path, calendar, options).series[0]


def read_one_series(path: PathLike, calendar: Calendar | None, options: SeriesOptions) -> Panel:
    """Return the one series in a file, as `read_series` describes it."""
    with located(file_name(path)):
        grid = read_grid(path, options.table.of_file)
        plain = _read_plain_series(file_name(path), grid, calendar, options)
    return plain or read_panel(path, {}, None, calendar, options)


def _read_plain_series(title: str, grid: Grid, calendar: Calendar | None, options: SeriesOptions) -> Panel | None:
    """Return the series of a file that has one column of times and one row for each, or None for any other file."""
    given = options.table
    if given.select or given.cumulative or given.missing or given.weeks or given.time[1:] or header_of_dates(grid):
        return None
    time = given.time[0] if given.time else None
    table = Table(title, _read_fields(grid, options.column, time), grid.delimiter, grid.epoch, given.decimal)
    time_field, value_field = _choose_columns(table.fields, options.column, time)
    others = [field for field in table.fields if field is not time_field and field is not value_field]
    has_years_and_weeks = any(with_their_years([field], table.fields, None)[1:] for field in (time_field, *others))
    if has_years_and_weeks and unit_in_heading(time_field.heading) and not likely_time_fields([time_field]):
        return None

    time_column, value_column = time_field.column, value_field.column
    rows = np.arange(table.row_count)
    if options.blanks == "skip":
        rows = np.flatnonzero(~(time_column.is_missing() & value_column.is_missing()))
        time_column, value_column = time_column.take(rows), value_column.take(rows)
    # A row that has only a time is dropped after the times are read, as it may be the earliest.
    has_value = ~value_column.is_missing() | (options.blanks == "error")
    if not has_value.any():
        raise ModelError(f"column {value_column.name} has no values.")
    value_column = value_column.select(has_value)

    body = (row for row in grid.rows if row.line >= time_column.lines[0])
    mark = find_decimal_mark(given.decimal, grid.delimiter, [value_column, time_column], body)
    times, day_zero = read_times(table, [time_column], given, options.start, calendar, False, mark)
    values = read_numbers(value_column, mark, ADVICE_ON_VALUES)
    others = [Field(field.heading, field.column.take(rows[has_value])) for field in others]
    direction = _direction(times[has_value], time_column.select(has_value), others)
    warn_of_grouping_points(title, [value_column, time_column], mark)
    return Panel([(times[has_value][::direction].copy(), values[::direction].copy())], (), day_zero)


def _read_fields(grid: Grid, column: str | None, time: str | None) -> list[Field]:
    """Return the columns of the file, which must be just two if it has no header."""

    def is_known(heading: str) -> bool:
        return heading in (column, time) or TIME_HEADING_PATTERN.fullmatch(heading) is not None

    header = find_header(grid, is_known, least_width=2)
    if header is not None:
        return split_fields(grid, header)
    below_titles = (row for row in grid.rows if len(row.filled) > 1 or is_number_or_date(row.filled[0]))
    first = next(below_titles, grid.rows[0])
    width = max(len(row.cells) for row in grid.rows)
    blank_header = Row(first.line - 1, [""] * width)
    fields = split_fields(grid, blank_header)
    if len(fields) != 2:
        needs = "a column of times and a column of values" if len(fields) < 2 else "a header, or just two columns"
        raise ModelError(f"a time series needs {needs}, but line {first.line} is {quote(first.text)}.")
    return fields


def _choose_columns(fields: list[Field], column: str | None, time: str | None) -> tuple[Field, Field]:
    """Return the column of times and the column of values."""
    fields = _without_row_numbers(fields, column, time)
    if len(fields) < 2:
        raise ModelError("a time series needs a column of times and a column of values.")
    value_field = None if column is None else require_field(fields, column)

    if time is not None:
        time_field = require_field(fields, time, "time column")
    else:
        likely = likely_time_fields([field for field in fields if field is not value_field])
        if len(likely) > 1:
            raise ModelError(f"several columns could hold the time. Set time to one of: {list_names(likely)}.")
        time_field = likely[0] if likely else fields[0]
    if time_field is value_field:
        raise ModelError(f"column {time_field.column.name} cannot hold both the times and the values. Set time.")

    if value_field is None:
        others = [field for field in fields if field is not time_field]
        if len(others) > 1:
            raise ModelError(f"several columns could hold the values. Set column to one of: {list_names(others)}.")
        value_field = others[0]
    return time_field, value_field


def _without_row_numbers(fields: list[Field], column: str | None, time: str | None) -> list[Field]:
    """Drop an unnamed first column of whole numbers, if another column holds the times.

    pandas writes unnamed times just as it writes row numbers, so raise ModelError if they could be either.
    """
    if len(fields) <= 2 or not fields[0].is_unnamed_index():
        return fields
    if time is not None or likely_time_fields([field for field in fields[1:] if field.heading != column]):
        return fields[1:]
    if is_counter(fields[0].column.cells):
        raise ModelError(
            "the first column has no name, and could hold times or row numbers. "
            "Name it, or set time to the name of the column of times."
        )
    return fields


def _direction(times: np.ndarray, column: Column, other_fields: Sequence[Field]) -> int:
    """Return 1 if the times rise throughout, and -1 if they fall throughout. Otherwise raise ModelError."""
    signs = np.sign(np.diff(times))
    direction = -1 if signs.sum() < 0 else 1  # that of most steps, so that the message blames the exception
    wrong_steps = np.flatnonzero(signs != direction)
    if wrong_steps.size == 0:
        return direction
    index = int(wrong_steps[0]) + 1
    same_time = np.flatnonzero(times[:index] == times[index])
    if same_time.size:
        raise ModelError(
            f"{column.describe(index)} repeats the time on line {column.lines[same_time[0]]}. "
            + advice_on_repeated_rows(other_fields, int(same_time[0]), index)
        )
    previous = f"{quote(as_text(column.cells[index - 1]))} on line {column.lines[index - 1]}"
    raise ModelError(
        f"{column.describe(index)} is out of order after {previous}. Correct it, or sort the rows by time."
    )
