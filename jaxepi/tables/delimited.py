"""From text to rows: finding the delimiter, and splitting on it."""

import re
from collections.abc import Collection, Iterator
from functools import cache
from itertools import islice, pairwise

from jaxepi.errors import ModelError
from jaxepi.tables.cells import ONE_COLUMN, SPACES, Cell, Row, as_text, is_comment, make_row, starts_comment
from jaxepi.tables.dates import spell
from jaxepi.tables.numbers import is_number, parse_number

_SAMPLE_ROWS = 200
_DECLARATION = re.compile(r'\s*"?sep=([^\n"])"?[,;\t ]*\n', re.IGNORECASE)
_QUOTED = r'=?"((?:[^"]|"")*+)"'
_WORD = re.compile(rf"{_QUOTED}(?!\S)|([^ \t]+(?: \d\d?:\d\d[^ \t]*(?: [AaPp][Mm]\b)?)?)")


def is_value(cell: Cell) -> bool:
    return is_number(cell) or spell(cell) is not None


def split_table(text: str, decimal: str | None, names: Collection[str]) -> tuple[list[Row], str]:
    """The rows that are not blank, comments among them, and the delimiter."""
    if declared := _DECLARATION.match(text):
        lines = [""] * declared[0].count("\n") + text[declared.end() :].split("\n")
        delimiter = declared[1]
    else:
        lines = text.split("\n")
        delimiter = _find_delimiter(lines, decimal, names)
    return list(_split(lines, delimiter, strict=True)), delimiter


def _find_delimiter(lines: list[str], decimal: str | None, names: Collection[str]) -> str:
    """The delimiter that leaves the most digits inside cells that are numbers or dates."""
    samples = {
        delimiter: list(islice(_content(lines, delimiter), _SAMPLE_ROWS))
        for delimiter in ("\t", ";", ",", "|", SPACES, ONE_COLUMN)
    }
    if _is_one_column_with_commas(samples[ONE_COLUMN], decimal, names):
        return ONE_COLUMN
    if any(_header_fits(samples[delimiter]) for delimiter in "\t;,|"):
        del samples[SPACES]  # or the numbers inside a column of notes could outvote the table

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for row in samples[delimiter] if len(row.cells) > 1 or delimiter == ONE_COLUMN]
        values = (as_text(cell) for row in rows for cell in row.cells if is_value(cell))
        return sum(sum(map(str.isdigit, value)) for value in values), bool(rows)

    best = max(samples, key=score)
    # A blank last cell hides a row from the score, so ask whether the header splits.
    if best == ONE_COLUMN:
        return next((delimiter for delimiter in "\t;,|" if _header_fits(samples[delimiter])), best)
    return best


def _content(lines: list[str], delimiter: str) -> Iterator[Row]:
    return (row for row in _split(lines, delimiter) if not is_comment(row, delimiter))


def _header_fits(rows: list[Row]) -> bool:
    """Whether a row of words stands right above the first row with a value, and is as wide."""
    for above, row in pairwise(rows):
        if len(row.cells) > 1 and any(map(is_value, row.cells)):
            return len(above.cells) >= len(row.cells) and not any(map(is_value, above.cells))
    return False


def _is_one_column_with_commas(rows: list[Row], decimal: str | None, names: Collection[str]) -> bool:
    """Whether lines such as 0,5 are one number each: the user says so, or a lone name heads them."""
    first = next((i for i, row in enumerate(rows) if is_number(row.cells[0])), None)
    if first is None or any(" " in as_text(row.cells[0]) for row in rows[first:]):
        return False
    if first and rows[first - 1].cells[0] in names:
        return True
    return decimal == "," and all(parse_number(row.cells[0], ",") is not None for row in rows[first:])


def _split(lines: list[str], delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        line, number = lines[index], index + 1
        cells: list[Cell]
        if delimiter == SPACES:
            cells = [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(line)]
        elif '"' in line and (line.startswith(f"#{delimiter}") or not starts_comment(line)):
            cells, index = _split_quoted(lines, index, delimiter)
            if strict and index >= number:
                _refuse_swallowed_rows(cells, delimiter, number)
        else:
            cells = list(line.split(delimiter))
        index += 1
        if (row := make_row(number, cells)).cells:
            yield row
        elif delimiter == ONE_COLUMN and line == '""':  # how pandas writes a missing value in a lone column
            yield Row(number, ["NaN"])


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    stop = re.escape(delimiter)
    return re.compile(rf" *{_QUOTED} *(?={stop}|\Z)|([^{stop}]*)")


def _split_quoted(lines: list[str], index: int, delimiter: str) -> tuple[list[Cell], int]:
    """The cells of a record, and its last line. Unlike in the csv module, an unclosed quote is only text."""
    pattern, text, position = _cell_pattern(delimiter), lines[index], 0
    cells: list[Cell] = []
    while position <= len(text):
        match = pattern.match(text, position)
        assert match is not None
        if match[1] is None and match[2].lstrip().startswith('"'):
            following = lines[index + 1 : index + 100]
            longer = pattern.match("\n".join([text, *following]) + delimiter, position)
            if longer and longer[1] is None:
                # The closing quote may end its line, where no delimiter follows.
                longer = re.compile(rf" *{_QUOTED} *(?=\n)").match(longer.string, position)
            if longer and longer[1] is not None:
                extra = longer[1].count("\n")
                match, text, index = longer, "\n".join([text, *following[:extra]]), index + extra
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        position = match.end() + 1
    return cells, index


def _refuse_swallowed_rows(cells: list[Cell], delimiter: str, line: int) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    for cell in cells:
        for part in as_text(cell).split("\n")[1:]:
            if delimiter in part and any(is_value(piece.strip()) for piece in part.split(delimiter)):
                raise ModelError(f'line {line}: a quote (") opens here and takes in the rows below. Remove it.')
