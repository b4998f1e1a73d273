"""streams.gpkg and outlets.csv: the routed figures along the streams, and where they end."""

import json
from dataclasses import dataclass
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd

from stormgrid.errors import InputError
from stormgrid.grid.coordinates import LON_LAT, crs_of, transformer
from stormgrid.report.page import Page, Slot
from stormgrid.stages.base import Lines, Stage
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.terrain.basins import OutletsConfig, Streams
from stormgrid.stages.terrain.dem import Terrain
from stormgrid.stages.terrain.routing import Routed
from stormgrid.stages.terrain.stream_page import StreamMap, outlet_lines, streams_section
from stormgrid.terrain.figures import figure_table
from stormgrid.terrain.outlets import grid_outlets
from stormgrid.terrain.reaches import NO_REACH, Reaches, cell_centres, find_reaches

STREAMS, OUTLETS = "streams.gpkg", "outlets.csv"
_LARGEST_OUTLETS = 10
_MOST_STREAM_CELLS = 10_000_000


@dataclass(frozen=True)
class StreamsStage(Stage):
    sections = (OutletsConfig,)
    uses = (Streams, Terrain, Routed)
    provides = (StreamMap,)
    timing, may_write = "terrain", (STREAMS, OUTLETS)

    streams: Streams

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if (terrain := plan.get(Terrain)) is None:
            return None
        return cls(plan.get(Streams) or Streams.of(plan.section(OutletsConfig), terrain))

    def check_pixels(self, plan: Plan) -> None:
        """Snap the outlets now, so that a misplaced one does not waste a mosaic."""
        drained_ha, stream_ha = self.streams.terrain.flow.drained_ha, self.streams.stream_ha
        if not (count := np.count_nonzero(drained_ha >= stream_ha)):
            raise InputError(
                f"stream_ha is {stream_ha:,.10g}, but the largest catchment on the terrain is "
                f"{np.nanmax(drained_ha):,.1f} ha, so there are no streams. Give fewer hectares."
            )
        if count > _MOST_STREAM_CELLS:
            raise InputError(
                f"stream_ha is {stream_ha:g}, which makes streams of {count:,} cells, and the "
                f"limit is {_MOST_STREAM_CELLS:,}. Give more hectares."
            )
        _ = self.streams.outlets

    def run(self, run: Run) -> None:
        routed = run.plan[Routed]
        reaches = _reach_table(find_reaches(routed.flow, self.streams.stream_ha), routed)
        outlets = outlet_table(self.streams, routed)
        run.folder.write_csv(OUTLETS, outlets)
        with run.folder.writing(STREAMS) as path:
            reaches.to_file(path, layer="streams", dataset_options={"VERSION": "1.2"})

        # With a map of part of the DEM, the largest rivers may carry none of its runoff.
        ranked = outlets.sort_values("runoff_m3", ascending=False, kind="stable")
        largest = ranked.head(_LARGEST_OUTLETS)
        run.record["streams"] = {
            "stream_ha": self.streams.stream_ha,
            "reaches": len(reaches),
            "flagged_reaches": int((reaches["flag"] != "").sum()),
            "outlets": len(outlets),
            "outlets_are_given": self.streams.outlets is not None,
            "largest_outlets": json.loads(largest.to_json(orient="records")),
        }
        if drawing := StreamMap.of(reaches, largest, routed.pollutants):
            run.plan.provide(drawing)

    def report(self, run: Run, page: Page) -> None:
        section = streams_section(run.record, run.plan.get(StreamMap), page.units)
        page.add(Slot.RESULTS, "terrain/streams.html", streams=section)
        page.scripts.append(page.fill("terrain/streams.js"))

    def summary(self, run: Run) -> Lines:
        return outlet_lines(run.record)


def _figures_at(cells: np.ndarray, routed: Routed) -> pd.DataFrame:
    return figure_table(routed.at(*np.divmod(cells, routed.flow.grid.width)), routed.pollutants)


def _reach_table(reaches: Reaches, routed: Routed) -> gpd.GeoDataFrame:
    downstream = pd.Series(reaches.downstream + 1, dtype="Int64")
    links = {
        "reach": np.arange(1, len(reaches.ends) + 1),
        "downstream": downstream.mask(reaches.downstream == NO_REACH),
    }
    table = pd.DataFrame(links).join(_figures_at(reaches.ends, routed))
    return gpd.GeoDataFrame(table, geometry=reaches.lines, crs=crs_of(routed.flow.grid).proj)


def outlet_table(streams: Streams, routed: Routed) -> pd.DataFrame:
    """The rows of outlets.csv: the user's outlets, or else all the places where flow ends."""
    grid, outlets = routed.flow.grid, streams.outlets or grid_outlets(routed.flow)
    to_degrees = transformer(crs_of(grid), LON_LAT).transform
    longitude, latitude = np.round(to_degrees(*cell_centres(outlets.cells, grid)), 6)
    places = {
        "outlet": outlets.names,
        "longitude": longitude,
        "latitude": latitude,
        "moved_m": np.nan if outlets.moved_m is None else outlets.moved_m.round(1),
    }
    return pd.DataFrame(places).join(_figures_at(outlets.cells, routed))
