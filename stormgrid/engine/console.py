"""Text on a terminal, or in a log."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text


def plain_console(stderr: bool, quiet: bool = False) -> Console:
    """Users' text is never taken for markup, and a log file gets no line breaks of ours."""
    console = Console(stderr=stderr, quiet=quiet, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 500
    return console


def text_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], n_left: int) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for at, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if at < n_left else "right", overflow="fold")
    for row in rows:
        cells = ("".join(c if c.isprintable() else " " for c in str(cell)) for cell in row)
        table.add_row(*map(Text, cells))
    return table
