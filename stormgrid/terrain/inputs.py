"""Read heights, direction codes and streams onto the grid that is routed."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import rasterio.features
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing
from stormgrid.grid.coordinates import describe_extent, pixel_sides_m
from stormgrid.grid.resample import RasterLike
from stormgrid.grid.target import Region
from stormgrid.grid.windows import Window, chunk_windows, cover, subgrid, whole
from stormgrid.io.layers.fills import is_among, tally, usual_fills, warn_of_fills
from stormgrid.terrain.flow import NO_CELL
from stormgrid.terrain.kernels import D8_CODES

MARGIN_SHARE, LEAST_MARGIN_M = 0.1, 2_000.0
_METRES_IN = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01, "ft": 0.3048, "feet": 0.3048}
_METRES_IN |= {"foot": 0.3048, "us survey foot": 0.3048, "us-ft": 0.3048, "ftus": 0.3048}
_LOWEST, _HIGHEST = -12_000, 30_000  # the latter leaves room for feet that no tag declares
_HEIGHT_FILLS, _CODE_FILLS = (-999, 32_767), (NO_CELL, 255, -128, -1, -9)
_READ_SIDE = 2_048


@dataclass(frozen=True)
class Surface:
    """A DEM or a raster of directions."""

    raster: RasterLike
    subject: str  # "The DEM a.tif", to begin a message with
    nodata: float | None = None  # besides the file's own tag
    metres_per_unit: float = 1.0

    def parts(
        self, grid: GeoBox, fills: tuple[float, ...]
    ) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
        """Stored numbers and where they are data, by window."""
        fills, found = (*usual_fills(self.raster.encoding), *fills), Counter[float]()
        for window in chunk_windows(grid, _READ_SIDE, _READ_SIDE):
            stored, valid = self.raster.read(grid, window)
            if self.nodata is not None:
                valid = valid & ~is_among(stored, (self.nodata,))
            is_fill = valid & is_among(stored, fills)
            found += tally(stored[is_fill])
            yield window, stored, valid & ~is_fill
        warn_of_fills(self.subject, found)


def metres_in(units: str | None, is_typed: bool) -> float:
    """The metres in a unit of height. A header's unknown unit passes: slopes keep their order."""
    name = (units or "m").strip().lower()
    if (metres := _METRES_IN.get(name) or _METRES_IN.get(name.removesuffix("s"))) or not is_typed:
        return metres or 1.0
    raise InputError(f'The DEM has units = {units!r}. Give "m", "cm" or "ft".')


def read_heights_m(dem: Surface, grid: GeoBox) -> np.ndarray:
    heights_m = np.empty(grid.shape.yx, np.float32)
    for window, stored, valid in dem.parts(grid, _HEIGHT_FILLS):
        part = dem.raster.encoding.decode(stored, valid) * np.float32(dem.metres_per_unit)
        if (is_odd := (part < _LOWEST) | (part > _HIGHEST)).any():
            raise InputError(
                f"{dem.subject} holds {stored[is_odd][0]:g}, which is no height on Earth. Give its "
                '`nodata` or `units`, as in { path = "...", nodata = -88888, units = "cm" }.'
            )
        heights_m[window] = part
    return heights_m


def read_codes(directions: Surface, grid: GeoBox) -> np.ndarray:
    d8 = np.empty(grid.shape.yx, np.uint8)
    for window, stored, valid in directions.parts(grid, _CODE_FILLS):
        if (is_unknown := valid & ~np.isin(stored, D8_CODES)).any():
            unknown = (f"{code:g}" for code in np.unique(stored[is_unknown]))
            raise InputError(
                f"{directions.subject} holds {listing(unknown, most=6)}. ESRI's D8 codes are 1 "
                "(east), 2, 4, 8, 16, 32, 64 and 128, clockwise, and 0 for a sink. Convert codes "
                "from 1 to 8 as TauDEM and GRASS write, name its `nodata`, or give a `dem` instead."
            )
        d8[window] = np.where(valid, stored, np.uint8(NO_CELL))
    return d8


def stream_cells(streams: Region, grid: GeoBox) -> np.ndarray:
    shapes = _on_grid(streams, grid, "the DEM")
    return rasterio.features.rasterize(shapes, grid.shape.yx, dtype="uint8").view(bool)


def north_up(grid: GeoBox) -> GeoBox:
    """The same cells, in the order that direction codes assume."""
    if not grid.axis_aligned:
        raise InputError("The terrain's grid is rotated. Warp the DEM so that north is up.")
    box, affine = grid.boundingbox, grid.affine
    if affine.a > 0 > affine.e:
        return grid
    west, north = min(box.left, box.right), max(box.top, box.bottom)
    return GeoBox(grid.shape, Affine(abs(affine.a), 0, west, 0, -abs(affine.e), north), grid.crs)


def around(area: Region, grid: GeoBox, name: str) -> GeoBox:
    """The part of a grid under the area and a margin, which lets a divide lie a little outside."""
    left, top, right, bottom = shapely.total_bounds(_on_grid(area, grid, name))
    height_m, width_m = pixel_sides_m(grid)
    longest_m = max((bottom - top) * height_m, (right - left) * width_m)
    margin_m = max(LEAST_MARGIN_M, MARGIN_SHARE * longest_m)
    down, across = margin_m / height_m, margin_m / width_m
    window = cover((left - across, top - down, right + across, bottom + down), whole(grid))
    return subgrid(grid, window or whole(grid))


def _on_grid(region: Region, grid: GeoBox, name: str) -> np.ndarray:
    shapes = region.in_pixels(grid)
    shapes = shapes[shapely.intersects(shapes, shapely.box(0, 0, grid.width, grid.height))]
    if not len(shapes):
        raise InputError(
            f"{region.subject} does not overlap {name} ({describe_extent(grid)}). "
            "Check the place and the CRS of each."
        )
    return shapes
