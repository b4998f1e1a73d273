"""The part of a grid that is worth working on.

It is made of fixed tiles, and not of chunks, so that the chunk size changes no pixel.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from rasterio.features import rasterize
from scipy.ndimage import maximum_filter

from stormgrid.grid.windows import Window, shape_of

TILE = 64
SKETCH_STEP = 6  # pixels
_TO_PIXELS = Affine.scale(TILE)
_SMALL_TILES = 8  # a shape under this many across counts by its bounds


@dataclass(frozen=True, eq=False)
class TileMask:
    tiles: np.ndarray

    @classmethod
    def of(cls, grid: GeoBox, shapes: np.ndarray | None = None) -> "TileMask":
        """The tiles that shapes in pixel coordinates reach; without shapes, all."""
        shape = -(-grid.height // TILE), -(-grid.width // TILE)
        if shapes is None:
            return cls(np.ones(shape, bool))
        shapes = shapes[shapely.is_geometry(shapes) & ~shapely.is_empty(shapes)]
        tiles, boxes = np.zeros(shape, bool), shapely.bounds(shapes) / TILE
        is_small = (boxes[:, 2:] - boxes[:, :2]).max(axis=1, initial=0) < _SMALL_TILES
        spans = np.hstack([np.floor(boxes[:, :2]), np.ceil(boxes[:, 2:])])[is_small]
        for left, top, right, bottom in spans.clip(0, max(shape)).astype(int).tolist():
            tiles[top:bottom, left:right] = True
        if not is_small.all():
            # GDAL can miss a tile that a shape barely enters, so each shape is grown a little.
            wider = shapely.buffer(shapely.simplify(shapes[~is_small], 1), 2, quad_segs=1)
            touched = rasterize(wider, shape, transform=_TO_PIXELS, all_touched=True, dtype="uint8")
            tiles |= touched > 0
        return cls(tiles)

    @classmethod
    def of_sketches(cls, grid: GeoBox, sketches: np.ndarray) -> "TileMask":
        """Tiles that shapes surely reach, given only their vertices at every `SKETCH_STEP`.

        A sketch strays by a few steps at most, so a tile counts if the sketch holds its centre, or
        has a vertex well inside it.
        """
        tiles = np.zeros((-(-grid.height // TILE), -(-grid.width // TILE)), np.uint8)
        if len(wide := sketches[shapely.area(sketches) > TILE**2]):
            rasterize(wide, out=tiles, transform=_TO_PIXELS)
        at, within = np.divmod(shapely.get_coordinates(sketches), TILE)
        is_sure = (np.abs(within - TILE / 2) < TILE / 2 - 2 * SKETCH_STEP) & (at >= 0)
        column, row = at[(is_sure & (at < tiles.shape[::-1])).all(axis=1)].astype(int).T
        tiles[row, column] = 1
        return cls(tiles > 0)

    def holds(self, boxes: np.ndarray) -> np.ndarray:
        """Whether the mask has every tile that `of` could give for a shape within each box."""
        n_lacking = np.pad((~self.tiles).cumsum(axis=0).cumsum(axis=1), (1, 0))
        spans = np.floor((boxes + np.array([-4, -4, 4, 4])) / TILE) + np.array([0, 0, 1, 1])
        left, top, right, bottom = spans.clip(0, self.tiles.shape[::-1] * 2).astype(int).T
        inside = n_lacking[bottom, right] - n_lacking[top, right] - n_lacking[bottom, left]
        return np.asarray(inside + n_lacking[top, left] == 0)

    def __or__(self, other: "TileMask") -> "TileMask":
        return TileMask(self.tiles | other.tiles)

    def padded(self, pixels: int) -> "TileMask":
        """The mask, with every tile added that lies within so many pixels of it."""
        return TileMask(maximum_filter(self.tiles, 2 * -(-pixels // TILE) + 1))

    def under(self, window: Window) -> np.ndarray:
        """The window's tiles. Those beyond the grid count as the nearest on it."""
        rows, columns = (
            np.arange(span.start // TILE, -(-span.stop // TILE)).clip(0, n_tiles - 1)
            for span, n_tiles in zip(window, self.tiles.shape, strict=True)
        )
        return self.tiles[rows[:, None], columns]

    def mask(self, window: Window) -> np.ndarray:
        """Whether each pixel of the window lies in one of the tiles."""
        top, left = (span.start % TILE for span in window)
        height, width = shape_of(window)
        pixels = self.under(window).repeat(TILE, 0).repeat(TILE, 1)
        return pixels[top : top + height, left : left + width]

    def blank(self, window: Window, values: np.ndarray, nodata: float) -> np.ndarray:
        """The values, with `nodata` outside the tiles."""
        if self.under(window).all():
            return values
        return np.where(self.mask(window), values, values.dtype.type(nodata))
