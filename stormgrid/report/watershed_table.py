"""A page's table of watersheds. It is plain HTML, and a script swaps one pollutant's columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from stormgrid.report.numbers import figure, percent

MOST_CELLS = 30_000  # watersheds times pollutants


class Column(NamedTuple):
    heading: str
    texts: list[str]
    values: list[float | None]  # to sort by; None for text and for nodata


def text_column(heading: str, texts: Sequence[Any]) -> Column:
    return Column(
        heading, ["-" if pd.isna(text) else str(text) for text in texts], [None] * len(texts)
    )


def number_column(heading: str, values: pd.Series, show: Callable[[Any], str] = figure) -> Column:
    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    known = [None if is_nodata else float(f"{value:.10g}") for value, is_nodata in pairs]
    return Column(heading, list(map(show, known)), known)


def coverage_column(heading: str, frame: pd.DataFrame) -> Column:
    column = number_column(heading, frame["coverage"], percent)
    pairs = zip(column.texts, frame["low_coverage"], strict=True)
    return column._replace(texts=[f"{text} (low)" if low else text for text, low in pairs])


def most_telling(frame: pd.DataFrame, importance: pd.Series, n_pollutants: int) -> pd.DataFrame:
    """Keep as many of a table's rows as a page can hold, most important first."""
    order = importance.sort_values(ascending=False, kind="stable").index
    return frame.loc[order[: max(100, min(5_000, MOST_CELLS // max(1, n_pollutants)))]]


@dataclass(frozen=True)
class WatershedTable:
    before: list[Column]
    by_pollutant: Mapping[str, list[Column]]
    after: list[Column]
    shown: str
    n_left_out: int
    classes: Sequence[str] = ()
    sources: list[list[list[Any]]] = field(default_factory=list)  # per row: class, ha, then kg each
    source_headings: Sequence[str] = ()  # of the area, and then of each load
    is_ranked: bool = False  # whether a pollutant's first column orders the rows

    @property
    def _columns(self) -> list[Column]:
        return [*self.before, *self.by_pollutant.get(self.shown, ()), *self.after]

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self._columns]

    @property
    def blank_columns(self) -> list[int]:
        """The shown pollutant's columns that have no figure, counted from 1."""
        own = enumerate(self.by_pollutant.get(self.shown, ()), start=len(self.before) + 1)
        return [at for at, column in own if all(value is None for value in column.values)]

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*(zip(c.texts, c.values, strict=True) for c in self._columns), strict=True))

    @property
    def script_data(self) -> dict[str, Any]:
        columns = {name: [c._asdict() for c in own] for name, own in self.by_pollutant.items()}
        return {
            "start": len(self.before),
            "columns": columns,
            "order": list(columns),
            "classes": self.classes,
            "sources": self.sources,
            "sourceHeadings": self.source_headings,
            "isRanked": self.is_ranked,
        }
