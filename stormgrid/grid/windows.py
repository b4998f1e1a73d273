"""Windows of a grid, and quantities that vary smoothly over it."""

from collections.abc import Iterator

import numpy as np
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

Window = tuple[slice, slice]  # rows, then columns

DEFAULT_CHUNK = 1024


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


def pad_window(window: Window, halo: int, grid: GeoBox) -> Window:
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
