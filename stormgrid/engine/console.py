"""Text on a terminal, or in a log."""

import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime
from typing import IO, Any, cast

from rich.console import Console
from rich.table import Table
from rich.text import Text

_LOG_WIDTH = 500  # so that a log file gets no line breaks of ours
_silenced = ContextVar("progress_is_silenced", default=False)


class _TimedStderr(io.TextIOBase):
    """Writes whole lines to stderr, each after the local time and its offset from UTC."""

    def write(self, text: str) -> int:
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        sys.stderr.write("".join(f"{now} {line.rstrip()}\n" for line in text.splitlines()))
        sys.stderr.flush()
        return len(text)


def stderr_is_terminal() -> bool:
    # While a progress bar shows, rich stands in for stderr. A Console sees through that.
    return Console(stderr=True).file.isatty()


def log(text: str) -> None:
    """Write to stderr, with the time on each line unless it is a terminal."""
    stream = sys.stderr if stderr_is_terminal() else _TimedStderr()
    stream.write(f"{text}\n")


@contextmanager
def silencing_progress(quiet: bool) -> Iterator[None]:
    """Silence the progress consoles that are made inside the block, if `quiet`."""
    token = _silenced.set(quiet)
    try:
        yield
    finally:
        _silenced.reset(token)


def progress_console(visible: bool) -> Console:
    """Return a console on stderr, whose lines carry the time unless it is a terminal."""
    quiet = _silenced.get() or not visible
    if stderr_is_terminal():
        return _plain_console(stderr=True, quiet=quiet)
    return _plain_console(file=cast(IO[str], _TimedStderr()), force_terminal=False, quiet=quiet)


def summary_console() -> Console:
    """Return a console on stdout."""
    return _plain_console()


def _plain_console(**options: Any) -> Console:
    """A console that never takes users' text for markup."""
    console = Console(markup=False, highlight=False, emoji=False, **options)
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    return console


def text_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], n_left: int) -> Table:
    """Align the first `n_left` columns to the left, and the others to the right."""
    table = Table(box=None, padding=(0, 0, 0, 2))
    for at, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if at < n_left else "right", overflow="fold")
    for row in rows:
        cells = ("".join(c if c.isprintable() else " " for c in str(cell)) for cell in row)
        table.add_row(*map(Text, cells))
    return table
