"""[area] as a grid, and the zones on it."""

from dataclasses import dataclass

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.commands.schema import AreaConfig
from stormgrid.errors import InputError
from stormgrid.grid.coordinates import Bounds, pixel_size_m
from stormgrid.grid.target import Region, covering_grid, window_of
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Window, pad_window, subgrid
from stormgrid.zonal.zones import (
    Watersheds,
    Zones,
    planning_cells,
    read_watersheds,
    watershed_zones,
)

MOST_CHUNKS = 200_000


@dataclass(frozen=True)
class AreaOfInterest:
    given: AreaConfig
    regions: list[Region]
    watersheds: Watersheds | None

    @classmethod
    def of(cls, given: AreaConfig) -> "AreaOfInterest":
        regions = [Region.of_bbox(given.bbox)] if given.bbox else []
        if not given.watersheds:
            return cls(given, regions, None)
        watersheds = read_watersheds(given.watersheds, given.name_column, given.layer)
        return cls(given, [*regions, watersheds.region], watersheds)

    @property
    def bbox(self) -> Bounds | None:
        """Where to search."""
        return self.regions[0].bbox if self.regions else None

    def fix_grid(
        self, sources: list[GeoBox], covered_by: str, chunk: int, margin_m: float = 0
    ) -> tuple[GeoBox, Window, GeoBox]:
        """A grid over all the sources, the area's window of it, and that window as a grid."""
        full = covering_grid(sources, self.given.crs, self.given.resolution)
        margin = int(np.clip(np.ceil(margin_m / pixel_size_m(full)), 0, 200))
        window = pad_window(
            window_of(full, self.regions, covered_by), margin * bool(self.watersheds), full
        )
        grid = subgrid(full, window)
        if (count := -(-grid.width // chunk) * -(-grid.height // chunk)) > MOST_CHUNKS:
            raise InputError(
                f"{grid.width:,} x {grid.height:,} pixels with chunk = {chunk} make {count:,} "
                f"chunks, and the limit is {MOST_CHUNKS:,}. Raise `chunk`, or coarsen `resolution`."
            )
        return full, window, grid

    def zones_on(self, grid: GeoBox) -> tuple[Zones, TileMask]:
        if self.watersheds is None:
            return planning_cells(grid, self.given.cell_size_m), TileMask.of(grid)
        zones = watershed_zones(self.watersheds, grid)
        return zones, TileMask.of(grid, zones.in_pixels)
