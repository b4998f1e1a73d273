"""The ground that the user wants mapped, and the part of a grid that it takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.coordinates import (
    LON_LAT,
    Bounds,
    crs_of,
    describe_bounds,
    describe_extent,
    lon_lat_bounds,
)
from stormgrid.grid.packed_outlines import Outlines
from stormgrid.grid.shapes import boxes_meeting, boxes_within, shapes_to_pixels
from stormgrid.grid.windows import Window, cover, shape_of, subgrid, whole

MOST_PIXELS = 100_000_000_000  # ten times the conterminous United States at 30 m


@dataclass(frozen=True)
class Region:
    """Shapes that the user wants mapped."""

    subject: str  # "The bbox [...]", to begin a message with
    shapes: np.ndarray
    crs: CRS
    is_box: bool = False  # so that its west and east edges are known, however far apart
    outlines: Outlines | None = None  # a large layer, of which `shapes` has only the outermost

    @classmethod
    def of_outlines(cls, subject: str, outlines: Outlines) -> "Region":
        if not outlines.is_large:
            return cls(subject, outlines.shapes(), outlines.crs)
        outermost = outlines.shapes(_outermost(outlines.bounds))
        return cls(subject, outermost, outlines.crs, outlines=outlines)

    @classmethod
    def of_bbox(cls, bbox: Bounds) -> "Region":
        return cls(f"The bbox {list(bbox)}", np.array([shapely.box(*bbox)]), LON_LAT, is_box=True)

    @classmethod
    def of_grid(cls, subject: str, grid: GeoBox) -> "Region":
        return cls(subject, np.array([grid.extent.geom]), crs_of(grid), crs_of(grid).geographic)

    def joined(self, other: "Region") -> "Region":
        theirs = gpd.GeoSeries(other.shapes, crs=other.crs.proj).to_crs(self.crs.proj).to_numpy()
        return replace(self, shapes=np.append(self.shapes, theirs))

    def in_pixels(self, grid: GeoBox) -> np.ndarray:
        """The shapes on a grid. A large layer gives only those that may set its extent there."""
        shapes = self.shapes
        if self.outlines is not None:
            shapes = np.append(shapes, self.outlines.shapes(_at_the_edge(self.outlines, grid)))
        return shapes_to_pixels(shapes, self.crs, grid)

    @property
    def bbox(self) -> Bounds:
        bounds = tuple(shapely.total_bounds(self.shapes))
        west, south, east, north = lon_lat_bounds(bounds, self.crs)
        if west > east or (east - west > 350 and not self.is_box):
            raise InputError(
                f"{self.subject} crosses the antimeridian (180 degrees). Run each side by itself."
            )
        return west, south, east, north


def _outermost(boxes: np.ndarray) -> np.ndarray:
    """The position of the box that reaches farthest on each side."""
    return np.append(np.nanargmin(boxes[:, :2], axis=0), np.nanargmax(boxes[:, 2:], axis=0))


def _at_the_edge(outlines: Outlines, grid: GeoBox) -> np.ndarray:
    """The outlines that may reach the grid, less those that surely lie among the others."""
    boxes, extent = outlines.boxes_on(grid), (0, 0, grid.width, grid.height)
    is_doubtful = boxes_meeting(boxes, extent)
    if len(inside := np.flatnonzero(boxes_within(boxes, extent))):
        chosen = inside[_outermost(boxes[inside])]
        reached = shapes_to_pixels(outlines.shapes(chosen), outlines.crs, grid)
        is_doubtful &= ~boxes_within(boxes, tuple(shapely.total_bounds(reached)))
        is_doubtful[chosen] = True
    return np.flatnonzero(is_doubtful)


def window_of(grid: GeoBox, regions: Sequence[Region], covered_by: str) -> Window:
    """The part of the grid that all the regions reach."""
    window = whole(grid)
    for region in regions:
        shapes = region.in_pixels(grid)
        near = shapes[shapely.intersects(shapes, shapely.box(0, 0, grid.width, grid.height))]
        narrowed = cover(tuple(shapely.total_bounds(near)), within=window) if len(near) else None
        if narrowed is None:
            place = describe_bounds(tuple(shapely.total_bounds(region.shapes)), region.crs)
            raise InputError(
                f"{region.subject} ({place}) does not overlap {covered_by} "
                f"({describe_extent(subgrid(grid, window))}). Check the place and the CRS."
            )
        window = narrowed
    height, width = shape_of(window)
    if height * width > MOST_PIXELS:
        raise InputError(
            f"The grid would be {width:,} x {height:,} pixels, and the limit is {MOST_PIXELS:,}. "
            "Choose a smaller area or a coarser `resolution`."
        )
    return window
