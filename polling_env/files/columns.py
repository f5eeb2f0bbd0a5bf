"""Matching a table's headings to the columns that it should have."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from polling_env.errors import InputError, located, suggest
from polling_env.files.cells import NumberReader, readings
from polling_env.files.reading import quoted
from polling_env.files.table import Table

_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")
_TIME_UNITS = {
    "seconds": r"s|secs?|seconds?",
    "minutes": r"mins?|minutes?",
    "hours": r"h|hrs?|hours?",
    "days": r"d|days?",
    "weeks": r"wks?|weeks?",
    "months": r"months?",
    "years": r"yrs?|years?",
}


class Columns:
    """The columns of one kind of table. Each keyword is a column, with its other headings."""

    def __init__(self, required: Sequence[str], **synonyms: Sequence[str]) -> None:
        self._required, self._all = required, list(synonyms)
        self._by_key = {
            _key(heading): column
            for column, others in synonyms.items()
            for heading in (column, *others)
        }

    def named(self, headings: Iterable[str]) -> set[str]:
        """The columns that `headings` name."""
        return {self._by_key[key] for key in map(_key, headings) if key in self._by_key}

    def find(self, table: Table, path: Path) -> dict[str, int]:
        """Where each column is. Others are left out, unless they look like a misspelling."""
        found: dict[str, int] = {}
        others: dict[int, str] = {}
        with located(table.place(table.header)):
            for index, heading in enumerate(table.headings):
                column = self._by_key.get(_key(heading))
                if column is None:
                    others[index] = heading
                elif found.setdefault(column, index) != index:
                    first = table.headings[found[column]]
                    raise InputError(f"{quoted(first)} and {quoted(heading)} both give {column}")
            self._check_complete(found, others.values())
        for index, heading in others.items():
            is_row_label = not heading and index < min(found.values())
            if not is_row_label and holds_numbers(table, index):
                label = quoted(heading) if heading else index + 1
                warnings.warn(f"{path}: the numbers in column {label} are not used", stacklevel=2)
        return found

    def _check_complete(self, found: dict[str, int], others: Iterable[str]) -> None:
        for heading in others:
            key = _key(heading)
            if key == "servicerate" and "service" in self._required and "service" not in found:
                raise InputError(f"in place of {heading!r}, give 'service', the mean time of a job")
            # A heading that is nearest to a column already found is no misspelling of it.
            hint = suggest(_BRACKETS.sub("", heading)[:60].strip(), self._all)
            if hint and not any(repr(column) in hint for column in found):
                raise InputError(f"unknown column {quoted(heading)}{hint}")
        for column in self._required:
            if column not in found:
                raise InputError(
                    f"there is no column {column!r}; the table needs {', '.join(self._required)}"
                )


def holds_numbers(table: Table, column: int) -> bool:
    return any(readings(str(cells[column])) for _, cells in table.rows)


def number_reader(table: Table, columns: Sequence[int]) -> NumberReader:
    """A reader for the numbers that `table` holds in `columns`."""
    return NumberReader(
        lambda: (cells[column] for _, cells in table.rows for column in columns),
        comma_separated=table.delimiter == ",",
    )


def check_one_time_unit(headings: Iterable[str]) -> None:
    """Refuse headings such as "service (min)" beside "arrival rate (1/h)"."""
    units: dict[str, str] = {}
    for heading in headings:
        note = " ".join(_BRACKETS.findall(heading)).casefold()
        for unit, spellings in _TIME_UNITS.items():
            if re.search(rf"\b({spellings})\b", note):
                units.setdefault(unit, heading)
    if len(units) > 1:
        stated = " but ".join(f"{quoted(heading)} is in {unit}" for unit, heading in units.items())
        raise InputError(f"{stated}; give all rates and times in one unit")


def _key(heading: str) -> str:
    """A heading without its letter case, spacing, punctuation and bracketed unit."""
    return re.sub(r"[\W_]+", "", _BRACKETS.sub("", heading).casefold())
