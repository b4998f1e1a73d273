"""Tell the sea from ground that a DEM does not show. Nothing drains in from the sea."""

import numpy as np
from scipy import ndimage

HIGHEST_SHORE_M = 10.0  # nodata beside higher ground may hide more land
_LEAST_OPEN_WATER = 0.1  # of a sea's outer rim lies on the grid's edge, and not beside nodata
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
    is_gap = np.isnan(heights_m)
    is_sea = _sheets_of_sea(heights_m == 0, is_gap)
    is_low = np.abs(heights_m) <= HIGHEST_SHORE_M
    is_shore = beside(is_sea) | (beside(_joined_to_edge(is_gap | is_sea)) & is_low)
    return is_sea, is_shore & ~is_sea & ~is_gap


def _sheets_of_sea(is_zero: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Zeros that nodata hems in are a coastal plain, whose loads must still be routed."""
    is_inner = ~beside(~is_zero, beyond_edge=True)
    if not is_inner.any():
        return is_inner
    labels, count = ndimage.label(is_zero, _AROUND)
    on_edge = np.bincount(_edge_of(labels), minlength=count + 1)
    by_gap = np.bincount(labels[is_zero & beside(is_gap)], minlength=count + 1)
    is_sheet = np.zeros(count + 1, bool)
    is_sheet[labels[is_inner]] = True
    return (is_sheet & (on_edge > _LEAST_OPEN_WATER * (on_edge + by_gap)))[labels]


def _joined_to_edge(mask: np.ndarray) -> np.ndarray:
    if not _edge_of(mask).any():
        return np.zeros(mask.shape, bool)
    labels, count = ndimage.label(mask, _AROUND)
    is_joined = np.zeros(count + 1, bool)
    is_joined[_edge_of(labels)] = True
    return is_joined[labels] & mask


def _edge_of(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])
