"""A history's page: how much the load changed, how sure that is, where, and why."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.ranking import sum_by
from stormgrid.loads.totals import LOW_COVERAGE
from stormgrid.loads.units import load_column
from stormgrid.report.changes import add_changes, largest_changes
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import rough, rounded, signed, span
from stormgrid.report.page import Page, PageTable, amount, class_names, source_names
from stormgrid.report.pollutant_names import meaning, spelled_out
from stormgrid.report.units import DisplayUnits
from stormgrid.report.watershed_table import (
    Column,
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.series.change import ChangeOverYears
from stormgrid.series.trends import FEWEST_YEARS_FOR_SCATTER
from stormgrid.stages.history.chart import load_chart
from stormgrid.stages.history.year_maps import add_year_layers
from stormgrid.zonal.zones import Zones

_MOST_CONVERSIONS = 6


def history_page(
    page: Page, change: ChangeOverYears, zones: Zones, crosswalk: Crosswalk
) -> dict[str, Any]:
    """Draw the map, and return the values of the page's template."""
    record, view, units, classes = page.record, page.view, page.units, page.pictures.get(CLASSES)
    names, overall = class_names(crosswalk), record["change"]
    map_years = [year for year in record["years"] if year not in record["missing_years"]]
    if classes is not None:
        add_year_layers(view, classes, names, map_years, record["baseline_year"])
    table = _add_watersheds(view, change.trends, zones, page.place, record["period"])
    name_of = dict(zip(crosswalk.legend.labels, source_names(crosswalk), strict=True))
    blank_years = sorted(record["missing_years"] + record["inferred_years"])
    covers = (overall[f"{name}_change_interval_covers"] for name in view.pollutants)
    return {
        "table": table,
        "findings": {name: _finding(name, record, change, name_of, units) for name in view.choices},
        "baseline": record["baseline_year"],
        "latest": record["latest_year"],
        "period": record["period"],
        "coverage": overall["coverage"],
        "has_gaps": page.area_is_drawn and overall["coverage"] < LOW_COVERAGE,
        "compared": page.area(overall["compared_ha"]),
        "blank_years": blank_years,
        "has_few_years": len(record["years"]) - len(blank_years) < FEWEST_YEARS_FOR_SCATTER,
        "rain_varies": bool(record["settings"]["history"]["rainfall_mm"]),
        "map_years": map_years if classes is not None else [],
        "covers": list(dict.fromkeys(covers)),
    }


def _finding(
    name: str,
    record: Mapping[str, Any],
    change: ChangeOverYears,
    name_of: Mapping[Any, str],
    units: DisplayUnits,
) -> dict[str, Any]:
    overall, column, unit = record["change"], load_column(name), units.mass(name)
    by_kg, by_percent = overall[f"{column}_change"], overall[f"{name}_change_percent"]
    low, high = (overall[f"{column}_change_{end}"] for end in ("low", "high"))
    least, most = (overall[f"{name}_change_percent_{end}"] for end in ("low", "high"))
    loads = np.array([change.loads[name].get(year, np.nan) for year in record["years"]])
    trend = overall[f"{name}_trend_percent"]
    finding = {
        "name": spelled_out(name),
        "meaning": meaning(name),
        "unit": unit.label,
        "way": _way(by_kg),
        "at_baseline": amount(overall[f"{column}_baseline"], unit),
        "change": amount(by_kg and abs(by_kg), unit),
        "percent": by_percent and f"{rough(abs(by_percent))}%",
        "trend": trend and f"{signed(trend, rough)}% of the load of {record['baseline_year']}",
        "chart": load_chart(record["years"], loads * unit.factor),
        "conversions": _conversions(change.conversions, name, name_of, units),
    }
    if low is not None and low != high:
        ends = (signed(end * unit.factor, rough) for end in (low, high))
        finding["likely"] = f"{' and '.join(ends)} {unit.label}"
    if least is not None and least != most:
        finding["likely_percent"] = f"{signed(least, rough)}% and {signed(most, rough)}%"
        finding["could_be_none"] = least < 0 < most
    if len(change.trends) > 1 and (leaders := largest_changes(change.trends[f"{column}_change"])):
        where, by = change.trends.iloc[leaders[0]][["watershed", f"{column}_change"]]
        finding["leader"] = {"name": where, "way": _way(by), "change": amount(abs(by), unit)}
    return finding


def _way(change: float | None) -> str | None:
    return None if change is None else "rose" if change > 0 else "fell" if change < 0 else "same"


def _conversions(
    pairs: pd.DataFrame, name: str, name_of: Mapping[Any, str], units: DisplayUnits
) -> PageTable:
    """The conversions between sources that added most. If one is unknown, none can be ranked."""
    column, unit = f"{load_column(name)}_change", units.mass(name)
    ends = [pairs[end].map(name_of).to_numpy() for end in ("from", "to")]
    is_changed = ends[0] != ends[1]
    pairs = sum_by(pairs.loc[is_changed, ["area_ha", column]], [end[is_changed] for end in ends])
    pairs = pairs[(pairs[column] > 0) & pairs[column].notna().all()]
    pairs = pairs.nlargest(_MOST_CONVERSIONS, column)
    return PageTable(
        ["From", "To", f"Area, {units.area.label}", f"Added, {unit.label}"],
        [
            (*uses, rounded(ha * units.area.factor), rounded(kg * unit.factor))
            for uses, ha, kg in pairs.itertuples()
        ],
    )


def _add_watersheds(
    view: MapView, trends: pd.DataFrame, zones: Zones, place: str, period: str
) -> WatershedTable:
    units = view.units
    changes = {name: trends[f"{load_column(name)}_change"] for name in view.pollutants}
    importance = changes.get(view.pollutant, trends["compared_ha"]).abs()
    shown = most_telling(trends, importance, len(view.pollutants))
    view.add_outlines(view.drawn(zones, shown.index)[:])
    leaders = {name: largest_changes(own) for name, own in changes.items() if len(trends) > 1}
    view.add_names(view.drawn(zones, trends.index), trends["watershed"].tolist(), leaders)
    view.ranks_title = "Largest changes"
    if zones.are_cells:  # their names would hide the land that the slider shows
        view.places = []
    for name, own in changes.items():
        add_changes(view, name, own[shown.index] / shown["compared_ha"], period)
    before = [
        text_column(place.capitalize(), shown["watershed"]),
        number_column(f"Compared, {units.area.label}", shown["compared_ha"] * units.area.factor),
        coverage_column("Mapped in all years", shown),
    ]
    by_pollutant = {name: _columns(shown, name, units) for name in view.pollutants} or {"": []}
    return WatershedTable(before, by_pollutant, [], view.pollutant, len(trends) - len(shown))


def _columns(trends: pd.DataFrame, name: str, units: DisplayUnits) -> list[Column]:
    column, (factor, unit) = load_column(name), units.mass(name)
    low, high = (trends[f"{name}_change_percent_{end}"] for end in ("low", "high"))
    spans = [span(*ends, rough) for ends in zip(low, high, strict=True)]
    return [
        number_column(f"{name} at first, {unit}", trends[f"{column}_baseline"] * factor, rounded),
        number_column(f"Change, {unit}", trends[f"{column}_change"] * factor, rounded),
        number_column("Change, %", trends[f"{name}_change_percent"], rough),
        number_column("Likely range, %", high)._replace(texts=spans),
        number_column("Trend, % a year", trends[f"{name}_trend_percent"], rough),
    ]
