"""Map coordinates, pixel coordinates and degrees."""

from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from affine import Affine
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

Bounds = tuple[float, float, float, float]  # west, south, east, north

_METRES_PER_DEGREE = 111_320.0
_NEARLY_TRUE = 0.02  # covers UTM, state planes and the Albers grid of the United States


class _QuickCRS(CRS):
    """A CRS that keeps its hash, for which odc-geo writes out the whole definition each time."""

    __slots__ = ("_hash",)

    def __init__(self, definition: str | int) -> None:
        super().__init__(definition)
        self._hash = super().__hash__()

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_crs, (str(self),)


@lru_cache(maxsize=256)
def shared_crs(definition: str | int) -> CRS:
    """One object for all the grids that name a CRS in one way, so that they compare quickly."""
    return _QuickCRS(definition)


LON_LAT = shared_crs("EPSG:4326")


def crs_of(grid: GeoBox) -> CRS:
    assert grid.crs is not None  # the readers refuse anything without one
    return grid.crs


def metres_per_unit(crs: CRS) -> float:
    """The nominal length of a CRS's unit. True scale varies over a map."""
    return _METRES_PER_DEGREE if crs.geographic else crs.proj.axis_info[0].unit_conversion_factor


def nominal_pixel_size_m(grid: GeoBox) -> float:
    """The side of a square of the pixel's area on the map, which may be far from the ground's."""
    return float(np.sqrt(abs(grid.affine.determinant))) * metres_per_unit(crs_of(grid))


def pixel_size_m(grid: GeoBox) -> float:
    """The side of a square of the pixel's area on the ground, at the grid's centre."""
    height_m, width_m = pixel_sides_m(grid)
    return float(np.sqrt(height_m * width_m))


@lru_cache(maxsize=64)
def pixel_sides_m(grid: GeoBox) -> tuple[float, float]:
    """A pixel's height and width on the ground, at the grid's centre."""
    heights_m, widths_m = row_sides_m(grid, np.array([grid.height // 2]))
    return float(heights_m[0]), float(widths_m[0])


def shortest_side_m(grid: GeoBox) -> float:
    """The shortest side of any row's pixels. It turns a distance into the most pixels it spans."""
    return float(np.min(row_sides_m(grid, np.linspace(0, grid.height - 1, 33).round())))


def row_sides_m(grid: GeoBox, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The height and width on the ground of each row's middle pixel.

    A projection that is nearly true to scale there is taken at its word, so that five 30 m pixels
    of UTM are 150 m and not 150.06. Web Mercator is off by half at 47 degrees.
    """
    crs, affine = crs_of(grid), grid.affine
    to_degrees, ellipsoid = transformer(crs, LON_LAT).transform, pyproj.Geod(ellps="WGS84")
    column, row = np.full(len(rows), grid.width / 2), rows + 0.5

    def side_m(across: float, down: float) -> np.ndarray:
        start = to_degrees(*apply(affine, column - across / 2, row - down / 2))
        end = to_degrees(*apply(affine, column + across / 2, row + down / 2))
        return np.asarray(ellipsoid.inv(*start, *end)[2])

    on_ground = np.array([side_m(across=0, down=1), side_m(across=1, down=0)])
    on_map = np.hypot([[affine.b], [affine.a]], [[affine.e], [affine.d]]) * metres_per_unit(crs)
    is_true = crs.projected & (np.abs(on_ground / on_map - 1) < _NEARLY_TRUE).all(axis=0)
    is_off_the_earth = ~(on_ground > 0).all(axis=0)
    heights_m, widths_m = np.where(is_true | is_off_the_earth, on_map, on_ground)
    return heights_m, widths_m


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


def describe_crs(text: str) -> str:
    """A CRS by its code, or else by its name or its projection."""
    crs = pyproj.CRS(text)
    if authority := crs.to_authority(min_confidence=100):
        return ":".join(authority)
    if crs.name.casefold() not in ("", "unknown", "unnamed", "undefined"):
        return crs.name.replace("_", " ")
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    return f"a custom {operation.method_name} projection" if operation else "a custom CRS"


def describe_extent(grid: GeoBox) -> str:
    return describe_bounds(tuple(grid.boundingbox), crs_of(grid))


def describe_bounds(bounds: tuple[float, ...], crs: CRS) -> str:
    """Where something is, in degrees, for a message."""
    west, south, east, north = lon_lat_bounds(bounds, crs)
    return f"longitude {west:.3f} to {east:.3f}, latitude {south:.3f} to {north:.3f}"
