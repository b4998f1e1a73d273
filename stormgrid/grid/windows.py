"""Windows of a grid, as pairs of slices. One may reach beyond the grid, and start below zero.

odc.geo has `roi_pad` and `GeoboxTiles`, but a call to them takes about 5 times as long. And a
halo needs pixels before the grid's first, which slicing a GeoBox with a negative start cannot give.
"""

from collections.abc import Iterator

import numpy as np
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

Window = tuple[slice, slice]  # rows, then columns
Arrays = dict[str, np.ndarray]  # pixels by the name of their band or layer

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
    """The window with a halo, as far as the grid reaches."""
    return pad_within(window, halo, whole(grid))


def pad_within(window: Window, halo: int, limits: Window) -> Window:
    """The window with a halo, as far as `limits` reach."""
    rows, columns = (
        slice(max(span.start - halo, limit.start), min(span.stop + halo, limit.stop))
        for span, limit in zip(window, limits, strict=True)
    )
    return rows, columns


def overlap(first: Window, second: Window) -> Window | None:
    """The pixels that two windows share; None if there are none."""
    shared = pad_within(first, 0, second)
    return shared if min(shape_of(shared)) > 0 else None


def margins(inner: Window, outer: Window) -> dict[str, Window]:
    """The strips of `outer` round `inner`, by side. The top and bottom hold the corners."""
    (rows, columns), (all_rows, all_columns) = inner, outer
    strips = {
        "top": (slice(all_rows.start, rows.start), all_columns),
        "bottom": (slice(rows.stop, all_rows.stop), all_columns),
        "left": (rows, slice(all_columns.start, columns.start)),
        "right": (rows, slice(columns.stop, all_columns.stop)),
    }
    return {side: strip for side, strip in strips.items() if min(shape_of(strip)) > 0}


def out_to_limits(window: Window, grid: GeoBox, limits: Window) -> Window:
    """The window, carried on to `limits` on each side where it touches the grid's edge."""
    rows, columns = (
        slice(
            limit.start if span.start == 0 else span.start,
            limit.stop if span.stop == size else span.stop,
        )
        for span, size, limit in zip(window, grid.shape.yx, limits, strict=True)
    )
    return rows, columns


def crop(values: np.ndarray, held: Window, wanted: Window) -> np.ndarray:
    """A view of part of an array whose last two axes cover the window `held`."""
    return values[(..., *relative_to(wanted, held))]


def halves(window: Window) -> list[Window]:
    """The window, cut in two across its longer side."""
    (rows, columns), (height, width) = window, shape_of(window)
    if width > height:
        middle = columns.start + width // 2
        return [(rows, slice(columns.start, middle)), (rows, slice(middle, columns.stop))]
    middle = rows.start + height // 2
    return [(slice(rows.start, middle), columns), (slice(middle, rows.stop), columns)]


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


def place_in(grid: GeoBox, other: GeoBox) -> Window:
    """The window of a grid that another with the same pixels covers. It undoes `subgrid`."""
    left, top = map(round, ~grid.affine @ (other.affine.c, other.affine.f))
    return slice(top, top + other.height), slice(left, left + other.width)


def points_within(rows: np.ndarray, columns: np.ndarray, window: Window) -> np.ndarray:
    """The positions of those pixels that lie in the window."""
    down, across = window
    is_in_rows = (rows >= down.start) & (rows < down.stop)
    return np.flatnonzero(is_in_rows & (columns >= across.start) & (columns < across.stop))
