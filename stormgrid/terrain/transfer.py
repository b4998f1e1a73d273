"""Move amounts from the mosaic's pixels to the DEM's cells, with their mass kept."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import apply, crs_of, to_pixels
from stormgrid.grid.lattice import interpolated
from stormgrid.grid.resample import source_window
from stormgrid.grid.windows import DEFAULT_CHUNK, Window, overlap, shape_of
from stormgrid.terrain.kernels import share_out


class Amounts(Protocol):
    """What each pixel of a window yields, or NaN. Layers need not be read until they are sliced."""

    def __getitem__(self, layers: slice, /) -> np.ndarray:
        """These layers, as (layer, y, x)."""


ReadAmounts = Callable[[Window], Amounts]


def transfer(
    read: Callable[[Window], np.ndarray],
    n_layers: int,
    source: GeoBox,
    grid: GeoBox,
    window: Window,
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts in a window of `grid`, and the share of each cell where all are known."""
    sums, covered = np.full((n_layers, *shape_of(window)), np.nan), np.zeros(shape_of(window))
    under = source_window(source, grid, window)
    for block in _blocks(under) if under else ():
        x, y = _corners(source, block, grid)
        share_out(x - window[1].start, y - window[0].start, read(block), sums, covered)
    return sums, covered


def _blocks(window: Window, side: int = DEFAULT_CHUNK) -> list[Window]:
    """Parts that follow the mosaic's usual chunks."""
    tops, lefts = (range(span.start // side * side, span.stop, side) for span in window)
    blocks = ((slice(top, top + side), slice(left, left + side)) for top in tops for left in lefts)
    return [part for block in blocks if (part := overlap(block, window))]


def _corners(source: GeoBox, block: Window, grid: GeoBox) -> tuple[np.ndarray, ...]:
    """The corners of a block's pixels, as fractional columns and rows of `grid`."""

    def locate(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return to_pixels(*apply(source.affine, columns - 0.5, rows - 0.5), crs_of(source), grid)

    rows, columns = (slice(span.start, span.stop + 1) for span in block)
    return tuple(interpolated(locate, source, (rows, columns)))
