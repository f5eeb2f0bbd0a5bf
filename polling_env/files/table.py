"""Finding the table in a CSV, TSV or xlsx file: its sheet or delimiter, its header, its rows."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TypeVar

from polling_env.errors import InputError
from polling_env.files.cells import Cell, Row, cell_text, clean, fold
from polling_env.files.reading import decode, quoted, read_bytes
from polling_env.model.system import MAX_QUEUES

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
# A sheet's own limits, and room for a row for every pair of queues.
_MAX_ROWS, _MAX_COLUMNS, _MAX_CELLS = 2**20, 2**14, 20 * MAX_QUEUES**2
_END = "\x01"  # follows the last line; no text file holds it

T = TypeVar("T")


class Layout(NamedTuple):
    """How to know one kind of table."""

    sheet: str  # the sheet to prefer if several fit
    score: Callable[[list[str]], int]  # how much a row looks like the header; 0 if not at all
    header: str  # the header in words, for messages
    max_rows: int


@dataclass
class Table:
    """A header and the rows below it, none of them empty or shorter than the header."""

    header: Row
    rows: list[Row]
    sheet: str | None = None
    delimiter: str | None = None

    @property
    def headings(self) -> list[str]:
        return _texts(self.header)

    def place(self, row: Row, column: int | None = None) -> str:
        place = f"line {row[0]}" if self.sheet is None else f"sheet {self.sheet!r}, row {row[0]}"
        if column is None:
            return place
        heading = "".join(self.headings[column : column + 1]) if row is not self.header else ""
        return f"{place}, column {quoted(heading) if heading else column + 1}"

    def read(self, row: Row, column: int, reader: Callable[[Cell], T]) -> T:
        """Apply `reader` to a cell, and say where the cell is if that fails."""
        try:
            return reader(row[1][column])
        except InputError as error:
            raise InputError(f"{self.place(row, column)}: {error}") from None


def read_table(path: Path, layout: Layout) -> Table:
    """Read the sheet, or split by the delimiter, that gives the best header."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an xls or password-protected workbook; save it as plain xlsx")
    if data.startswith(b"PK\x03\x04"):
        from polling_env.files.workbook import Workbook  # openpyxl is slow to import

        book = Workbook(data)
        sheet = _choose_sheet({s: _score(book.rows(s), layout) for s in book.sheets}, layout)
        return _collect(book.rows(sheet), layout, sheet=sheet)
    if data and path.suffix.lower() == ".xlsx":
        raise InputError("the file is damaged, or is not an xlsx workbook")
    text = decode(data)
    _check_size(text.count("\n"), 0, max(map(text.count, _DELIMITERS)))

    def score(delimiter: str) -> int:
        best = 0
        with suppress(InputError):  # the rows after a wrong split may make no sense
            for row in islice(_filled(_split(text, delimiter)), _HEADER_SEARCH_ROWS):
                best = max(best, layout.score(_texts(row)))
        return best

    delimiter = max(_DELIMITERS, key=score)
    return _collect(_split(text, delimiter), layout, delimiter=delimiter)


def _texts(row: Row) -> list[str]:
    return [cell_text(cell) if isinstance(cell, str | float) else "?" for cell in row[1]]


def _score(rows: Iterator[Row], layout: Layout) -> int:
    top = islice(_filled(rows), _HEADER_SEARCH_ROWS)
    return max((layout.score(_texts(row)) for row in top), default=0)


def _choose_sheet(scores: dict[str, int], layout: Layout) -> str:
    if not scores:
        raise InputError("the workbook has no visible sheet")
    named = [sheet for sheet, score in scores.items() if score and fold(sheet) == layout.sheet]
    best = named or [sheet for sheet, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"the sheets {best[0]!r} and {best[1]!r} both hold such a table; "
            f"name the one to read {layout.sheet!r}"
        )
    return best[0]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = (match.group() for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise InputError(f'line {number}: a quotation mark (") is never closed')
            yield number, [clean(cell) for cell in cells[: _MAX_COLUMNS + 1]]
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {number}: a cell is too long; is a quotation mark open?") from None


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows that are neither empty nor a comment, so long as they keep within the limits."""
    total = 0
    for number, cells in rows:
        total += len(cells)
        _check_size(number, len(cells), total)
        filled = len(cells) - cells.count("")
        if filled > 1 or (filled == 1 and not str(cells[0]).startswith("# ")):
            yield number, cells


def _check_size(rows: int, columns: int, cells: int) -> None:
    if rows > _MAX_ROWS or columns > _MAX_COLUMNS or cells > _MAX_CELLS:
        raise InputError(
            f"the table is over the limit of {_MAX_ROWS:,} rows, {_MAX_COLUMNS:,} columns "
            f"or {_MAX_CELLS:,} cells"
        )


def _collect(
    rows: Iterator[Row], layout: Layout, sheet: str | None = None, delimiter: str | None = None
) -> Table:
    rows = _filled(rows)
    top = list(islice(rows, _HEADER_SEARCH_ROWS))
    scores = [layout.score(_texts(row)) for row in top]
    if not any(scores):
        start = f"; the table begins {quoted(', '.join(_texts(top[0])))}" if top else ""
        raise InputError(f"found no header row with {layout.header}{start}")
    index = scores.index(max(scores))
    table = Table(top[index], [], sheet, delimiter)
    width = max(column for column, heading in enumerate(table.headings) if heading) + 1
    del table.header[1][width:]
    for row in chain(top[index + 1 :], rows):
        cells = row[1]
        if len(table.rows) == layout.max_rows:
            raise InputError(f"too many rows: a system has at most {MAX_QUEUES:,} queues")
        if len(cells) > width and any(cell != "" for cell in cells[width:]):
            hint = "; put quotes around a value that holds a comma" if delimiter == "," else ""
            raise InputError(f"{table.place(row)}: the row has more cells than the header{hint}")
        cells[width:] = [""] * (width - len(cells))
        table.rows.append(row)
    if not table.rows:
        raise InputError(f"{table.place(table.header)}: there are no rows below the header")
    return table
