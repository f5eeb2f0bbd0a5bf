"""Changeover tables: square, or rows of from, to, time and cost."""

import re
from collections.abc import Callable
from pathlib import Path

from polling_env.errors import InputError
from polling_env.files.cells import DASHES, Cell, Row, cell_text
from polling_env.files.columns import Columns, holds_numbers, number_reader
from polling_env.files.reading import quoted
from polling_env.files.setups import Names, Overrides
from polling_env.files.table import Layout, Table, read_table
from polling_env.model.system import MAX_QUEUES

_COLUMNS = Columns(
    ["from", "to", "time"],
    **{
        "from": ["from product"],
        "to": ["to product"],
        "time": ["setup", "setup time", "changeover time", "duration"],
        "cost": ["setup cost", "changeover cost"],
    },
)
_NO_CHANGE = {"", "x", "X", "n/a", "N/A", "NA", *DASHES}  # on the diagonal


class ChangeoverTable:
    """The `times` and `costs` in a file, and the `headings` that may state their unit."""

    def __init__(self, path: Path, names: Names) -> None:
        self._names = names
        self.times, self.costs = Overrides(names, "time"), Overrides(names, "cost")
        header = "the columns from, to and time, or with the products' names"
        layout = Layout("changeovers", self._score, header, MAX_QUEUES * (MAX_QUEUES + 1))
        table = read_table(path, layout)
        if self._is_list(table.headings):
            self.headings = self._read_list(table, _COLUMNS.find(table, path))
        else:
            self.headings = self._read_square(table)

    def _is_list(self, headings: list[str]) -> bool:
        named = _COLUMNS.named(text for text in headings if self._names.get(text) is None)
        return len(named) >= 2 and not named.isdisjoint({"from", "to"})

    def _score(self, headings: list[str]) -> int:
        if self._is_list(headings):
            return MAX_QUEUES + len(_COLUMNS.named(headings))
        # Names such as 1 and 2 can turn up in a row of numbers too, but the header comes first.
        return len(set(map(self._names.get, headings)) - {None})

    def _origin(self, cell: Cell) -> int:
        return self._names.origin(cell_text(cell))

    def _target(self, cell: Cell) -> int:
        return self._names.target(cell_text(cell))

    def _read_list(self, table: Table, columns: dict[str, int]) -> list[str]:
        outputs = {columns["time"]: self.times}
        if "cost" in columns:
            outputs[columns["cost"]] = self.costs
        number = number_reader(table, list(outputs))
        for row in table.rows:
            origin = table.read(row, columns["from"], self._origin)
            target = table.read(row, columns["to"], self._target)
            if origin != target and all(row[1][column] == "" for column in outputs):
                pair = self._names.pair(origin, target)
                raise InputError(f"{table.place(row)}: there is no time {pair}")
            for column, output in outputs.items():
                _add(output, origin, target, number, table, row, column)
        return [table.headings[column] for column in outputs]

    def _read_square(self, table: Table) -> list[str]:
        headings = table.headings
        others = [i for i, text in enumerate(headings) if self._names.get(text) is None]
        edge = max(others, key=lambda column: self._count_names(table, column), default=None)
        if edge is None or not self._count_names(table, edge):
            raise InputError(
                f"{table.place(table.header)}: a square table needs the products' names on both "
                "edges, with an empty or labelled corner; a list needs the header from, to, time"
            )
        if re.match(r"to\b.*\bfrom\b", headings[edge], re.IGNORECASE):
            raise InputError(
                f"{table.place(table.header)}: the corner reads {quoted(headings[edge])}, but rows "
                "must be 'from' and columns 'to'; transpose the table or correct the corner"
            )
        remarks = {edge} | {column for column in others if not holds_numbers(table, column)}
        columns = [column for column in range(len(headings)) if column not in remarks]
        targets = [table.read(table.header, column, self._target) for column in columns]
        number = number_reader(table, columns)
        for row in table.rows:
            origin = table.read(row, edge, self._row_name)
            for column, target in zip(columns, targets, strict=True):
                _add(self.times, origin, target, number, table, row, column)
        return [headings[edge]]

    def _row_name(self, cell: Cell) -> int:
        if cell == "":  # more likely a slip, or a row of totals, than a wish for "any"
            raise InputError("the row has no product's name")
        return self._origin(cell)

    def _count_names(self, table: Table, column: int) -> int:
        texts = (cells[column] for _, cells in table.rows[:MAX_QUEUES])
        return sum(isinstance(text, str) and self._names.get(text) is not None for text in texts)


def _add(
    output: Overrides,
    origin: int,
    target: int,
    number: Callable[[Cell], float],
    table: Table,
    row: Row,
    column: int,
) -> None:
    cell = row[1][column]
    if cell == "" or (origin == target and cell in _NO_CHANGE):
        return
    try:
        output.add(origin, target, number(cell))
    except InputError as error:
        raise InputError(f"{table.place(row, column)}: {error}") from None
