"""Flow directions, from heights or from a raster of ESRI's D8 codes."""

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import row_sides_m
from stormgrid.terrain.coast import beside, find_sea
from stormgrid.terrain.flow import NO_CELL, OUTLET, Flow
from stormgrid.terrain.kernels import descend

BURN_DEPTH_M = 30.0  # more than a road's embankment over a culvert
# On this step float32 sums are exact, so a filled depression is level and cannot hold a loop.
_STEPS_PER_M = 1024


def flow_from_heights(
    heights_m: np.ndarray, grid: GeoBox, is_stream: np.ndarray | None = None
) -> Flow:
    """`heights_m` is float32 with NaN for gaps. It is overwritten, since it may be large."""
    from pyflwdir.dem import fill_depressions

    is_sea, is_shore = find_sea(heights_m)
    heights_m[is_sea] = np.nan
    if is_stream is not None:
        heights_m[is_stream] -= BURN_DEPTH_M
    heights_m[...] = np.round(heights_m * _STEPS_PER_M) / _STEPS_PER_M
    heights_m[...], d8 = fill_depressions(heights_m, nodata=np.nan)
    # The fill points each cell at its lowest neighbour, which favours diagonals. That is kept
    # only on flats.
    descend(heights_m, *row_sides_m(grid, np.arange(grid.height)), d8)
    d8[is_shore] = OUTLET
    is_open = beside(np.isnan(heights_m), beyond_edge=True) & ~is_shore
    return Flow.of(d8, grid, is_open)


def flow_from_codes(d8: np.ndarray, grid: GeoBox, heights_m: np.ndarray | None = None) -> Flow:
    """The directions are used as they are. Heights serve only to find the shore."""
    is_open = beside(d8 == NO_CELL, beyond_edge=True)
    if heights_m is not None:
        is_sea, is_shore = find_sea(heights_m)
        is_open &= ~(is_sea | is_shore)
    return Flow.of(d8, grid, is_open)
