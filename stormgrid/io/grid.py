"""Windows of a grid, and quantities that vary smoothly over it."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import pyproj
import shapely
from affine import Affine
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.jit import kernel

Window = tuple[slice, slice]  # rows, then columns

DEFAULT_CHUNK = 1024
LON_LAT = CRS("EPSG:4326")
_METRES_PER_DEGREE = 111_320.0
_LATTICE_M = 1_000.0  # interpolating map coordinates over this distance errs by about 2 cm


def whole(grid: GeoBox) -> Window:
    return slice(0, grid.height), slice(0, grid.width)


def shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def relative_to(inner: Window, outer: Window) -> Window:
    """`inner`, counted from the corner of `outer`."""
    top, left = outer[0].start, outer[1].start
    rows, columns = inner
    return slice(rows.start - top, rows.stop - top), slice(
        columns.start - left, columns.stop - left
    )


def grown(window: Window, halo: int, grid: GeoBox) -> Window:
    """The window with a margin, as far as the grid reaches."""
    rows, columns = window
    return (
        slice(max(rows.start - halo, 0), min(rows.stop + halo, grid.height)),
        slice(max(columns.start - halo, 0), min(columns.stop + halo, grid.width)),
    )


def chunk_windows(grid: GeoBox, height: int, width: int) -> Iterator[Window]:
    for top in range(0, grid.height, height):
        for left in range(0, grid.width, width):
            yield (
                slice(top, min(top + height, grid.height)),
                slice(left, min(left + width, grid.width)),
            )


def box_of(window: Window) -> shapely.Polygon:
    """The window in pixel coordinates: x is the column and y the row."""
    return shapely.box(window[1].start, window[0].start, window[1].stop, window[0].stop)


def cover(bounds: tuple[float, ...], within: Window | None = None) -> Window | None:
    """The whole pixels that cover bounds given in pixel coordinates; None if there are none."""
    if not np.isfinite(bounds).all():
        return None
    slack = 1e-6  # rounding noise must not add a row
    left, top = (int(np.floor(edge + slack)) for edge in bounds[:2])
    right, bottom = (int(np.ceil(edge - slack)) for edge in bounds[2:])
    if within is not None:
        top, bottom = max(top, within[0].start), min(bottom, within[0].stop)
        left, right = max(left, within[1].start), min(right, within[1].stop)
    return (slice(top, bottom), slice(left, right)) if bottom > top and right > left else None


def subgrid(grid: GeoBox, window: Window) -> GeoBox:
    """The same pixels over another extent, which may reach beyond the grid."""
    shift = Affine.translation(window[1].start, window[0].start)
    return GeoBox(shape_of(window), grid.affine @ shift, grid.crs)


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


def interpolated(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
    grid: GeoBox,
    window: Window,
) -> list[np.ndarray]:
    """A costly, smooth `function(column, row)` at each pixel centre of a window.

    It is evaluated on a lattice that is tied to the whole grid, never to the window, so a pixel
    gets the same bits in whichever window it falls.
    """
    step = int(np.clip(_LATTICE_M / pixel_size_m(grid), 1, 64))
    rows, row_cell, down = _lattice(window[0], grid.height, step)
    columns, column_cell, across = _lattice(window[1], grid.width, step)
    fields = []
    with np.errstate(invalid="ignore"):
        for coarse in function(*np.meshgrid(columns + 0.5, rows + 0.5)):
            wide = coarse[:, column_cell] + np.diff(coarse, axis=1)[:, column_cell] * across
            fields.append(field := np.empty((len(down), len(across))))
            _between_rows(np.ascontiguousarray(wide), row_cell, down, field)
    return fields


@kernel
def _between_rows(rows: np.ndarray, cells: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        above, below, between = rows[cells[row]], rows[cells[row] + 1], out[row]
        for at in range(len(between)):
            between[at] = (below[at] - above[at]) * shares[row] + above[at]


def _lattice(span: slice, size: int, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lattice's positions, each pixel's cell, and how far across that cell it lies."""
    pixels = np.arange(span.start, span.stop)
    first = span.start // step
    nodes = np.minimum(np.arange(first, (span.stop - 1) // step + 2) * step, size - 1)
    cell = pixels // step - first
    return nodes, cell, (pixels - nodes[cell]) / np.maximum(np.diff(nodes)[cell], 1)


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


def lon_lat(grid: GeoBox, window: Window) -> list[np.ndarray]:
    """Of each pixel's centre."""
    to_degrees = transformer(crs_of(grid), LON_LAT).transform
    return interpolated(lambda x, y: to_degrees(*apply(grid.affine, x, y)), grid, window)
