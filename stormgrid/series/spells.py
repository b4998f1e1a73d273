"""What follows from each pixel's spells in one class. Arrays are (year, y, x)."""

from collections.abc import Sequence

import numpy as np

from stormgrid.grid.encoding import Encoding
from stormgrid.series.kernels import spell_medians

NEVER = 0
YEAR_ENCODING = Encoding("uint16", 65535)


def steady_imperviousness(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Give each spell of one class the median of its yearly estimates.

    A year with no estimate takes its spell's median too. A spell with no estimate at all stays
    NaN, because what was measured under another class says nothing of it.
    """
    by_pixel = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    out = np.empty_like(by_pixel)
    spell_medians(by_pixel, np.ascontiguousarray(classes).reshape(by_pixel.shape), out)
    return out.reshape(values.shape)


def last_change(classes: np.ndarray, years: Sequence[int], nodata_index: int) -> np.ndarray:
    """The first year of each pixel's last spell, or `NEVER`. A gap ends no spell."""
    known = np.full(classes.shape[1:], nodata_index, classes.dtype)
    changed_in = np.full(known.shape, NEVER, YEAR_ENCODING.dtype)
    for year, own in zip(years, classes, strict=True):
        is_mapped = own != nodata_index
        changed_in[is_mapped & (known != nodata_index) & (own != known)] = year
        np.copyto(known, own, where=is_mapped)
    changed_in[known == nodata_index] = YEAR_ENCODING.fill
    return changed_in
