"""Which source pixel lies under each pixel centre of a window.

Sources whose pixels line up, as all Landsat scenes of one UTM zone do, share a lattice. A window
is looked up once on each lattice, and every scene and band on it uses that answer.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import shapely
from affine import Affine
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import apply, crs_of, to_pixels
from stormgrid.grid.lattice import interpolated
from stormgrid.grid.windows import Window, box_of, shape_of
from stormgrid.jit import kernel, take

_TIE = 1e-6  # a centre on a source pixel's edge takes the pixel after it, despite rounding
_FARTHEST = 2.0**40  # pixels; a projection gives infinity or the like for what it cannot reach


class PixelLattice(NamedTuple):
    """The pixels of a source, carried on without end unless it has a `shape`."""

    crs: CRS
    affine: Affine
    shape: tuple[int, int] | None

    @classmethod
    def of(cls, source: GeoBox) -> tuple[Self, tuple[int, int]]:
        """The lattice that a source lies on, and the row and column at which the source begins.

        The lattice starts within a pixel of the CRS's origin, so it is the same whichever scenes
        touch a window.
        """
        crs, own = crs_of(source), source.affine
        reaches_origin = abs(own.c) < _FARTHEST * abs(own.a) and abs(own.f) < _FARTHEST * abs(own.e)
        # In degrees, where longitude wraps depends on the source's extent.
        if own.b or own.d or crs.geographic or not reaches_origin:
            return cls(crs, own, source.shape.yx), (0, 0)
        left, top = math.fmod(own.c, own.a), math.fmod(own.f, own.e)
        corner = round((own.f - top) / own.e), round((own.c - left) / own.a)
        return cls(crs, Affine(own.a, 0, left, 0, own.e, top), None), corner


@dataclass(frozen=True, eq=False)
class Lookup:
    """Where the pixels of one window lie on one lattice."""

    span: Window  # the part of the lattice that holds them all
    shape: tuple[int, int]  # the window's
    index: np.ndarray | None = None  # each one's place in the flattened span; None if they match
    is_reached: np.ndarray | None = None  # which of them lie on the lattice; None if all do

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Values over the span, as values over the window."""
        if self.index is None:
            return values
        if values.dtype.kind not in "biuf" or not values.dtype.isnative or values.dtype == "f2":
            return values.take(self.index)  # numba knows no such type
        return take(values.reshape(-1), self.index)

    def scatter(self, wanted: np.ndarray) -> np.ndarray:
        """Which pixels of the span lie under the wanted pixels of the window."""
        if self.index is None:
            return wanted
        if self.is_reached is not None:
            wanted = wanted & self.is_reached
        under = np.zeros(shape_of(self.span), bool)
        _mark(self.index.reshape(-1), wanted.reshape(-1), under.reshape(-1))
        return under

    @cached_property
    def footprint(self) -> shapely.Polygon:
        """Roughly the ground that the window covers, in pixels from the corner of the span."""
        height, width = shape_of(self.span)
        if self.index is None or self.is_reached is not None:
            return box_of((slice(0, height), slice(0, width)))
        rows, columns = np.divmod(self.index[[0, 0, -1, -1], [0, -1, -1, 0]], width)
        corners = shapely.box(columns, rows, columns + 1, rows + 1)
        return shapely.convex_hull(shapely.multipolygons(corners))


def look_up_window(
    lattice: PixelLattice, grid: GeoBox, window: Window, most_pixels: int
) -> Lookup | Window | None:
    """Place a window on a lattice. None if it misses, and only the span if over `most_pixels`."""
    rows, columns = _positions(lattice, grid, window)
    height, width = lattice.shape or (None, None)
    (rows, has_row), (columns, has_column) = _indices(rows, height), _indices(columns, width)
    shape, is_reached = shape_of(window), has_row & has_column
    if not is_reached.any():
        return None
    if not (are_all_reached := is_reached.all()):
        # Those that miss borrow the place of one that does not, so that they widen no span.
        first = np.unravel_index(is_reached.argmax(), shape)
        rows, columns = (np.broadcast_to(each, shape) for each in (rows, columns))
        rows, columns = (np.where(is_reached, each, each[first]) for each in (rows, columns))
    top, left = int(rows.min()), int(columns.min())
    span = slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1)
    if math.prod(shape_of(span)) > most_pixels:
        return span
    is_parallel = (rows.shape, columns.shape) == ((shape[0], 1), (1, shape[1]))
    if is_parallel and are_all_reached and _is_counting(rows) and _is_counting(columns):
        return Lookup(span, shape)
    index = ((rows - top) * shape_of(span)[1] + (columns - left)).astype(np.uint32)
    return Lookup(span, shape, index, None if are_all_reached else is_reached)


def _is_counting(indices: np.ndarray) -> bool:
    return bool((np.diff(indices.ravel()) == 1).all())


def _positions(
    lattice: PixelLattice, grid: GeoBox, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """The fractional row and column under each pixel centre, broadcastable to the window."""
    source = GeoBox(lattice.shape or (1, 1), lattice.affine, lattice.crs)

    def locate(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return to_pixels(*apply(grid.affine, columns, rows), crs_of(grid), source)

    if source.crs == grid.crs and source.axis_aligned and grid.axis_aligned:
        down, across = (np.arange(span.start, span.stop) + 0.5 for span in window)
        columns = locate(across, np.zeros_like(across))[0][None, :]
        rows = locate(np.zeros_like(down), down)[1][:, None]
    elif lattice.crs.geographic:
        # Longitude jumps at the edge of a global source, so it is interpolated on the circle.
        def on_circle(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
            longitude, latitude = apply(source.affine, *locate(columns, rows))
            return np.cos(np.radians(longitude)), np.sin(np.radians(longitude)), latitude

        cosine, sine, latitude = interpolated(on_circle, grid, window)
        longitude = np.degrees(np.arctan2(sine, cosine))
        columns, rows = to_pixels(longitude, latitude, lattice.crs, source)
        if np.isclose(source.boundingbox.span_x, 360):
            columns = np.minimum(columns, source.width - 0.5)  # the far edge has no pixel after it
    else:
        columns, rows = interpolated(locate, grid, window)
    return rows, columns


def _indices(positions: np.ndarray, size: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Whole positions, and which of them are on an axis of this size, or on one without end."""
    lowest, highest = (-_FARTHEST, _FARTHEST) if size is None else (0, size)
    positions = np.floor(positions + _TIE)
    with np.errstate(invalid="ignore"):
        return positions.astype(np.int64), (positions >= lowest) & (positions < highest)


@kernel
def _mark(index: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
    for pixel in range(len(index)):
        if wanted[pixel]:
            out[index[pixel]] = True
