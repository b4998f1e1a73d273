"""The streams, drawn by concentration or by load, and the largest outlets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from stormgrid.engine.console import text_table
from stormgrid.loads.ranking import in_reading_order
from stormgrid.loads.units import concentration_unit, load_column, load_unit
from stormgrid.report.colours import ramp
from stormgrid.report.numbers import figure, percent, rounded
from stormgrid.report.page import PageTable, scaled, shown_pollutant
from stormgrid.report.units import SI, DisplayUnits, Unit
from stormgrid.stages.base import Lines
from stormgrid.terrain.figures import concentration_column, share_column

_WHAT_ROUTING_IS = (
    "Routing adds up the stormwater that washes off the land above each point. It has no "
    "baseflow, no decay or settling on the way, and no knowledge of storm sewers beyond the "
    "streams given. A concentration is the mean of that runoff, not what a sample of the stream "
    "would show."
)
_FLAG_NOTE = (
    '"cut off": the catchment reaches the edge of the terrain. "gap": part of it has no loads. '
    "Either way, the load counts only the known part and may be too low. A pollutant that is "
    "unknown on some of the mapped land has no figure below that land."
)
_SIDE = 2_000  # of the drawing's longer side, in the units of its SVG
_MOST_REACHES, _MOST_MARKS = 4_000, 10
_COLOURS = ("#7fcdbb", "#2c9fc4", "#5a55b0", "#a3217c", "#5c0022")  # none fades into the page
_UNKNOWN = "#b5bbc1"


class Line(NamedTuple):
    path: str
    width: float
    is_flagged: bool


class Colouring(NamedTuple):
    title: str
    legend: list[str]  # a label for each colour
    colours: list[str]  # the last is for reaches with no figure
    classes: str  # a digit for each line


@dataclass(frozen=True)
class StreamMap:
    width: int
    height: int
    lines: list[Line]
    figures: pd.DataFrame  # of each line
    marks: list[tuple[int, int, int]]  # a row of the table of outlets, from 1, and its x and y
    n_left_out: int

    @classmethod
    def of(
        cls, reaches: gpd.GeoDataFrame, outlets: pd.DataFrame, pollutants: Sequence[str]
    ) -> "StreamMap | None":
        if reaches.empty:
            return None
        shown = reaches.nlargest(_MOST_REACHES, "drained_ha").iloc[::-1]  # rivers go on top
        first = outlets.head(_MOST_MARKS)
        points = gpd.GeoSeries.from_xy(first["longitude"], first["latitude"], crs="EPSG:4326")
        crs = shown.estimate_utm_crs() if shown.crs.is_geographic else shown.crs
        shapes = np.append(shown.geometry.to_crs(crs).to_numpy(), points.to_crs(crs).to_numpy())
        west, south, east, north = shapely.total_bounds(shapes)
        scale = _SIDE / max(east - west, north - south)
        drawn = shapely.transform(shapes, lambda xy: (xy - (west, north)) * (scale, -scale))
        widths = 1 + 3.5 * np.sqrt(shown["drained_ha"] / shown["drained_ha"].max())
        paths = map(_path, shapely.simplify(drawn[: len(shown)], 1.5))
        marks = shapely.get_coordinates(drawn[len(shown) :]).round().astype(int).tolist()
        return cls(
            width=round((east - west) * scale),
            height=round((north - south) * scale),
            lines=list(map(Line, paths, widths.round(1), shown["flag"] != "")),
            figures=pd.DataFrame(shown[[name for _, _, name, _ in _choices(pollutants, SI)]]),
            marks=[(number, x, y) for number, (x, y) in enumerate(marks, start=1)],
            n_left_out=len(reaches) - len(shown),
        )


def _path(line: shapely.LineString) -> str:
    return "M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in line.coords)


def _choices(pollutants: Sequence[str], units: DisplayUnits) -> list[tuple[str, str, str, float]]:
    """Each colouring's pollutant, title, column and factor."""
    choices = []
    for name in in_reading_order(list(pollutants)):
        title, mass = f"{name} concentration, {concentration_unit(name)}", units.mass(name)
        choices.append((name, title, concentration_column(name), 1.0))
        choices.append((name, f"{name} load, {mass.label}", load_column(name), mass.factor))
    return [*choices, ("", f"Runoff, {units.volume.label}", "runoff_m3", units.volume.factor)]


def _colouring(title: str, column: pd.Series) -> Colouring:
    """Classes with about as many reaches in each, and limits that are exact as printed."""
    values = column.to_numpy(float)
    known = values[np.isfinite(values)]
    if not len(known):
        return Colouring(title, ["no data"], [_UNKNOWN], "0" * len(values))
    quantiles = np.quantile(known, np.linspace(0, 1, len(_COLOURS) + 1))
    low, *inner, high = (float(f"{value:.3g}") for value in quantiles)
    breaks = sorted(set(inner) - {low, high})
    limits = list(map(rounded, [low, *breaks, high]))
    legend = [f"{limits[at]} to {limits[at + 1]}" for at in range(len(breaks) + 1)]
    classes = np.where(np.isfinite(values), np.digitize(values, breaks), len(legend))
    colours = [*ramp(_COLOURS, len(legend)), _UNKNOWN]
    legend += ["no data"] if len(known) < len(values) else []
    return Colouring(title, legend, colours, "".join(map(str, classes)))


def outlet_lines(record: Mapping[str, Any]) -> Lines:
    """The largest outlets, for the terminal."""
    outlets = record["streams"]["largest_outlets"]
    columns = {"drained, ha": "drained_ha"}
    if lead := shown_pollutant(record):
        columns[f"{lead}, {load_unit(lead)}"] = load_column(lead)
        columns[concentration_unit(lead)] = concentration_column(lead)
    else:
        columns["runoff, m3"] = "runoff_m3"
    if record["streams"]["outlets_are_given"]:
        columns["moved, m"] = "moved_m"
    rows = [
        [row["outlet"], *(figure(row[name]) for name in columns.values()), _flag(row, lead)]
        for row in outlets
    ]
    yield f"\n{_streams_sentence(record['streams'])} Those with the most runoff:"
    yield text_table(["outlet", *columns, "flag"], rows, n_left=1)
    if any(row[-1] for row in rows):
        yield _FLAG_NOTE
    yield _WHAT_ROUTING_IS


def _flag(outlet: Mapping[str, Any], pollutant: str | None) -> str:
    """An outlet's flag, and how much of its land has this pollutant's load if that is blank."""
    flags = [outlet["flag"]]
    if pollutant and outlet["runoff_m3"] is not None and outlet[load_column(pollutant)] is None:
        known = min(outlet[share_column(pollutant)], 0.99)  # so that it never reads as all
        flags.append(f"{pollutant} known on {percent(known)}")
    return ", ".join(filter(None, flags))


def _streams_sentence(streams: Mapping[str, Any]) -> str:
    kind = "of your outlets" if streams["outlets_are_given"] else "places where flow ends or leaves"
    return (
        f"Loads were routed along {streams['reaches']:,} reaches, of which "
        f"{streams['flagged_reaches']:,} are flagged, to {streams['outlets']:,} {kind}."
    )


def _outlets(record: Mapping[str, Any], pollutant: str, units: DisplayUnits) -> PageTable:
    outlets = record["streams"]["largest_outlets"]
    columns = {"Land drained": ("drained_ha", units.area)}
    if pollutant:
        columns[pollutant] = load_column(pollutant), units.mass(pollutant)
        in_water = Unit(1, concentration_unit(pollutant))
        columns["Concentration"] = concentration_column(pollutant), in_water
    else:
        columns["Runoff"] = "runoff_m3", units.volume
    if record["streams"]["outlets_are_given"]:
        columns["Moved to the stream"] = "moved_m", units.length
    figures = {
        f"{heading}, {unit.label}": [rounded(scaled(row[name], unit)) for row in outlets]
        for heading, (name, unit) in columns.items()
    }
    names = [f"{n}. {row['outlet']}" for n, row in enumerate(outlets, start=1)]
    flags = [_flag(row, pollutant) for row in outlets]
    return PageTable.of({"Outlet": names, **figures, "Flag": flags})


def streams_section(
    record: Mapping[str, Any], drawing: StreamMap | None, units: DisplayUnits
) -> dict[str, Any]:
    pollutants = record["pollutants"]
    return {
        "map": drawing,
        "colourings": [
            (name, _colouring(title, drawing.figures[column] * factor))
            for name, title, column, factor in _choices(pollutants, units)
            if drawing
        ],
        "sentence": _streams_sentence(record["streams"]),
        "outlets": {name: _outlets(record, name, units) for name in pollutants or [""]},
        "what_it_is": _WHAT_ROUTING_IS,
        "flag_note": _FLAG_NOTE,
    }
