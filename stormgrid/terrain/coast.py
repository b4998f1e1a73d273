"""Tell the sea from ground that a DEM does not show. Nothing drains in from the sea."""

import numpy as np
from scipy import ndimage

HIGHEST_SHORE_M = 10.0  # the usual bound of the low coastal zone (McGranahan and others, 2007)
_AROUND = np.ones((3, 3), bool)


def beside(mask: np.ndarray, beyond_edge: bool = False) -> np.ndarray:
    """The cells that are in a mask or touch it."""
    padded = np.pad(mask, 1, constant_values=beyond_edge)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]


def find_sea(heights_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sea that is stored as 0, and the shore of any sea.

    A sea reaches the grid's edge. It is a sheet of zeros, or nodata that borders low ground.
    """
    is_gap, is_zero = np.isnan(heights_m), heights_m == 0
    is_outside = _joined_to_edge(is_gap | is_zero)
    is_sea = is_zero & is_outside
    if (is_sheet := ~beside(~is_sea, beyond_edge=True)).any():
        is_sea = _joined_to(is_sea, is_sheet)
    else:
        is_sea = is_sheet
    is_low = np.abs(heights_m) <= HIGHEST_SHORE_M
    is_shore = beside(is_sea) | (beside(is_gap & is_outside) & is_low)
    return is_sea, is_shore & ~is_sea & ~is_gap


def _joined_to_edge(mask: np.ndarray) -> np.ndarray:
    on_edge = np.ones(mask.shape, bool)
    on_edge[1:-1, 1:-1] = False
    return _joined_to(mask, on_edge)


def _joined_to(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    if not (seeds := mask & seeds).any():
        return seeds
    labels, count = ndimage.label(mask, _AROUND)
    is_joined = np.zeros(count + 1, bool)
    is_joined[labels[seeds]] = True
    return is_joined[labels]
