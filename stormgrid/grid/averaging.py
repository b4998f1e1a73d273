"""The mean of a finer raster under each pixel."""

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import nominal_pixel_size_m
from stormgrid.grid.resample import RasterLike, source_window
from stormgrid.grid.windows import Window, chunk_windows, shape_of, subgrid

_MOST_POINTS_ACROSS = 50  # 2,500 points give a share to within about 0.01
_POINTS_AT_ONCE = 2048


def read_mean(raster: RasterLike, grid: GeoBox, window: Window) -> np.ndarray:
    """Each pixel's mean over a lattice of points. It is a gap where under half have data."""
    ratio = nominal_pixel_size_m(grid) / nominal_pixel_size_m(raster.grid)
    n = int(np.clip(np.ceil(ratio - 0.01), 1, _MOST_POINTS_ACROSS))
    fine = GeoBox((grid.height * n, grid.width * n), grid.affine @ Affine.scale(1 / n), grid.crs)
    means = np.full(shape_of(window), np.nan, np.float32)
    side = _POINTS_AT_ONCE // n
    for part in chunk_windows(subgrid(grid, window), side, side):
        down, across = (
            slice((w.start + p.start) * n, (w.start + p.stop) * n)
            for w, p in zip(window, part, strict=True)
        )
        if source_window(raster.grid, fine, (down, across)) is None:
            continue
        values = raster.encoding.decode(*raster.read(fine, (down, across)))
        values = values.reshape(len(values) // n, n, -1, n)
        count = np.isfinite(values).sum(axis=(1, 3))
        total = np.nansum(values, axis=(1, 3), dtype=float)
        means[part] = total / np.where(2 * count >= n * n, count, np.nan)
    return means
