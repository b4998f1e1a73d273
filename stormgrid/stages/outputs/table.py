"""The table of watersheds, in the order of the chosen pollutant's ranking."""

import json
from collections import defaultdict
from functools import reduce

import numpy as np
import pandas as pd

from stormgrid.loads.ranking import sum_by
from stormgrid.loads.units import load_column
from stormgrid.report.numbers import percent, rounded, span
from stormgrid.report.page import Page, runoff_mm
from stormgrid.report.watershed_table import (
    Column,
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.stages.outputs.finding import Ranking

TOP_TENTH = "Odds of being dirtiest"
STREAM_HEALTH = "Likely stream health"
_HEALTH = {"protected": "good", "impacted": "stressed", "degraded": "poor"}


def shown_rows(ranking: Ranking, lead: str) -> pd.DataFrame:
    """The watersheds to list. If not all fit, those that rank highest for any pollutant."""
    frame = ranking.watersheds
    if not lead:
        return most_telling(frame, frame["runoff_m3"], 0)
    best = reduce(np.fmin, ranking.ranks.values())
    shown = most_telling(frame, -best, len(ranking.ranks))
    return shown.loc[ranking.ranks[lead][shown.index].sort_values(kind="stable").index]


def watershed_table(page: Page, ranking: Ranking, frame: pd.DataFrame, lead: str) -> WatershedTable:
    units, pollutants = page.units, page.record["pollutants"]
    area, area_heading = units.area.factor, f"Area, {units.area.label}"
    before = [
        text_column(page.place.capitalize(), frame["watershed"]),
        number_column(area_heading, frame["area_ha" if page.area_is_drawn else "mapped_ha"] * area),
    ]
    if page.area_is_drawn and (frame["coverage"] < 0.995).any():
        before.append(coverage_column("Part with data", frame))
    depth_mm = runoff_mm(frame["runoff_m3"], frame["mapped_ha"])
    after = [
        number_column(f"Runoff, {units.depth.label}", depth_mm * units.depth.factor),
        number_column(f"Runoff, {units.volume.label}", frame["runoff_m3"] * units.volume.factor),
    ]
    if frame["impervious"].notna().any():
        after.append(number_column("Paved or roofed", frame["impervious"], percent))
        after.append(text_column(STREAM_HEALTH, frame["stream_class"].map(_HEALTH)))
    if "downstream" in frame:
        after.append(text_column("Drains to", frame["downstream"].fillna("(outlet)")))
        upstream = frame["area_ha_upstream"] * area
        after.append(number_column(f"Area with all upstream, {units.area.label}", upstream))
    return WatershedTable(
        before=before,
        by_pollutant={name: _pollutant_columns(page, ranking, frame, name) for name in pollutants},
        after=after,
        shown=lead,
        n_left_out=len(ranking.watersheds) - len(frame),
        classes=ranking.source_names,
        sources=_sources(page, ranking, frame),
        source_headings=[area_heading, *map(page.load_heading, pollutants)],
        is_ranked=True,
    )


def _pollutant_columns(
    page: Page, ranking: Ranking, frame: pd.DataFrame, name: str
) -> list[Column]:
    """One pollutant's columns. Every pollutant has the same ones, and the page hides blanks."""
    column, show = load_column(name), page.load_precision(name)
    mass, per_area = page.units.mass(name), page.units.yield_(name)
    low, high = (frame[f"{column}_{end}"] * mass.factor for end in ("low", "high"))
    spans = [span(*ends, show) for ends in zip(low, high, strict=True)]
    columns = [
        number_column("Rank", ranking.ranks[name][frame.index]),
        number_column(page.load_heading(name), frame[column] * mass.factor, show),
        number_column(f"Likely range, {mass.label}", high)._replace(texts=spans),
        number_column(
            f"{name}, {per_area.label}", frame[f"{column}_ha"] * per_area.factor, rounded
        ),
        number_column(TOP_TENTH, frame[f"{name}_top_tenth"], percent),
    ]
    if f"{column}_upstream" in frame:
        heading = f"{name} with all upstream, {mass.label}"
        own = number_column(heading, frame[f"{column}_upstream"] * mass.factor, show)
        pairs = zip(own.texts, frame["low_coverage_upstream"], strict=True)
        columns.append(own._replace(texts=[f"{t} (gaps)" if gaps else t for t, gaps in pairs]))
    return columns


def _sources(page: Page, ranking: Ranking, frame: pd.DataFrame) -> list[list[list[float | None]]]:
    """For each watershed, a line for each source: its first class, its area and its loads."""
    units, names = page.units, ranking.source_names
    factors = {"of_class": 1, "area_ha": units.area.factor} | {
        load_column(name): units.mass(name).factor for name in page.record["pollutants"]
    }
    sums = ranking.totals.sums
    entries = np.flatnonzero(np.isin(sums.zone, frame.index))
    first = np.array([names.index(name) for name in names])[sums.of_class[entries]]
    own = sum_by(ranking.totals.sources_of(entries)[list(factors)[1:]], [sums.zone[entries], first])
    own = own.rename_axis([None, "of_class"]).reset_index("of_class")
    rows = json.loads((own * list(factors.values())).to_json(orient="values", double_precision=5))
    by_zone = defaultdict(list)
    for zone, row in zip(own.index, rows, strict=True):
        by_zone[zone].append(row)
    return [by_zone[zone] for zone in frame.index]
