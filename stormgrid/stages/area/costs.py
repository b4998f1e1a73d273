"""Figures that several stages need for a dry run."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.resample import source_window
from stormgrid.grid.windows import (
    shape_of,
    whole,
)


def bytes_under(rasters: Iterable[Any], grid: GeoBox) -> int:
    """Of the rasters' pixels under the grid, once decompressed."""
    total = 0
    for (own_grid, dtype), count in Counter((r.grid, r.encoding.dtype) for r in rasters).items():
        if under := source_window(own_grid, grid, whole(grid), padded=False):
            total += count * math.prod(shape_of(under)) * np.dtype(dtype).itemsize
    return total
