"""What every section of a run's page reads, and how it writes a figure in the page's units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from stormgrid.loads.ranking import priority_ranks
from stormgrid.loads.totals import Totals
from stormgrid.report.intervals import load_precision, precision
from stormgrid.report.numbers import figure, percent, rounded, span
from stormgrid.report.units import DisplayUnits, Unit

Show = Callable[[float | None], str]
_BLANKS = {"", "-", "no data"}


class PageTable(NamedTuple):
    headings: list[str]
    rows: list[tuple[str, ...]]

    @classmethod
    def of(cls, columns: Mapping[str, Sequence[str]]) -> "PageTable":
        """A column that says nothing is left out."""
        kept = {name: texts for name, texts in columns.items() if set(texts) - _BLANKS}
        return cls(list(kept), list(zip(*kept.values(), strict=True)))


def scaled(value: float | None, unit: Unit) -> float | None:
    return None if value is None or pd.isna(value) else value * unit.factor


def amount(value: float | None, unit: Unit, show: Show = rounded) -> str:
    """With its unit, for prose."""
    own = scaled(value, unit)
    return "an unknown amount" if own is None else f"{show(own)} {unit.label}"


def money(cost: float | None) -> str:
    if cost is None or pd.isna(cost):
        return "-"
    cost = float(f"{cost:.3g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if cost >= size:
            return f"${cost / size:,.4g} {word}"
    return f"${cost:.2f}" if 0 < cost < 10 else f"${cost:,.0f}"


def share(fraction: float | None) -> str:
    """A small share is not shown as none."""
    if fraction is None or pd.isna(fraction) or fraction == 0:
        return percent(fraction)
    if abs(fraction) < 0.0005:
        return "under 0.1%"
    return percent(fraction, 1 if abs(fraction) < 0.0995 else 0)


def estimate(row: Mapping[str, Any], column: str, unit: Unit) -> tuple[str, str]:
    """A column's figure and its range, which is "-" if it has none."""
    value, low, high = (scaled(row.get(column + end), unit) for end in ("", "_low", "_high"))
    show = precision(low, high)
    show = rounded if show is figure else show
    return show(value), span(low, high, show)


def is_area_drawn(record: Mapping[str, Any], are_cells: bool) -> bool:
    """Otherwise it is the inputs' rectangle, whose empty corners are no gap in anything."""
    return not are_cells or record["settings"]["area"]["bbox"] is not None


@dataclass(frozen=True)
class Figures:
    record: Mapping[str, Any]
    watersheds: pd.DataFrame  # indexed by the zone's position
    totals: Totals
    class_names: list[str]
    units: DisplayUnits
    are_cells: bool

    @property
    def place(self) -> str:
        """What the page calls one of its zones."""
        return "map square" if self.are_cells else "watershed"

    @property
    def area_is_drawn(self) -> bool:
        return is_area_drawn(self.record, self.are_cells)

    @cached_property
    def ranks(self) -> dict[str, pd.Series]:
        return {name: priority_ranks(self.watersheds, name) for name in self.record["pollutants"]}

    @cached_property
    def by_class(self) -> pd.DataFrame:
        return self.totals.by_class()

    def leaders(self, pollutant: str, count: int = 5) -> pd.DataFrame:
        return self.watersheds.loc[self.ranks[pollutant].dropna().nsmallest(count).index]

    def load_heading(self, pollutant: str) -> str:
        return f"{pollutant}, {self.units.mass(pollutant).label}"

    def load_precision(self, pollutant: str) -> Show:
        return load_precision(self.record, pollutant)

    def area(self, hectares: float | None) -> str:
        return amount(hectares, self.units.area._replace(label=self.units.areas))

    def runoff_mm(self, volume_m3: Any, area_ha: Any) -> Any:
        """1 mm on 1 ha is 10 m³."""
        return volume_m3 / area_ha / 10
