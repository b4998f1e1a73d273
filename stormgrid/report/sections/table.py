"""The table of watersheds, in the order of the chosen pollutant's ranking."""

import json
from collections import defaultdict
from functools import reduce

import numpy as np
import pandas as pd

from stormgrid.loads.units import load_column
from stormgrid.report.numbers import percent, rounded, span
from stormgrid.report.sections.figures import Figures
from stormgrid.report.watershed_table import (
    Column,
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)

TOP_TENTH = "Odds of being dirtiest"
STREAM_HEALTH = "Likely stream health"
_HEALTH = {"protected": "good", "impacted": "stressed", "degraded": "poor"}


def shown_rows(figures: Figures, lead: str) -> pd.DataFrame:
    """If not all fit, those that rank highest for any pollutant."""
    frame = figures.watersheds
    if not lead:
        return most_telling(frame, frame["runoff_m3"], 0)
    best = reduce(np.fmin, figures.ranks.values())
    shown = most_telling(frame, -best, len(figures.ranks))
    return shown.loc[figures.ranks[lead][shown.index].sort_values(kind="stable").index]


def watershed_table(figures: Figures, frame: pd.DataFrame, lead: str) -> WatershedTable:
    units, pollutants = figures.units, figures.record["pollutants"]
    area, area_heading = units.area.factor, f"Area, {units.area.label}"
    before = [
        text_column(figures.place.capitalize(), frame["watershed"]),
        number_column(
            area_heading, frame["area_ha" if figures.area_is_drawn else "mapped_ha"] * area
        ),
    ]
    if figures.area_is_drawn and (frame["coverage"] < 0.995).any():
        before.append(coverage_column("Part with data", frame))
    depth_mm = figures.runoff_mm(frame["runoff_m3"], frame["mapped_ha"])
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
        by_pollutant={name: _pollutant_columns(figures, frame, name) for name in pollutants},
        after=after,
        shown=lead,
        n_left_out=len(figures.watersheds) - len(frame),
        classes=figures.class_names,
        sources=_sources(figures, frame),
        source_headings=[area_heading, *map(figures.load_heading, pollutants)],
        is_ranked=True,
    )


def _pollutant_columns(figures: Figures, frame: pd.DataFrame, name: str) -> list[Column]:
    """Every pollutant has the same columns, of which the page hides those that are blank."""
    column, show = load_column(name), figures.load_precision(name)
    mass, per_area = figures.units.mass(name), figures.units.yield_(name)
    low, high = (frame[f"{column}_{end}"] * mass.factor for end in ("low", "high"))
    spans = [span(*ends, show) for ends in zip(low, high, strict=True)]
    columns = [
        number_column("Rank", figures.ranks[name][frame.index]),
        number_column(figures.load_heading(name), frame[column] * mass.factor, show),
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


def _sources(figures: Figures, frame: pd.DataFrame) -> list[list[list[float | None]]]:
    units = figures.units
    factors = {"of_class": 1, "area_ha": units.area.factor} | {
        load_column(name): units.mass(name).factor for name in figures.record["pollutants"]
    }
    sums = figures.totals.sums
    entries = np.flatnonzero(np.isin(sums.zone, frame.index))
    own = figures.totals.sources_of(entries).assign(of_class=sums.of_class[entries])[list(factors)]
    rows = json.loads((own * list(factors.values())).to_json(orient="values", double_precision=5))
    by_zone = defaultdict(list)
    for zone, row in zip(own.index, rows, strict=True):
        by_zone[zone].append(row)
    return [by_zone[zone] for zone in frame.index]
