"""Map coordinates, pixel coordinates and degrees."""

from functools import lru_cache

import numpy as np
import pyproj
from affine import Affine
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

LON_LAT = CRS("EPSG:4326")
_METRES_PER_DEGREE = 111_320.0


def crs_of(grid: GeoBox) -> CRS:
    assert grid.crs is not None  # the readers refuse anything without one
    return grid.crs


def metres_per_unit(crs: CRS) -> float:
    """Nominal: true scale varies over a map."""
    return _METRES_PER_DEGREE if crs.geographic else crs.proj.axis_info[0].unit_conversion_factor


def pixel_size_m(grid: GeoBox) -> float:
    return float(np.sqrt(abs(grid.affine.determinant))) * metres_per_unit(crs_of(grid))


def pixel_sides_m(grid: GeoBox) -> tuple[float, float]:
    """Height and width, in the CRS's nominal metres. Degrees count as at the grid's centre."""
    crs, affine = crs_of(grid), grid.affine
    shrink = np.cos(np.radians(centre_lon_lat(grid)[1])) if crs.geographic else 1
    return abs(affine.e) * metres_per_unit(crs), float(
        abs(affine.a) * metres_per_unit(crs) * shrink
    )


@lru_cache(maxsize=64)
def transformer(source: CRS, target: CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source.proj, target.proj, always_xy=True)


def apply(affine: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):  # points that a projection cannot reach are infinite
        return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def to_pixels(
    x: np.ndarray, y: np.ndarray, crs: CRS, grid: GeoBox
) -> tuple[np.ndarray, np.ndarray]:
    """Map coordinates in any CRS as the grid's fractional columns and rows."""
    if crs != grid.crs:
        x, y = transformer(crs, crs_of(grid)).transform(x, y)
    if crs_of(grid).geographic:
        west, _, east, _ = grid.boundingbox
        if max(-west, east, np.abs(x).max(initial=0)) > 180.001:  # some count from 0 to 360 degrees
            with np.errstate(invalid="ignore"):
                x = x - 360 * np.round((x - (west + east) / 2) / 360)
    return apply(~grid.affine, x, y)


def lon_lat_bounds(bounds: tuple[float, ...], crs: CRS) -> tuple[float, float, float, float]:
    left, bottom, right, top = bounds
    return transformer(crs, LON_LAT).transform_bounds(left, bottom, right, top)


def centre_lon_lat(grid: GeoBox) -> tuple[float, float]:
    x, y = grid.affine @ (grid.width / 2, grid.height / 2)
    return transformer(crs_of(grid), LON_LAT).transform(x, y)


def describe_extent(grid: GeoBox) -> str:
    return describe_bounds(tuple(grid.boundingbox), crs_of(grid))


def describe_bounds(bounds: tuple[float, ...], crs: CRS) -> str:
    """Where something is, in degrees, for a message."""
    west, south, east, north = lon_lat_bounds(bounds, crs)
    return f"longitude {west:.3f} to {east:.3f}, latitude {south:.3f} to {north:.3f}"


Bounds = tuple[float, float, float, float]
