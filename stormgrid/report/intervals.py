"""A run's totals and their intervals, in words that the page and the terminal share."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from stormgrid.loads.intervals import NOTHING_KNOWN
from stormgrid.loads.ranking import in_reading_order
from stormgrid.loads.units import load_column, load_unit
from stormgrid.report.numbers import Format, figure, percent, rough, span

Record = Mapping[str, Any]

_SOURCES = ("runoff", "concentration", "map")
_WIDE = 1.5  # an interval's top over its bottom, from which a third figure says nothing
_SHARED_ERROR = (
    "Watersheds and scenarios share much of their error, "
    "so their ranking is surer than their intervals suggest."
)


def load_heading(pollutant: str) -> str:
    return f"{pollutant}, {load_unit(pollutant)}"


def precision(low: float | None, high: float | None) -> Format:
    """Choose how to round the figures that go with an interval: roughly, if it is wide."""
    if low is None or high is None:
        return figure
    nearer, farther = sorted((abs(low), abs(high)))
    return rough if low * high < 0 or farther > _WIDE * nearer else figure


def load_precision(record: Record, pollutant: str) -> Format:
    column = load_column(pollutant)
    return precision(record[f"{column}_low"], record[f"{column}_high"])


def with_interval(row: Record, column: str) -> tuple[str, str]:
    """A column's figure and its interval, which is "-" if it has none."""
    low, high = row.get(f"{column}_low"), row.get(f"{column}_high")
    show = precision(low, high)
    return show(row[column]), span(low, high, show)


def share_headings(record: Record) -> list[str]:
    """The headings of each source's share of the doubt, if the table's spreads are known."""
    has_shares = any(f"{name}_share_runoff" in record for name in record["pollutants"])
    return [f"from {source}" for source in _SOURCES] if has_shares else []


def runoff_precision(record: Record) -> Format:
    return rough if share_headings(record) else figure


def runoff_text(record: Record) -> str:
    return runoff_precision(record)(record["runoff_m3"])


def total_rows(record: Record) -> list[tuple[str, ...]]:
    """A table row for each pollutant: its load, its interval, and any shares of the doubt."""
    sources = _SOURCES if share_headings(record) else ()
    return [
        (
            load_heading(name),
            *with_interval(record, load_column(name)),
            *(percent(record.get(f"{name}_share_{source}")) for source in sources),
        )
        for name in in_reading_order(record["pollutants"])
    ]


def interval_notes(record: Record) -> list[str]:
    """Sentences on what the intervals cover, and what they leave out."""
    alike = defaultdict(list)
    for name in in_reading_order(record["pollutants"]):
        alike[record[f"{name}_interval_covers"], record.get(f"{name}_interval_omits")].append(name)
    notes = [
        _note(covers, omits, f" for {', '.join(names)}" if len(alike) > 1 else "")
        for (covers, omits), names in alike.items()
    ]
    return [*notes, _SHARED_ERROR] if share_headings(record) else notes


def _note(covers: str, omits: str | None, which: str) -> str:
    if covers == NOTHING_KNOWN:
        return (
            f"There is no interval{which}: "
            "the errors of the runoff, the concentrations and the map are all unknown."
        )
    left_out = f" They leave out {omits}, so the true load may lie further off." if omits else ""
    return f"The intervals{which} cover {covers}.{left_out}"
