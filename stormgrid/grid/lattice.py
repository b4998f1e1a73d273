"""Quantities that vary smoothly over a grid, interpolated from a coarse lattice."""

from collections.abc import Callable

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import LON_LAT, apply, crs_of, nominal_pixel_size_m, transformer
from stormgrid.grid.windows import Window
from stormgrid.jit import kernel

_LATTICE_M = 1_000.0  # interpolating map coordinates over this distance errs by about 2 cm


def interpolated(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
    grid: GeoBox,
    window: Window,
) -> list[np.ndarray]:
    """A costly, smooth `function(column, row)` at each pixel centre of a window.

    It is evaluated on a lattice that is tied to the whole grid, never to the window, so a pixel
    gets the same bits in whichever window it falls.
    """
    step = int(np.clip(_LATTICE_M / nominal_pixel_size_m(grid), 1, 64))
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
    # The last pixel is a node too, since a projection may end at the edge of a grid.
    last = size - 1
    before = np.arange(span.start // step * step, min(span.stop + step, last), step)
    after = np.arange(last, span.stop + step, step) if span.stop > size else [last, last]
    nodes = np.concatenate([before, after])
    cell = np.minimum(np.searchsorted(nodes, pixels, side="right") - 1, len(nodes) - 2)
    fraction = (pixels - nodes[cell]) / np.maximum(np.diff(nodes)[cell], 1)
    return nodes[: cell[-1] + 2], cell, fraction


def lon_lat(grid: GeoBox, window: Window) -> list[np.ndarray]:
    """The longitude and latitude of each pixel's centre."""
    to_degrees = transformer(crs_of(grid), LON_LAT).transform
    return interpolated(lambda x, y: to_degrees(*apply(grid.affine, x, y)), grid, window)
