"""The option `--where`, which chooses the rows of a table by their cells in one column.

A filter has a key and values. The key is a heading, and then the rows with any of the values are
kept. If the key ends in "!" or "!=", they are left out: the command line splits `status!=Void` at
its "=". A heading or a cell that has such a sign of its own is matched as it stands.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from polling_env.errors import InputError, suggest
from polling_env.files.cells import fold
from polling_env.files.options import WHERE_FORMS, flag, listed
from polling_env.files.reading import quoted

_SIGNS = r"!<>~^*$|/\\+≠≤≥-"
_KEY = re.compile(rf"([!~]*)(.*?)([=\s{_SIGNS}]*)", re.DOTALL)


class RowFilter(NamedTuple):
    """The `values` to keep in the column under `heading`, or to leave out if it `excludes`."""

    heading: str
    values: Sequence[str]
    excludes: bool

    @classmethod
    def read(cls, key: str, values: Sequence[str], headings: Collection[str]) -> "RowFilter":
        """The filter that a key means in a table with these `headings`."""
        known = set(map(fold, headings))
        for ending in ("", "!", "!="):
            heading = key.strip().removesuffix(ending).strip()
            if fold(heading) in known:
                return cls(heading, values, bool(ending))
        parts = _KEY.fullmatch(key.strip())
        assert parts
        operator = parts[1] + parts[3].strip()
        # The sign in "cost $" may be the unit of the heading "Cost ($)".
        is_unit = any(fold(text) == fold(f"{parts[2]} ({operator})") for text in headings)
        if parts[1] or not (is_unit or operator in ("", "=", "==", "!", "!=")):
            raise InputError(f"--where: {quoted(key)} has an unknown operator; {WHERE_FORMS}")
        return cls(parts[2], values, operator.startswith("!"))

    def __str__(self) -> str:
        if self.excludes:
            return f"{self.heading} other than {' or '.join(self.values)}"
        return f"{self.heading} = {' or '.join(self.values)}"

    def keeps(self, cells: Sequence[str]) -> list[bool]:
        """Whether each of a column's `cells` passes."""
        wanted = set(map(fold, self.values))
        passes = {text: (fold(text) in wanted) != self.excludes for text in set(cells)}
        return [passes[text] for text in cells]

    def unmatched(self, cells: Sequence[str]) -> list[str]:
        """A remark on each value that none of a column's `cells` has.

        Raises:
            InputError: If such a value looks like part of an operator, or like a list.
        """
        held = list(dict.fromkeys(cells))
        folded, remarks = set(map(fold, held)), []
        key = self.heading + "!" * self.excludes
        for value in self.values:
            if fold(value) in folded:
                continue
            said = f"no row has {quoted(value)} in the column {quoted(self.heading)}"
            if re.match(r"[=!<>~]", value):
                raise InputError(f"{said}, and --where has no such operator; {WHERE_FORMS}")
            parts = [part.strip() for part in re.split(r"[,;|]", value)]
            if len(parts) > 1 and any(part and fold(part) in folded for part in parts):
                flags = " ".join(flag("where", key, part) for part in parts[:8])
                raise InputError(f"{said}; for several values, repeat the option: {flags}")
            remarks.append(f"{said}{suggest(value[:60], held[:1000])}; it holds {listed(held)}")
        return remarks
