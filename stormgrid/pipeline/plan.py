"""Check every input and fix the grid, so that mistakes surface before the heavy work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.bayes.learn import check_class_count
from stormgrid.catalog.criteria import parse_periods
from stormgrid.cube.area import Region, covering_grid, window_of
from stormgrid.cube.composite import Composite
from stormgrid.errors import InputError, warn
from stormgrid.io.grid import Window, chunk_windows, crs_of, lon_lat_bounds, pixel_size_m, subgrid
from stormgrid.io.layout import joined_notes
from stormgrid.io.rasters import open_raster
from stormgrid.landuse.ancillary import Ancillary, open_ancillary
from stormgrid.landuse.census import Census, census_around, take_census
from stormgrid.landuse.classify import check_fit
from stormgrid.landuse.features import Features
from stormgrid.landuse.inputs import CubeContents
from stormgrid.landuse.labels import Labels, RasterLabels, open_labels
from stormgrid.landuse.model import Model, load_model
from stormgrid.landuse.training import wanted_features
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.join import Join, join_classes, missing_codes
from stormgrid.loads.rainfall import Rainfall, open_rainfall
from stormgrid.loads.zones import (
    Watersheds,
    Zones,
    planning_cells,
    read_watersheds,
    watershed_zones,
)
from stormgrid.pipeline.finding import find_land_cover, find_scenes, search_area
from stormgrid.pipeline.settings import Collection, Layer, Settings
from stormgrid.pipeline.skips import Skips

MOST_CHUNKS = 200_000


@dataclass(frozen=True)
class LandUsePlan:
    """The part of a plan that leads to land use."""

    grid: GeoBox
    composite: Composite | None  # None for a finished map
    land_use: Census | Model  # a census is of the labels, or of the finished map
    items: list[pystac.Item]  # the scenes, and any land-cover tiles
    layers: dict[str, Ancillary]
    settings: Settings
    skips: Skips

    @cached_property
    def windows(self) -> list[Window]:
        chunk = self.settings.output.chunk
        return list(chunk_windows(self.grid, chunk, chunk))

    @property
    def note(self) -> str | None:
        of_model = self.land_use.note if isinstance(self.land_use, Model) else None
        return joined_notes([self.composite.note if self.composite else None, of_model])

    def features(self, composite: Composite, grid: GeoBox) -> Features:
        """What is at hand for a model to read."""
        return Features((), cube_contents(composite), grid, self.layers)


@dataclass(frozen=True)
class Plan(LandUsePlan):
    join: Join
    rainfall: Rainfall
    zones: Zones


def cube_contents(composite: Composite) -> CubeContents:
    about = composite.note, composite.quantity, tuple(composite.dates), pixel_size_m(composite.grid)
    return CubeContents(composite.encodings, len(composite.steps), *about)


def plan_land_use(settings: Settings) -> tuple[LandUsePlan, Watersheds | None]:
    area, given = settings.area, settings.land_use
    gaps: tuple[float, ...] = () if given.nodata is None else (given.nodata,)
    if settings.loads:
        gaps += missing_codes(load_coefficients(settings.loads.coefficients), given.classes)
    watersheds = None
    regions = [Region.of_bbox(area.bbox)] if area.bbox else []
    if area.watersheds:
        watersheds = read_watersheds(area.watersheds, area.name_column, area.layer)
        regions.append(watersheds.region)
    return (_from_map if given.map else _from_scenes)(settings, regions, gaps), watersheds


def make_plan(settings: Settings) -> Plan:
    area, given = settings.area, settings.land_use
    if settings.loads is None:
        raise InputError("Add the section [loads], with `coefficients` and `rainfall_mm`.")
    table = load_coefficients(settings.loads.coefficients)
    mapping, watersheds = plan_land_use(settings)
    grid = mapping.grid
    rainfall = open_rainfall(settings.loads.rainfall_mm, grid)
    join = join_classes(mapping.land_use.legend, table, given.classes)
    join.warn_of_blanks()
    if table.caveat:
        warn(table.caveat)
    rainfall.check_values(grid)
    zones = (
        watershed_zones(watersheds, grid) if watersheds else planning_cells(grid, area.cell_size_m)
    )
    return Plan(**vars(mapping), join=join, rainfall=rainfall, zones=zones)


def _from_map(settings: Settings, regions: list[Region], gaps: tuple[float, ...]) -> LandUsePlan:
    area, given, chunk = settings.area, settings.land_use.map, settings.output.chunk
    if settings.scenes:
        warn("[scenes] is not used, because [land_use] gives a finished `map`.")
    if isinstance(given, Collection):
        finished, items = find_land_cover(given, search_area(regions), gaps)
    else:
        raster, items = open_raster(str(given), "land-use map"), []
        finished = RasterLabels(raster, f"The land-use map {raster.name}", gaps)
    full = covering_grid([finished.raster.grid], area.crs, area.resolution)
    grid = _workable(subgrid(full, window_of(full, regions, "the land-use map")), chunk)
    return LandUsePlan(
        grid,
        None,
        take_census(finished, grid, (chunk, chunk)).checked("the area"),
        items,
        {},
        settings,
        Skips(False),
    )


def _from_scenes(settings: Settings, regions: list[Region], gaps: tuple[float, ...]) -> LandUsePlan:
    area, wanted, given, chunk = (
        settings.area,
        settings.scenes,
        settings.land_use,
        settings.output.chunk,
    )
    assert wanted is not None  # the settings allow this only with a finished map
    skips = Skips(wanted.skip_unreadable)
    found = find_scenes(wanted, search_area(regions), skips)
    full = covering_grid([scene.grid for scene in found.scenes], area.crs, area.resolution)
    window = window_of(full, regions, "the scenes")
    grid = _workable(subgrid(full, window), chunk)
    composite = Composite.of(found.scenes, parse_periods(wanted.dates), grid, wanted.composite)
    composite.warn_if_heavy(next(chunk_windows(grid, chunk, chunk)))
    layers = {name: _open_layer(name, layer, grid) for name, layer in given.ancillary.items()}
    at_hand = Features((), cube_contents(composite), grid, layers)
    if given.model:
        model = load_model(given.model)
        check_fit(model, at_hand)
        model = model if given.context else model.per_pixel()
        return LandUsePlan(grid, composite, model, found.items, layers, settings, skips)

    wanted_features(at_hand, given.options)
    labels: Labels
    if isinstance(given.labels, Collection):
        bbox = lon_lat_bounds(tuple(grid.boundingbox), crs_of(grid))
        labels, tiles = find_land_cover(given.labels, bbox, gaps)
    else:
        labels, tiles = open_labels(given.labels, given.column, given.layer, gaps), []
    census = census_around(labels, full, window, chunk, given.samples).checked("the scenes")
    check_class_count(len(census.counts))
    given.options.class_shares(census.legend, np.ones(len(census.counts)))
    return LandUsePlan(grid, composite, census, found.items + tiles, layers, settings, skips)


def _open_layer(name: str, layer: Layer, grid: GeoBox) -> Ancillary:
    return open_ancillary(name, layer.path, grid, layer.column, layer.layer, layer.categorical)


def _workable(grid: GeoBox, chunk: int) -> GeoBox:
    if (count := -(-grid.width // chunk) * -(-grid.height // chunk)) > MOST_CHUNKS:
        raise InputError(
            f"{grid.width:,} x {grid.height:,} pixels with chunk = {chunk} make {count:,} "
            f"chunks, and the limit is {MOST_CHUNKS:,}. Raise `chunk`, or coarsen `resolution`."
        )
    return grid
