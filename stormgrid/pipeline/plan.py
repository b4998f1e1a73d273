"""Check every input and fix the grid, so that mistakes surface before the heavy work."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import shapely
from odc.geo.geobox import GeoBox

from stormgrid.bayes.learn import check_class_count
from stormgrid.catalog.criteria import Bounds
from stormgrid.catalog.scenes import Scene, to_scene
from stormgrid.catalog.search import search
from stormgrid.cube.area import Region, covering_grid, window_of
from stormgrid.cube.composite import Composite
from stormgrid.errors import InputError, warn
from stormgrid.io.grid import Window, chunk_windows, crs_of, lon_lat_bounds, subgrid
from stormgrid.io.layout import joined_notes
from stormgrid.io.rasters import open_raster
from stormgrid.landuse.census import Census, census_around, take_census
from stormgrid.landuse.classify import check_fit
from stormgrid.landuse.inputs import CubeContents
from stormgrid.landuse.labels import RasterLabels, open_labels
from stormgrid.landuse.model import Model, load_model
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.join import Join, join_classes, missing_codes
from stormgrid.loads.rainfall import Rainfall, open_rainfall
from stormgrid.loads.zones import Zones, planning_cells, read_watersheds, watershed_zones
from stormgrid.pipeline.settings import Settings

MOST_CHUNKS = 200_000


@dataclass(frozen=True)
class Plan:
    settings: Settings
    grid: GeoBox
    composite: Composite | None  # None for a finished map
    land_use: Census | Model  # a census is of the labels, or of the finished map
    join: Join
    rainfall: Rainfall
    zones: Zones

    @cached_property
    def windows(self) -> list[Window]:
        chunk = self.settings.output.chunk
        return list(chunk_windows(self.grid, chunk, chunk))

    @property
    def note(self) -> str | None:
        of_model = self.land_use.note if isinstance(self.land_use, Model) else None
        return joined_notes([self.composite.note if self.composite else None, of_model])

    def describe(self) -> dict[str, Any]:
        grid, table = self.grid, self.join.table
        scenes = self.composite.scenes if self.composite else ()
        return {
            "pixels": grid.width * grid.height,
            "chunks": len(self.windows),
            "grid": {
                "crs": crs_of(grid).proj.to_string(),
                "shape": list(grid.shape),
                "transform": list(grid.affine)[:6],
            },
            "scenes": [_describe_scene(scene) for scene in scenes],
            "bands": list(self.composite.encodings) if self.composite else [],
            "coefficients": {"table": table.name, "sources": list(table.sources)},
            "pollutants": list(table.pollutants),
            "join": self.join.records(),
        }


def _describe_scene(scene: Scene) -> dict[str, Any]:
    return {"id": scene.id, "datetime": scene.time.isoformat(), "cloud_cover": scene.cloud_cover}


def cube_contents(composite: Composite) -> CubeContents:
    return CubeContents(composite.encodings, 1, composite.note)


def make_plan(settings: Settings) -> Plan:
    area, given, chunk = settings.area, settings.land_use, settings.output.chunk
    table = load_coefficients(settings.loads.coefficients)
    gaps = (*missing_codes(table, given.classes), *([] if given.nodata is None else [given.nodata]))
    watersheds = None
    regions = [Region.of_bbox(area.bbox)] if area.bbox else []
    if area.watersheds:
        watersheds = read_watersheds(area.watersheds, area.name_column, area.layer)
        regions.append(watersheds.region)

    land_use: Census | Model
    composite = None
    if given.map:
        if settings.scenes:
            warn("[scenes] is not used, because [land_use] gives a finished `map`.")
        raster = open_raster(given.map, "land-use map")
        full = covering_grid([raster.grid], area.crs, area.resolution)
        grid = _workable(subgrid(full, window_of(full, regions, "the land-use map")), chunk)
        rainfall = open_rainfall(settings.loads.rainfall_mm, grid)
        finished = RasterLabels(raster, f"The land-use map {raster.name}", gaps)
        land_use = take_census(finished, grid, (chunk, chunk)).checked("the area")
    else:
        scenes = _find_scenes(settings, regions)
        full = covering_grid([scene.grid for scene in scenes], area.crs, area.resolution)
        window = window_of(full, regions, "the scenes")
        grid = _workable(subgrid(full, window), chunk)
        rainfall = open_rainfall(settings.loads.rainfall_mm, grid)
        composite = Composite.of(scenes, grid)
        if given.model:
            land_use = load_model(given.model)
            check_fit(land_use, cube_contents(composite))
        else:
            labels = open_labels(given.labels, given.column, given.layer, gaps)
            land_use = census_around(labels, full, window, chunk, given.samples).checked(
                "the scenes"
            )
            check_class_count(len(land_use.counts))

    join = join_classes(land_use.legend, table, given.classes)
    join.warn_of_blanks()
    if table.caveat:
        warn(table.caveat)
    rainfall.check_values(grid)
    zones = (
        watershed_zones(watersheds, grid) if watersheds else planning_cells(grid, area.cell_size_m)
    )
    return Plan(settings, grid, composite, land_use, join, rainfall, zones)


def _find_scenes(settings: Settings, regions: list[Region]) -> list[Scene]:
    wanted = settings.scenes
    assert wanted is not None  # the settings allow this only with a finished map
    bbox = _lon_lat_bounds(regions[0]) if regions else None
    items = search(wanted.catalog, bbox, wanted.dates or None, wanted.max_cloud)
    return [to_scene(item) for item in items]


def _lon_lat_bounds(region: Region) -> Bounds:
    return lon_lat_bounds(tuple(shapely.total_bounds(region.shapes)), region.crs)


def _workable(grid: GeoBox, chunk: int) -> GeoBox:
    if (count := -(-grid.width // chunk) * -(-grid.height // chunk)) > MOST_CHUNKS:
        raise InputError(
            f"{grid.width:,} x {grid.height:,} pixels with chunk = {chunk} make {count:,} "
            f"chunks, and the limit is {MOST_CHUNKS:,}. Raise `chunk`, or coarsen `resolution`."
        )
    return grid
