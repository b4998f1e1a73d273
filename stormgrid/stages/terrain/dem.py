"""[terrain]: which way each cell drains."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pystac
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox
from pydantic import model_validator

from stormgrid.config.layers import CollectionConfig, LayerOrCollection
from stormgrid.config.section import Section
from stormgrid.config.types import LayerFile
from stormgrid.errors import InputError, warn
from stormgrid.grid.coordinates import describe_extent, pixel_size_m
from stormgrid.grid.target import Region, window_of
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.open import open_band, open_stack, read_shapes
from stormgrid.stages.area.collections import open_collection
from stormgrid.stages.base import Cost
from stormgrid.terrain import inputs
from stormgrid.terrain.directions import flow_from_codes, flow_from_heights
from stormgrid.terrain.flow import NO_CELL, Flow
from stormgrid.terrain.inputs import Surface

BYTES_PER_CELL = 48  # the peak of benchmarks/routing.py, with some room
_HELD_BYTES_PER_CELL = 16  # of that, the network, which stays for the rest of the run
WORKING_BYTES_PER_CELL = BYTES_PER_CELL - _HELD_BYTES_PER_CELL
_LIBRARY_BYTES = 250_000_000  # pyflwdir, and compiling its kernels
_MOST_CELLS = 2**31 - 2  # beyond this, pyflwdir's indices change type
_MUCH_LARGER = 4  # a DEM is cropped if it is this many times the area and its margin
_DEGREES_AROUND = 0.02  # about the least margin, for a search


class TerrainConfig(Section):
    in_table = "terrain"
    about_table = "The ground's heights, over which the loads are followed downstream."

    dem: LayerOrCollection | None = None
    """Heights, as a layer or a collection, in any CRS. Its `units` may be "m", "cm" or "ft". By
    default they are the header's, or else metres."""
    flow_direction: LayerFile | None = None
    """A raster of ESRI's D8 codes, which is used as it is. A `dem` beside it serves only to find
    the shore."""
    streams: LayerFile | None = None
    """Lines to burn into the DEM, such as channels and pipes."""

    @model_validator(mode="after")
    def _has_a_surface(self) -> Self:
        if self.dem is None and self.flow_direction is None:
            raise ValueError("Give a `dem`, or a `flow_direction` raster in ESRI's D8 codes.")
        return self


@dataclass(frozen=True)
class Terrain:
    """The DEM or the flow directions round an area. They are read when `flow` is first used."""

    config: TerrainConfig
    grid: GeoBox
    dem: Surface | None
    directions: Surface | None
    streams: Region | None
    found: list[pystac.Item] = field(compare=False)  # their files count, as the DEM's

    @classmethod
    def open(cls, config: TerrainConfig, area: Region | None) -> Self:
        dem, found = _open_dem(config.dem, area) if config.dem is not None else (None, [])
        directions = _open_directions(config.flow_direction)
        surface = directions or dem
        assert surface is not None
        grid = _routed_grid(surface, area)
        if directions and config.streams is not None:
            warn("`streams` is not used, because `flow_direction` is taken as it is.")
        streams = None if directions else _open_streams(config.streams)
        return cls(config, grid, dem, directions, streams, found)

    @cached_property
    def flow(self) -> Flow:
        heights_m = inputs.read_heights_m(self.dem, self.grid) if self.dem else None
        if self.directions:
            d8 = inputs.read_codes(self.directions, self.grid)
            self._check_shown(self.directions, (d8 != NO_CELL).any())
            return flow_from_codes(d8, self.grid, heights_m)
        assert self.dem is not None and heights_m is not None
        self._check_shown(self.dem, (np.abs(heights_m) > 0).any())
        is_stream = inputs.stream_cells(self.streams, self.grid) if self.streams else None
        return flow_from_heights(heights_m, self.grid, is_stream)

    def check_covers(self, source: GeoBox) -> None:
        """Find the directions, and refuse a DEM that has no land under the loads' grid."""
        window = window_of(self.grid, [Region.of_grid("The area", source)], "the DEM")
        if not self.flow.is_land[window].any():
            raise InputError(
                "The DEM holds only nodata or sea at the area. Give one that covers it."
            )

    def _check_shown(self, surface: Surface, has_land: np.bool_) -> None:
        if not has_land:
            raise InputError(
                f"{surface.subject} holds only nodata or sea at the area "
                f"({describe_extent(self.grid)}). Give one that covers it."
            )

    @property
    def cost(self) -> Cost:
        cells = self.grid.width * self.grid.height
        surfaces = filter(None, (self.dem, self.directions))
        cell_bytes = sum(np.dtype(each.raster.encoding.dtype).itemsize for each in surfaces)
        return Cost(
            tasks=1,
            bytes_to_read=cells * cell_bytes,
            client_bytes=_LIBRARY_BYTES + cells * _HELD_BYTES_PER_CELL,
            client_peak_bytes=cells * WORKING_BYTES_PER_CELL,
        )

    @property
    def figures(self) -> dict[str, Any]:
        return {
            "terrain_cells": self.grid.width * self.grid.height,
            "terrain_cell_m": round(pixel_size_m(self.grid), 2),
        }


def _open_dem(given: Any, area: Region | None) -> tuple[Surface, list[pystac.Item]]:
    if not isinstance(given, CollectionConfig):
        layer = Layer.of(given)
        stack = open_stack(layer, "DEM")
        metres = inputs.metres_in(layer.units or stack.units, is_typed=layer.units is not None)
        return Surface(
            stack.band(layer.band, "DEM"), f"The DEM {layer.name}", layer.nodata, metres
        ), []
    if area is None:
        raise InputError(
            "A `dem` from a catalog needs a place. Give [area] `bbox` or `watersheds`."
        )

    west, south, east, north = area.bbox
    margin = max(_DEGREES_AROUND, inputs.MARGIN_SHARE * max(east - west, north - south))
    bbox = (
        max(west - margin, -180),
        max(south - margin, -90),
        min(east + margin, 180),
        min(north + margin, 90),
    )
    stack, items = open_collection(given, bbox, "elevation")
    metres = inputs.metres_in(stack.units, is_typed=False)
    return Surface(stack.bands[0], f"The DEM {stack.name}", None, metres), list(items)


def _open_directions(given: Any) -> Surface | None:
    if given is None:
        return None
    layer = Layer.of(given)
    layer.warn_unused("holds codes", "units")
    raster = open_band(layer, "flow_direction")
    return Surface(raster, f"The flow_direction {layer.name}", layer.nodata)


def _open_streams(given: Any) -> Region | None:
    if given is None:
        return None
    layer = Layer.of(given)
    frame = read_shapes(layer, "streams")
    shapes = frame.geometry.to_numpy()
    if not (is_line := shapely.get_dimensions(shapes) > 0).any():
        raise InputError(f"The streams {layer.name} hold no lines. Give the streams' centrelines.")
    return Region(f"The streams layer {layer.name}", shapes[is_line], CRS(frame.crs))


def _routed_grid(surface: Surface, area: Region | None) -> GeoBox:
    from distributed.system import MEMORY_LIMIT  # it heeds a container's limit

    grid = inputs.north_up(surface.raster.grid)
    most = min(_MOST_CELLS, MEMORY_LIMIT // BYTES_PER_CELL)
    if area is not None:
        part = inputs.around(area, grid, "t" + surface.subject[1:])
        if grid.width * grid.height > min(most, _MUCH_LARGER * part.width * part.height):
            grid = part
    if (cells := grid.width * grid.height) > most:
        size_m = np.ceil(pixel_size_m(grid) * np.sqrt(cells / most))
        raise InputError(
            f"{surface.subject} has {grid.width:,} x {grid.height:,} cells at the area. They are "
            f"routed in one process, which would take {cells * BYTES_PER_CELL / 1e9:,.1f} GB, and "
            f"this machine can route {most:,}. Give a DEM with cells of {size_m:,.0f} m or more, "
            "or narrow [area] with `bbox` or `watersheds`."
        )
    return grid
