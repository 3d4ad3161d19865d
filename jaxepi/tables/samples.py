"""Reading a sampler's output: a draw in each row, and a column for each parameter among others.

Samplers add columns of their own, such as the chain and the log-density, so unknown columns are passed over. Two kinds
are refused, as ignoring them would change the answer: the draws' weights, and what looks like a misspelt parameter.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import ModelError, located, quote
from jaxepi.tables.cells import Column
from jaxepi.tables.columns import MOST_NAMES_LISTED, Table, is_path, read_table, refuse_totals, title_of
from jaxepi.tables.grid import FileOptions
from jaxepi.tables.labels import label_positions
from jaxepi.tables.long_format import StrataLists, find_label_fields
from jaxepi.tables.numbers import is_number
from jaxepi.tables.text import PathLike, read_bytes

if TYPE_CHECKING:
    import xarray as xr

_WEIGHTS_HEADING = re.compile(r"[._]?((log|importance|sample|is)[._]?)*(weights?|wts?)", re.IGNORECASE)
# Stan's own columns end in two underscores.
_SAMPLER_HEADING = re.compile(r".*__|[._]?(chain|draw|iter|iteration|sample|step|lp|log_?(lik|prob|post|prior).*)")
_MISSPELLING_SIMILARITY = 0.8  # on difflib's scale, where 1 is identical


def read_samples(
    source: object,
    names: Collection[str],
    names_for_headings: Callable[[Sequence[str]], Mapping[str, str]],
    lists: StrataLists,
) -> dict[str, np.ndarray]:
    """Return the draws in a file or a DataFrame, by the name of what is drawn.

    Args:
        source: A path or a DataFrame.
        names: The names in the model, against which a misspelling is caught.
        name_for_heading: Returns the name that a heading stands for, or None if it stands for nothing in the model.
            The name of a value in one stratum has its label in brackets, as in "beta[Leeds]".
    """
    with located(title_of(source)):
        table = read_table(source, [*names, *lists], FileOptions(), least_width=1)
        table = _without_warmup(table, source)
        _refuse_long_form(table, lists)
        name_of_heading = names_for_headings([field.heading for field in table.fields])
        columns: dict[str, Column] = {}
        other_fields = []
        for field in table.fields:
            name = name_of_heading.get(field.heading)
            if not name:
                other_fields.append(field)
            elif name in columns:
                raise ModelError(f"two columns hold {quote(name)}. Remove one.")
            else:
                columns[name] = field.column

        drawn = {name.partition("[")[0] for name in columns}
        not_drawn = [name for name in names if name not in drawn]
        for heading, _ in other_fields:
            if _WEIGHTS_HEADING.fullmatch(heading):
                raise ModelError(
                    f"column {quote(heading)} weights the rows, which count alike here. Resample them first."
                )
            if re.split(r"[.\[]", heading)[0] not in names and not _SAMPLER_HEADING.fullmatch(heading):
                _refuse_misspelling(heading, not_drawn)
        if not columns:
            choices = ", ".join(list(names)[:MOST_NAMES_LISTED])
            raise ModelError(f"no column is named after a parameter. Choose from: {choices}.")
        refuse_totals(column for _, column in other_fields if not all(map(is_number, column.cells)))
        return dict(zip(columns, table.numbers(list(columns.values()))))


def open_posterior(path: PathLike) -> xr.Dataset:
    """Return the draws in a netCDF file that ArviZ or `Fit.save` wrote, with a variable for each parameter."""
    import xarray as xr  # slow to import

    file = Path(path).expanduser()
    if not file.is_file():
        raise ModelError("there is no such file.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            dataset = (tree["posterior"] if "posterior" in tree.children else tree).to_dataset().load()
    except (OSError, ValueError, KeyError, RuntimeError):
        raise ModelError("this is not a netCDF file, or it is damaged.") from None
    return dataset["draws"].to_dataset("parameter") if "fit_format_version" in dataset.attrs else dataset


def _without_warmup(table: Table, source: object) -> Table:
    """Return the rows of a CmdStan file that follow its warm-up. Any other table comes back as it is."""
    if not (is_path(source) and any(field.heading == "lp__" for field in table.fields)):
        return table
    text = read_bytes(source).decode(errors="replace")
    settings = dict(re.findall(r"^#\s*(save_warmup|num_warmup|warmup|thin|method)\s*=\s*(\w+)", text, re.MULTILINE))
    if settings.get("save_warmup", "0").lower() not in ("1", "true") or settings.get("method", "sample") != "sample":
        return table
    warmup = math.ceil(
        int(settings.get("num_warmup", settings.get("warmup", 0))) / max(int(settings.get("thin", 1)), 1)
    )
    if warmup >= table.row_count:
        raise ModelError(f"it has no rows after its {warmup:,} of warm-up.")
    return table.select(np.arange(table.row_count) >= warmup)


def _refuse_long_form(table: Table, lists: StrataLists) -> None:
    """Raise ModelError if the table has a row for each stratum, which would be taken for a draw of them all."""
    for name, field in find_label_fields(table.fields, lists).items():
        positions = label_positions(field.column.distinct()[0].cells, lists[name])
        if len(positions) > 1 and None not in positions:
            raise ModelError(
                f"it has a row for each {name}. Give each draw one row, with a column such as "
                f"beta[{lists[name][0]}] for each stratum, or pass the ArviZ data itself."
            )


def _refuse_misspelling(heading: str, names: Sequence[str]) -> None:
    """Raise ModelError if the heading is nearly one of `names`."""
    folded_names = [name.casefold() for name in names]
    closest = get_close_matches(heading.casefold(), folded_names, n=1, cutoff=_MISSPELLING_SIMILARITY)
    if closest:
        name = names[folded_names.index(closest[0])]
        raise ModelError(f"unknown column {quote(heading)}. Did you mean {quote(name)}? Rename or remove it.")
