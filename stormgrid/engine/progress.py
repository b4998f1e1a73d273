"""What a run tells its user on stderr while it works."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from rich import progress as bars

from stormgrid.engine.console import progress_console, text_table

_SECONDS_BETWEEN_LINES = 10


class Progress:
    def __init__(self, visible: bool) -> None:
        self.console = progress_console(visible)
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = round(self.seconds.get(stage, 0) + time.perf_counter() - start, 3)

    def track(
        self, doing: str, results: Iterable[Any], total: int, unit: str = "chunks"
    ) -> list[Any]:
        """Collect the results under a bar, or with plain lines when stderr is not a terminal."""
        if not total:
            self.say(f"{doing}: already done")
            return []
        if self.console.is_terminal:
            columns = *bars.Progress.get_default_columns(), bars.MofNCompleteColumn()
            with bars.Progress(*columns, console=self.console) as bar:
                return list(bar.track(results, total, description=f"{doing:<20}"))
        collected, start = [], time.monotonic()
        last_line = start
        for done, result in enumerate(results, start=1):
            collected.append(result)
            if done == total or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                line = f"{doing}: {done:,}/{total:,} {unit}"
                if done < total:
                    seconds_left = (time.monotonic() - start) / done * (total - done)
                    line += f", about {timedelta(seconds=round(seconds_left))} left"
                self.say(line)
                last_line = time.monotonic()
        return collected

    def say(self, text: str) -> None:
        self.console.print(text)

    def table(
        self, title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]], n_left: int
    ) -> None:
        """Show a table whose first `n_left` columns are aligned to the left."""
        self.say(title)
        self.console.print(text_table(headings, rows, n_left))
