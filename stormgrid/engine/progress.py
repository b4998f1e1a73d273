"""What a run tells its user on stderr while it works."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from rich import progress as bars

from stormgrid.engine.console import plain_console, text_table
from stormgrid.loads.crosswalk import Crosswalk

_SECONDS_BETWEEN_LINES = 10


class Progress:
    def __init__(self, visible: bool) -> None:
        self.console = plain_console(stderr=True, quiet=not visible)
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
            self.console.print(f"{doing}: already done")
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
                left = timedelta(seconds=round((time.monotonic() - start) / done * (total - done)))
                self.console.print(
                    f"{doing}: {done:,}/{total:,} {unit}" + f", about {left} left" * (done < total)
                )
                last_line = time.monotonic()
        return collected

    def show_join(self, join: Crosswalk) -> None:
        rows = [
            (
                r["label"],
                f"-> {r['row']}",
                r["row_code"] or "",
                r["matched_by"],
                r["runoff_coefficient"],
            )
            for r in join.records()
        ]
        self.console.print(f"Labels joined to the coefficient table {join.table.name}:")
        headings = "label", "   row", "code", "matched by", "runoff coefficient"
        self.console.print(text_table(headings, rows, n_left=4))
