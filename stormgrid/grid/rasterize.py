"""Shapes as pixels. A polygon holds the pixels whose centres it holds."""

import threading
from dataclasses import dataclass, field

import numpy as np
import shapely
from affine import Affine
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox
from rasterio import features

from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.windows import Window, box_of, shape_of

_RASTERIZING = threading.Lock()  # rasterio swaps the process's warning filters while it works


@dataclass(frozen=True)
class Shapes:
    shapes: np.ndarray
    crs: CRS
    keeps_slivers: bool = True  # a polygon too small to hold a centre takes the pixel that it is in
    _placed: dict[GeoBox, shapely.STRtree] = field(default_factory=dict, compare=False)

    def on(self, grid: GeoBox) -> shapely.STRtree:
        """The shapes in a grid's pixel coordinates."""
        if grid not in self._placed:
            placed = shapes_to_pixels(self.shapes, self.crs, grid)
            placed = _visible(placed) if self.keeps_slivers else placed
            self._placed[grid] = shapely.STRtree(placed)
        return self._placed[grid]

    def rasterize(
        self, grid: GeoBox, window: Window, heights: np.ndarray | None = None
    ) -> np.ndarray:
        """The number of the shape on top at each pixel, or -1. Later or higher ones are on top."""
        tree = self.on(grid)
        near = np.sort(tree.query(box_of(window)))
        if not len(near):
            return np.full(shape_of(window), -1, np.int32)
        near = near if heights is None else near[np.argsort(heights[near], kind="stable")]
        # y is flipped because GDAL takes an identity transform for a missing one.
        flipped = shapely.transform(tree.geometries[near], lambda points: points * [1, -1])
        corner = Affine(1, 0, window[1].start, 0, -1, -window[0].start)
        pairs = zip(flipped, near.tolist(), strict=True)
        with _RASTERIZING:
            return features.rasterize(
                pairs, shape_of(window), fill=-1, transform=corner, dtype="int32"
            )


def _visible(shapes: np.ndarray) -> np.ndarray:
    """Points at their pixel's centre, and polygons too small to hold a centre as such points."""
    shapes = shapes.copy()
    is_point = shapely.get_dimensions(shapes) == 0
    is_polygon = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    for at in np.flatnonzero(is_polygon & (shapely.area(shapes) < 4)):
        left, top, right, bottom = shapes[at].bounds
        centres = np.meshgrid(np.arange(left // 1, right) + 0.5, np.arange(top // 1, bottom) + 0.5)
        if not shapely.contains_xy(shapes[at], *centres).any():
            shapes[at], is_point[at] = shapes[at].point_on_surface(), True
    shapes[is_point] = shapely.transform(shapes[is_point], lambda points: np.floor(points) + 0.5)
    return shapes
