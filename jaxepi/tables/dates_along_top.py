"""Tables with a column for each date and a row for each place, as Johns Hopkins University publishes them.

Country,1/22/20,1/23/20             Country,date,value
Japan,2,2                  become   Japan,1/22/20,2
                                    Japan,1/23/20,2
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import quote
from jaxepi.tables.cells import Cell, Column, Row, as_text, is_missing
from jaxepi.tables.columns import Table
from jaxepi.tables.date_formats import parse_date
from jaxepi.tables.grid import Grid
from jaxepi.tables.header import Field
from jaxepi.tables.numbers import is_number
from jaxepi.tables.periods import is_period

DATE_HEADING, VALUE_HEADING = "date", "value"  # of the two columns that take the place of the dated ones
_MOST_TITLE_ROWS = 20


def header_of_dates(grid: Grid) -> Row | None:
    """Return the header of a file that has dates along its top, or None if it is no such file."""
    for row, below in zip(grid.rows[:_MOST_TITLE_ROWS], grid.rows[1:]):
        dated = [index for index, cell in enumerate(row.cells) if _is_date(cell)]
        if dated:
            has_numbers = any(map(is_number, row.cells))
            is_header = len(dated) > 1 and not has_numbers and not any(_is_date(below.at(index)) for index in dated)
            if is_header or has_numbers:
                return row if is_header else None
    return None


def has_dates_along_top(fields: Sequence[Field]) -> bool:
    """Return whether several columns are headed by dates, and none holds dates."""
    dated = [field for field in fields if _is_date(field.heading)]
    return len(dated) > 1 and not any(_is_date(field.column.cells[0]) for field in dated)


def with_a_row_for_each_date(table: Table) -> Table:
    """Return a table that has dates along its top as one that has a column of dates and a column of values."""
    dated = [field for field in table.fields if _is_date(field.heading)]
    source_rows = np.arange(table.row_count).repeat(len(dated))
    fields = [
        Field(field.heading, field.column.take(source_rows))
        for field in table.fields
        if not _is_date(field.heading) and field.heading.casefold() not in (DATE_HEADING, VALUE_HEADING)
    ]
    lines, unit = np.asarray(dated[0].column.lines)[source_rows].tolist(), dated[0].column.unit
    dates = [field.heading for field in dated] * table.row_count
    values = [cell for row in zip(*(field.column.cells for field in dated)) for cell in row]
    fields.append(Field(DATE_HEADING, Column(quote(DATE_HEADING), lines, dates, unit)))
    fields.append(Field(VALUE_HEADING, Column(quote(VALUE_HEADING), lines, values, unit)))
    return table._replace(fields=fields)


def _is_date(cell: Cell) -> bool:
    if is_missing(cell) or is_number(cell):
        return False
    return parse_date(cell) is not None or is_period(as_text(cell))
