"""The one reader of users' text files and tables.

It accepts a table as a spreadsheet, R, pandas or a person wrote it. Where a file can be read in two ways it does not
guess: it raises a ModelError that names the line, the value and the option that settles it.

A file passes through these stages:

1. `text` decodes its bytes and `delimited` splits them into rows of `cells`, or `workbook` reads those from an .xlsx
   file. `grid` chooses between the two, and drops the comments.
2. `header` finds the names of the columns, and `columns` makes a `Table` of them, or of a DataFrame's `frames`.
3. For a table over time, `timed_table` applies the user's `options`, by `selection` and `dates_along_top`.
4. `numbers`, `dates`, `periods`, `times`, `labels` and `running_totals` interpret the cells of a column.

There is then one reader for each kind of content: `design` (parameter points), `samples` (a sampler's draws), `series`
(one time series), `panel` (a time series for each stratum), `array` (a vector or matrix over one list of strata) and
`stratified` (values over any of a model's lists).
"""

from jaxepi.tables.array import read_array
from jaxepi.tables.design import read_design
from jaxepi.tables.series import read_series
from jaxepi.tables.text import PathLike, read_text

__all__ = ["PathLike", "read_array", "read_design", "read_series", "read_text"]
