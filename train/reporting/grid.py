"""A table of plain text, which the terminal, Markdown and the HTML report each lay out."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


class Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    text_columns: Sequence[int] = (0,)  # the others hold numbers

    def show(self, console: Console) -> None:
        """Print it. Cells go in as `Text`, so that a name such as `[red]` is not markup."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for index, heading in enumerate(self.header):
            if index in self.text_columns:
                table.add_column(Text(heading), overflow="fold")
            else:
                table.add_column(Text(heading), overflow="fold", justify="right")
        for row in self.rows:
            table.add_row(*map(Text, row))
        console.print(Text(self.title, style="bold"), table, sep="\n")
        for note in self.notes:
            console.print(Text(note, style="dim"), soft_wrap=True)
        console.print()

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            escaped = (re.sub(r"([\\`*_\[\]<>|$&])", r"\\\1", " ".join(c.split())) for c in cells)
            return f"| {' | '.join(escaped)} |"

        rule = ["---" if i in self.text_columns else "---:" for i in range(len(self.header))]
        return "\n".join(map(line, (self.header, rule, *self.rows)))
