"""Counts that a GIS has saved as floats, which would otherwise pass for reflectance."""

import numpy as np

from stormgrid.io.rasters import Raster

_HIGHEST_REFLECTANCE = 10  # with much room; counts of land are in the hundreds
_SAMPLE_SIDE = 512


def are_float_counts(raster: Raster) -> bool:
    """Whether a GIS has saved a band's counts as floats, which would pass for reflectance.

    It is judged at the file's centre, so that the area of a run changes nothing.
    """
    if not raster.encoding.is_float or raster.encoding.scale != 1:
        return False
    rows, columns = (
        slice(max((size - _SAMPLE_SIDE) // 2, 0), min((size + _SAMPLE_SIDE) // 2, size))
        for size in raster.grid.shape.yx
    )
    values, valid = raster.read(raster.grid, (rows, columns))
    seen = values[valid & (values > 0)]
    return bool(seen.size and np.median(seen) > _HIGHEST_REFLECTANCE)
