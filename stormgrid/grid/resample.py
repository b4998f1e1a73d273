"""Nearest-neighbour resampling whose result does not depend on the window.

GDAL's warper fits an approximate transform to each window that it is asked for, so chunks of
different sizes disagree about some pixels.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.cells import Cells
from stormgrid.grid.coordinates import apply, crs_of, to_pixels
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.lattice import interpolated
from stormgrid.grid.windows import Window, cover, shape_of, whole

_MOST_SOURCE_PIXELS = 2**24  # per read; a far finer source is read in parts
_TIE = 1e-6  # a centre on a source pixel's edge takes the pixel after it, despite rounding


class Pixels(NamedTuple):
    """Values, and where they are data. The values elsewhere are arbitrary."""

    values: np.ndarray
    valid: np.ndarray


class RasterLike(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def grid(self) -> GeoBox: ...
    @property
    def encoding(self) -> Encoding: ...
    def read(self, grid: GeoBox, window: Window) -> Pixels: ...


def resample(
    read: Callable[[Window], Pixels], source: GeoBox, dtype: str, grid: GeoBox, window: Window
) -> Pixels:
    """One window of `grid`, from a function that reads windows of `source`."""
    rows, columns = _source_indices(source, grid, window)
    return _gather(read, dtype, rows, columns, shape_of(window))


def cells_under(
    source: GeoBox, grid: GeoBox, window: Window, wanted: np.ndarray | None = None
) -> Cells:
    """The part of the source that `resample` takes for a window, or for its `wanted` pixels."""
    return Cells.of_pixels(*_source_indices(source, grid, window), wanted)


def _source_indices(source: GeoBox, grid: GeoBox, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The source row and column under each pixel centre, broadcastable to the window."""
    return _indices_within(source, grid, *((span.start, span.stop) for span in window))


@lru_cache(maxsize=4)  # a scene's bands share them
def _indices_within(
    source: GeoBox, grid: GeoBox, rows_span: tuple[int, int], columns_span: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    window = slice(*rows_span), slice(*columns_span)

    def locate(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return to_pixels(*apply(grid.affine, columns, rows), crs_of(grid), source)

    if source.crs == grid.crs and source.axis_aligned and grid.axis_aligned:
        down, across = (np.arange(span.start, span.stop) + 0.5 for span in window)
        columns = locate(across, np.zeros_like(across))[0][None, :]
        rows = locate(np.zeros_like(down), down)[1][:, None]
    elif crs_of(source).geographic:
        # Longitude jumps at the edge of a global source, so it is interpolated on the circle.
        def on_circle(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
            longitude, latitude = apply(source.affine, *locate(columns, rows))
            return np.cos(np.radians(longitude)), np.sin(np.radians(longitude)), latitude

        cosine, sine, latitude = interpolated(on_circle, grid, window)
        longitude = np.degrees(np.arctan2(sine, cosine))
        columns, rows = to_pixels(longitude, latitude, crs_of(source), source)
        if np.isclose(source.boundingbox.span_x, 360):
            columns = np.minimum(columns, source.width - 0.5)  # the far edge has no pixel after it
    else:
        columns, rows = interpolated(locate, grid, window)
    return _indices(rows, source.height), _indices(columns, source.width)


def _indices(positions: np.ndarray, size: int) -> np.ndarray:
    """Indices, with -1 for whatever lies outside."""
    positions = positions + _TIE
    return np.where((positions >= 0) & (positions < size), positions, -1).astype(np.int32)


def source_window(
    source: GeoBox, grid: GeoBox, window: Window, padded: bool = True
) -> Window | None:
    """The part of the source under a window. If `padded`, it holds all that `resample` reads."""
    down, across = (np.linspace(span.start, span.stop, 33) for span in window)
    columns, rows = to_pixels(*apply(grid.affine, *np.meshgrid(across, down)), crs_of(grid), source)
    reached = np.isfinite(columns) & np.isfinite(rows)
    if not reached.any():
        return None
    columns, rows = columns[reached], rows[reached]
    # The padding allows for the curve between the points.
    margin = 2 + max(np.ptp(columns), np.ptp(rows)) / 32 if padded else 0
    low = np.array([columns.min(), rows.min()])
    high = np.array([columns.max(), rows.max()])
    return cover((*(low - margin), *(high + margin)), within=whole(source))


def _span(rows: np.ndarray, columns: np.ndarray) -> Window | None:
    if rows.shape == columns.shape:
        inside = (rows >= 0) & (columns >= 0)
        rows, columns = rows[inside], columns[inside]
    else:
        rows, columns = rows[rows >= 0], columns[columns >= 0]
    if not rows.size or not columns.size:
        return None
    top, left = int(rows.min()), int(columns.min())
    return slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1)


def _gather(
    read: Callable[[Window], Pixels],
    dtype: str,
    rows: np.ndarray,
    columns: np.ndarray,
    shape: tuple[int, ...],
) -> Pixels:
    span = _span(rows, columns)
    if span is None:
        return Pixels(np.zeros(shape, dtype), np.zeros(shape, bool))
    if math.prod(shape_of(span)) > max(_MOST_SOURCE_PIXELS, 4 * math.prod(shape)):
        axis = 1 if shape[1] > shape[0] else 0
        halves = (np.array_split(np.broadcast_to(a, shape), 2, axis) for a in (rows, columns))
        parts = [_gather(read, dtype, r, c, r.shape) for r, c in zip(*halves, strict=True)]
        return Pixels(*(np.concatenate(layer, axis) for layer in zip(*parts, strict=True)))

    values, valid = read(span)
    if rows.shape == columns.shape:
        at = np.maximum(rows - span[0].start, 0), np.maximum(columns - span[1].start, 0)
        flat = np.ravel_multi_index(at, values.shape, mode="clip")
        return Pixels(values.take(flat), valid.take(flat) & (rows >= 0) & (columns >= 0))
    for axis, indices in enumerate((rows, columns)):
        at_axis = indices.ravel() - span[axis].start
        if not np.array_equal(at_axis, np.arange(values.shape[axis])):  # else the grids line up
            values = values.take(at_axis, axis, mode="clip")
            valid = valid.take(at_axis, axis, mode="clip") & (indices >= 0)
    return Pixels(values, valid)
