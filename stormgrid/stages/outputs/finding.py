"""The first screen: how much, how sure, from where, and where to look first."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from stormgrid.loads.ranking import excess_loads, priority_ranks, sum_by
from stormgrid.loads.totals import LOW_COVERAGE, Totals
from stormgrid.loads.units import is_counted, load_column
from stormgrid.report.intervals import runoff_precision
from stormgrid.report.numbers import figure, percent, rounded
from stormgrid.report.page import Page, PageTable, amount, estimate, runoff_mm, scaled, share
from stormgrid.report.pollutant_names import meaning, spelled_out

_NEAR_TIE = 0.85  # the last leader's load above average, as a share of the first's


@dataclass(frozen=True)
class Ranking:
    """A run's watersheds and sources, as the first screen and the table rank them."""

    totals: Totals
    pollutants: Sequence[str]
    source_names: list[str]  # of each class. Classes with one name are one source

    @cached_property
    def watersheds(self) -> pd.DataFrame:
        """The totals, indexed by each zone's position."""
        frame = self.totals.table.copy(deep=False)
        frame.index = pd.Index(self.totals.zone_numbers)
        return frame

    @cached_property
    def ranks(self) -> dict[str, pd.Series]:
        return {name: priority_ranks(self.watersheds, name) for name in self.pollutants}

    @cached_property
    def by_source(self) -> pd.DataFrame:
        """The area, runoff and loads of each source, whose name is the index."""
        by_class = self.totals.by_class()
        return sum_by(by_class, [np.array(self.source_names)[by_class.index]])

    def leaders(self, pollutant: str, count: int = 5) -> pd.DataFrame:
        return self.watersheds.loc[self.ranks[pollutant].dropna().nsmallest(count).index]


def finding(page: Page, ranking: Ranking, pollutant: str) -> dict[str, Any]:
    record, unit, column = page.record, page.units.mass(pollutant), load_column(pollutant)
    total, likely = estimate(record, column, unit)
    leaders = ranking.leaders(pollutant)
    excess = excess_loads(ranking.watersheds, pollutant)[leaders.index]
    whole = record[column] or np.nan
    per_area = page.units.yield_(pollutant)
    show = page.load_precision(pollutant)
    first = {
        page.place.capitalize(): [f"{n}. {name}" for n, name in enumerate(leaders.watershed, 1)],
        f"Area, {page.units.area.label}": [
            rounded(scaled(ha, page.units.area)) for ha in leaders.mapped_ha
        ],
        page.load_heading(pollutant): [show(scaled(kg, unit)) for kg in leaders[column]],
        per_area.label: [rounded(scaled(kg, per_area)) for kg in leaders[f"{column}_ha"]],
        "Share of the load": [share(kg / whole) for kg in leaders[column]],
        "Part with data": [
            percent(part) if part < LOW_COVERAGE and page.area_is_drawn else "-"
            for part in leaders.coverage
        ],
    }
    return {
        "name": spelled_out(pollutant),
        "meaning": meaning(pollutant),
        "is_counted": is_counted(pollutant),
        "total": None if record[column] is None else total,
        "unit": unit.label,
        "likely": None if likely == "-" else likely.replace(" to ", " and "),
        "omits": record.get(f"{pollutant}_interval_omits"),
        "lacking": _lacking_sources(ranking, column),
        "source": _largest_source(ranking, column),
        "leader": leaders.watershed.iloc[0] if len(leaders) and whole > 0 else None,
        "leader_load": share(leaders[column].head(1).sum() / whole),
        "leader_land": share(leaders.mapped_ha.head(1).sum() / (record["mapped_ha"] or np.nan)),
        "average": amount(whole / (record["mapped_ha"] or np.nan), per_area),
        "is_near_tie": len(excess) > 2 and excess.iloc[-1] >= _NEAR_TIE * excess.iloc[0],
        "first": PageTable.of(first),
    }


def _largest_source(ranking: Ranking, column: str) -> tuple[str, str, str] | None:
    """The name of the largest source, and its shares of the load and of the land."""
    sources = ranking.by_source[[column, "area_ha"]]
    if len(sources) < 2 or sources[column].isna().any() or not sources[column].sum() > 0:
        return None
    largest = sources[column].idxmax()
    of_load, of_land = sources.loc[largest] / sources.sum()
    return str(largest), share(of_load), share(of_land)


def _lacking_sources(ranking: Ranking, column: str) -> list[str]:
    """The sources whose load is unknown, the widest first."""
    sources = ranking.by_source.sort_values("area_ha", ascending=False)
    return sources.index[sources[column].isna()].tolist()


def water_figures(page: Page) -> dict[str, str]:
    record, units = page.record, page.units
    volume_m3, mapped_ha = record["runoff_m3"], record["mapped_ha"]
    depth_mm = runoff_mm(volume_m3, mapped_ha) if volume_m3 is not None else None
    show = runoff_precision(record)
    return {
        "area": page.area(mapped_ha),
        "rain": amount(record.get("mean_rainfall_mm"), units.depth),
        "depth": amount(depth_mm, units.depth),
        "volume": amount(volume_m3, units.volume, rounded if show is figure else show),
    }


def has_gaps(page: Page, n_classes: int) -> bool:
    """Whether enough ground is unmapped to warn of. Of a bare rectangle, only holes count."""
    if page.record["coverage"] >= LOW_COVERAGE:
        return False
    if page.area_is_drawn or (classes := page.pictures.get("classes")) is None:
        return True
    is_mapped = classes < n_classes
    return bool(is_mapped.sum() <= LOW_COVERAGE * ndimage.binary_fill_holes(is_mapped).sum())
