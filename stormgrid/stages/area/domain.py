"""[area]: where to work, and the zones to total by."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox
from pydantic import (
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WrapSerializer,
    WrapValidator,
)

from stormgrid.catalog.criteria import parse_bbox
from stormgrid.catalog.usgs import Place
from stormgrid.config.section import Section
from stormgrid.config.types import Integer, Number, PathOrUrl, describe_frame
from stormgrid.errors import InputError
from stormgrid.grid.coordinates import Bounds
from stormgrid.grid.covering import covering_grid
from stormgrid.grid.packed_outlines import Outlines
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.target import Region, window_of
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import (
    DEFAULT_CHUNK,
    Window,
    chunk_windows,
    pad_window,
    relative_to,
    shape_of,
    subgrid,
)
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.plan import Plan
from stormgrid.zonal.drainage import Drainage
from stormgrid.zonal.zones import Watersheds, Zones, read_zones, zones_on

OUTLINES = "watersheds.gpkg"
MOST_CHUNKS = 200_000
_ROW_BYTES = 300  # a zone's name, bounds, box, digest and place in the packed file
_SHAPE_BYTES = 600  # a shape in memory, besides its vertices
_READING_BYTES = 150_000_000  # a few batches of a large layer, and GDAL's buffers


def _place_or_file(given: Any, as_path: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(given, Mapping):
        return Place.of(given)
    return given if isinstance(given, pd.DataFrame | Place) else as_path(given)


def _describe(given: Any, as_text: Any) -> Any:
    return given.as_table() if isinstance(given, Place) else describe_frame(given, as_text)


PlaceOrFile = Annotated[PathOrUrl, WrapValidator(_place_or_file), WrapSerializer(_describe)]


class AreaConfig(Section):
    in_table = "area"
    about_table = (
        "Where to work, and what to total by. Without it, all the imagery or the map is totalled "
        "in square planning cells."
    )
    is_always_there = True

    watersheds: PlaceOrFile | None = None
    """A file of polygons in any CRS. They may overlap, have holes or leave the map. To fetch them
    from USGS, write `{ huc = "030202011102" }` or `{ gauge = "02087324" }`."""
    layer: str | None = None
    """The layer to read, where the file has several."""
    name_column: str | None = None
    """The column of names. Without it a likely column is used, or else the row numbers."""
    downstream_column: str | None = None
    """The column that names the watershed into which each drains. It adds totals of all that lies
    upstream."""
    bbox: Annotated[tuple[float, float, float, float], BeforeValidator(parse_bbox)] | None = None
    """A box to work in, as `[west, south, east, north]` in degrees."""
    crs: str | int | None = None
    """The coordinate system of the results, if it is not to be that of the scenes or the map."""
    resolution: Number | None = Field(default=None, gt=0)
    """The size of a pixel in the units of the CRS, if it is not to be that of the scenes or the
    map."""
    cell_size_m: Number | None = Field(default=None, gt=0)
    """The side of a planning cell. By default it is about 1,000 m, adapted to give 16 to 2,500
    cells."""


class ChunkConfig(Section):
    in_table = "output"

    chunk: Integer = Field(DEFAULT_CHUNK, ge=1, le=8192)
    """The pixels along a chunk's side. It changes speed and memory, and never the map. A history's
    default is 512."""


@dataclass(frozen=True)
class Domain:
    """The grid that every layer of a run shares, and what lies on it."""

    grid: GeoBox
    source_grid: GeoBox  # the same pixels, over all that the scenes or the map cover
    window: Window  # of the grid, in the source grid
    margin: int  # pixels beyond the watersheds that halos may read
    chunk: int
    zones: Zones
    tiles: TileMask  # those that the zones reach, which alone are mapped

    @property
    def limits(self) -> Window:
        return self.limits_with(self.margin)

    def limits_with(self, margin: int) -> Window:
        """The grid's window plus a margin, as far as the sources reach. It starts at 0 or less."""
        return relative_to(pad_window(self.window, margin, self.source_grid), self.window)

    @cached_property
    def windows(self) -> list[Window]:
        return list(chunk_windows(self.grid, self.chunk, self.chunk))

    @cached_property
    def mapped_windows(self) -> list[Window]:
        return [window for window in self.windows if self.tiles.under(window).any()]

    @cached_property
    def zones_per_chunk(self) -> np.ndarray:
        """Two rows over the mapped chunks: how many zones' boxes reach each, and their bytes."""
        near = map(self.zones.near, self.mapped_windows)
        rows = [(len(own), self.zones.outlines.sizes[own].sum()) for own in near]
        return np.array(rows, np.int64).reshape(-1, 2).T

    @property
    def most_zones_in_a_chunk(self) -> int:
        return int(self.zones_per_chunk[0].max(initial=0))

    def most_entries(self, n_classes: int) -> int:
        """A bound on the sums that all chunks return: one for each zone and class that meet."""
        sides = np.nan_to_num(self.zones.boxes[:, 2:] - self.zones.boxes[:, :2]) + 2
        per_zone = np.minimum(sides.prod(axis=1), n_classes).mean()
        of_zones = round(self.zones_per_chunk[0].sum() * per_zone)
        return of_zones + n_classes * len(self.mapped_windows)

    @property
    def pixels_per_task(self) -> int:
        """The pixels of the largest chunk, with its halo."""
        sides = zip(shape_of(self.windows[0]), shape_of(self.limits), strict=True)
        return math.prod(min(side + 2 * self.margin, most) for side, most in sides)


@dataclass(frozen=True)
class AlsoMapped:
    """Ground that another stage needs, though it may lie outside the watersheds."""

    outlines: Outlines


@dataclass(frozen=True)
class AreaStage(Stage):
    """Reads the area. The stage that finds the scenes or the map then fixes the `Domain`."""

    sections = (AreaConfig, ChunkConfig)
    uses = (Watersheds, AlsoMapped)
    awaits = (Domain,)

    config: AreaConfig
    chunks: ChunkConfig
    watersheds: Watersheds | None = field(compare=False)  # they count as the domain's zones
    wanted: Region | None = field(compare=False)  # those, and all that is also mapped
    maps_more: bool = False  # than the watersheds

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config = plan.section(AreaConfig)
        is_provided = config.watersheds is None or isinstance(config.watersheds, Place)
        watersheds = plan.get(Watersheds) if is_provided else None
        if watersheds and config.watersheds is None:
            because = "the watersheds are delineated from the terrain"
            config.warn_unused(because, "layer", "name_column", "downstream_column", "cell_size_m")
        watersheds = watersheds or read_zones(
            config.watersheds,
            name_column=config.name_column,
            layer=config.layer,
            cell_size_m=config.cell_size_m,
            downstream_column=config.downstream_column,
        )
        wanted = watersheds.region if watersheds else None
        if (also := plan.get(AlsoMapped)) and wanted:
            wanted = wanted.joined(Region("", also.outlines.shapes(), also.outlines.crs))
        return cls(config, plan.section(ChunkConfig), watersheds, wanted, also is not None)

    @property
    def regions(self) -> list[Region]:
        of_bbox = [Region.of_bbox(self.config.bbox)] if self.config.bbox else []
        return [*of_bbox, self.wanted] if self.wanted else of_bbox

    @property
    def bbox(self) -> Bounds | None:
        """The box in degrees to search catalogs in."""
        return self.regions[0].bbox if self.regions else None

    def cost(self, plan: Plan) -> Cost:
        zones = plan[Domain].zones
        n_zones, packed_bytes = len(zones.names), int(zones.outlines.sizes.sum())
        if zones.held is None:
            return Cost(client_bytes=_ROW_BYTES * n_zones + _READING_BYTES)
        # Packed, in their own CRS, in pixels, and as pieces in the jobs.
        vertex_bytes = 2 * packed_bytes + 48 * int(shapely.get_num_coordinates(zones.held).sum())
        return Cost(client_bytes=(_ROW_BYTES + 2 * _SHAPE_BYTES) * n_zones + vertex_bytes)

    def state(self, plan: Plan) -> tuple[Self, Domain, Drainage | None]:
        return self, plan[Domain], plan[Domain].zones.drainage

    def fix_domain(
        self,
        plan: Plan,
        sources: Sequence[GeoBox],
        covered_by: str,
        chunk: int | None = None,
        earlier: GeoBox | None = None,
    ) -> Domain:
        """Lay a grid over the sources, and provide the area's part of it."""
        has_several_crs = len({source.crs for source in sources}) > 1
        area = self.bbox if has_several_crs else None
        source_grid = covering_grid(sources, self.config.crs, self.config.resolution, area, earlier)
        window = window_of(source_grid, self.regions, covered_by)
        grid, chunk = subgrid(source_grid, window), chunk or self.chunks.chunk
        if (count := -(-grid.width // chunk) * -(-grid.height // chunk)) > MOST_CHUNKS:
            raise InputError(
                f"{grid.width:,} x {grid.height:,} pixels with chunk = {chunk} make {count:,} "
                f"chunks, and the limit is {MOST_CHUNKS:,}. Raise `chunk`, or coarsen `resolution`."
            )
        zones = zones_on(grid, self.watersheds, self.config.cell_size_m)
        tiles = zones.tiles()
        if self.wanted and self.maps_more:
            tiles |= TileMask.of(grid, shapes_to_pixels(self.wanted.shapes, self.wanted.crs, grid))
        margin = plan.margin(grid)
        return plan.provide(Domain(grid, source_grid, window, margin, chunk, zones, tiles))
