"""Check every input and fix the grid, so that mistakes surface before the heavy work."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.bayes.learn import check_class_count
from stormgrid.catalog.criteria import parse_periods
from stormgrid.cube.area import Region, covering_grid, window_of
from stormgrid.cube.composite import Composite
from stormgrid.errors import InputError, warn
from stormgrid.io.grid import (
    Window,
    chunk_windows,
    crs_of,
    grown,
    lon_lat_bounds,
    pixel_size_m,
    subgrid,
)
from stormgrid.io.layout import NOTE, joined_notes
from stormgrid.landuse.ancillary import Ancillary, open_ancillary
from stormgrid.landuse.census import Census, census_around, take_census
from stormgrid.landuse.classify import check_fit
from stormgrid.landuse.collecting import wanted_features
from stormgrid.landuse.features import Features
from stormgrid.landuse.inputs import CubeContents
from stormgrid.landuse.labels import Labels, open_labels
from stormgrid.landuse.legend import Label
from stormgrid.landuse.model import Model, load_model
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.join import Join, missing_codes
from stormgrid.loads.zones import (
    Watersheds,
    Zones,
    planning_cells,
    read_watersheds,
    watershed_zones,
)
from stormgrid.pipeline.finding import find_land_cover, find_scenes, search_area
from stormgrid.pipeline.loads_plan import LoadsPlan, plan_loads
from stormgrid.pipeline.names import MOSAIC
from stormgrid.pipeline.results import open_land_use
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
    class_names: dict[Label, str] = field(default_factory=dict)  # of a finished map
    map_attributes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def windows(self) -> list[Window]:
        chunk = self.settings.output.chunk
        return list(chunk_windows(self.grid, chunk, chunk))

    @property
    def note(self) -> str | None:
        of_model = (
            self.land_use.note
            if isinstance(self.land_use, Model)
            else self.map_attributes.get(NOTE)
        )
        return joined_notes([self.composite.note if self.composite else None, of_model])

    def features(self, composite: Composite, grid: GeoBox) -> Features:
        """What is at hand for a model to read."""
        return Features((), cube_contents(composite), grid, self.layers)


@dataclass(frozen=True, kw_only=True)
class Plan(LandUsePlan):
    loads: LoadsPlan
    zones: Zones

    @property
    def join(self) -> Join:
        return self.loads.model.join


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
    grid, source = mapping.grid, mapping.land_use
    loads = plan_loads(settings, table, source.legend, mapping.class_names, grid)
    if given.map and (loads.model.is_weighted or "probability" in settings.output.layers):
        raise InputError(
            "A finished `map` has no probabilities. Remove `weighting` and that layer, "
            "or classify scenes."
        )
    direct = loads.direct_levels(settings.loads.direct)
    if (
        direct
        and not given.labels
        and not (isinstance(source, Model) and direct.keys() <= source.direct.keys())
    ):
        raise InputError(
            "`direct` trains on load levels, so it needs `labels`, "
            "or a model that was trained with it."
        )
    zones = (
        watershed_zones(watersheds, grid) if watersheds else planning_cells(grid, area.cell_size_m)
    )
    return Plan(**vars(mapping), loads=loads, zones=zones)


def _from_map(settings: Settings, regions: list[Region], gaps: tuple[float, ...]) -> LandUsePlan:
    area, given, chunk = settings.area, settings.land_use.map, settings.output.chunk
    if settings.scenes:
        warn("[scenes] is not used, because [land_use] gives a finished `map`.")
    items: list[pystac.Item] = []
    names: dict[Label, str] = {}
    attributes: dict[str, Any] = {}
    if isinstance(given, Collection):
        finished, items = find_land_cover(given, search_area(regions), gaps)
    else:
        output = Path(settings.output.path).resolve()
        if Path(str(given)).resolve() in (output, output / MOSAIC):
            raise InputError(
                f"The map {given} would be replaced by this run. Choose another output folder."
            )
        finished, names, attributes = open_land_use(str(given), gaps)
    full = covering_grid([finished.raster.grid], area.crs, area.resolution)
    grid = _workable(subgrid(full, _window(settings, full, regions, "the land-use map")), chunk)
    census = take_census(finished, grid, (chunk, chunk)).checked("the area")
    if finished.stored:  # every class stays, because its map error speaks of them all
        census.counts.update({label: 0 for label in finished.stored.labels if label not in gaps})
    return LandUsePlan(grid, None, census, items, {}, settings, Skips(False), names, attributes)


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
    window = _window(settings, full, regions, "the scenes")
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


def _window(settings: Settings, full: GeoBox, regions: list[Region], covered_by: str) -> Window:
    """Ground just beyond a watershed takes up its runoff too, so it is mapped as well."""
    radius_m = settings.loads and settings.area.watersheds and settings.loads.retention_radius_m
    margin = int(np.clip(np.ceil(float(radius_m or 0) / pixel_size_m(full)), 0, 200))
    return grown(window_of(full, regions, covered_by), margin, full)


def _open_layer(name: str, layer: Layer, grid: GeoBox) -> Ancillary:
    return open_ancillary(name, layer.path, grid, layer.column, layer.layer, layer.categorical)


def _workable(grid: GeoBox, chunk: int) -> GeoBox:
    if (count := -(-grid.width // chunk) * -(-grid.height // chunk)) > MOST_CHUNKS:
        raise InputError(
            f"{grid.width:,} x {grid.height:,} pixels with chunk = {chunk} make {count:,} "
            f"chunks, and the limit is {MOST_CHUNKS:,}. Raise `chunk`, or coarsen `resolution`."
        )
    return grid
