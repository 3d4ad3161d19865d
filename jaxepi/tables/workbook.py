"""From an .xlsx workbook to rows."""

import io
import re
import warnings
import zipfile
from datetime import date, datetime
from typing import Any

from jaxepi.errors import ModelError, quote, require_known
from jaxepi.tables.cells import Cell, Row, make_row
from jaxepi.tables.delimited import is_value
from jaxepi.tables.text import SIZE_LIMIT

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STRICT = b"http://purl.oclc.org/ooxml/"
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")  # its writer may have put 0 for each result
_UNPACKED_LIMIT = 5 * SIZE_LIMIT


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_workbook(data: bytes, sheet: str | None) -> tuple[list[Row], datetime]:
    """The rows that are not blank, from `sheet` or else the only visible sheet with numbers, and the date of day 0."""
    if data.startswith(_OLD_OFFICE):
        raise ModelError("this is an .xls or password-protected workbook. Save it as plain .xlsx or CSV.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl lists the styles and extensions that it skips
            sheets, epoch = _read_sheets(data, sheet)
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, the XML parser or openpyxl
        raise ModelError(f"cannot read this as a workbook ({error}). Save it as .xlsx or CSV.") from None
    tables = [name for name, rows in sheets.items() if any(any(map(is_value, row.cells)) for row in rows)]
    if len(tables) > 1:
        raise ModelError(f"several sheets hold numbers. Set sheet to one of: {', '.join(map(quote, tables))}.")
    return sheets[tables[0]] if tables else next(iter(sheets.values()), []), epoch


def _read_sheets(data: bytes, sheet: str | None) -> tuple[dict[str, list[Row]], datetime]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _UNPACKED_LIMIT:
            raise ModelError(f"unpacked, the workbook is larger than the limit of {_UNPACKED_LIMIT:,} bytes.")
        main = b"".join(archive.read(name) for name in archive.namelist() if name.lower().endswith("workbook.xml"))
        data = _transitional(archive) if _STRICT in main else data
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only) for data_only in (True, False)
    )
    if sheet is None:
        names = [page.title for page in values.worksheets if page.sheet_state == "visible"]
    else:
        names = [str(sheet)]
        require_known("sheet", names, [page.title for page in values.worksheets])
    stale = _NEVER_CALCULATED.search(main) is not None
    return {name: _read_rows(values[name], formulas[name], stale) for name in names}, values.epoch


def _transitional(archive: zipfile.ZipFile) -> bytes:
    """Strict Open XML under the names of the usual kind, which is all that differs in a table."""
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            content = re.sub(
                re.escape(_STRICT) + rb"(\w+)/", rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)
            )
            copy.writestr(name, content.replace(b' conformance="strict"', b""))
    return packed.getvalue()


def _read_rows(values: Any, formulas: Any, stale: bool) -> list[Row]:
    for page in (values, formulas):
        page.reset_dimensions()  # some programs record too small a range, which would cut rows off
    rows = (
        make_row(line, [_cell(*pair, stale) for pair in zip(stored, written)])
        for line, (stored, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows()), 1)
    )
    return [row for row in rows if row.cells]


def _cell(stored: Any, written: Any, stale: bool) -> Cell:
    value = stored.value
    # A formula that was never calculated must pass neither for 0 nor for a blank: a row of blanks would vanish.
    if written.data_type == "f" and stored.data_type == "n" and (value is None or (stale and value == 0)):
        return f"{str(written.value)[:16]} (a formula with no saved result: open and save the workbook)"
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else str(value)
