"""The distance on the ground from each pixel to the nearest of some others."""

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import row_sides_m
from stormgrid.grid.windows import Window
from stormgrid.jit import kernel


def distances_m(is_target: np.ndarray, grid: GeoBox, window: Window, reach: int) -> np.ndarray:
    """Each pixel centre's distance to a target within `reach` pixels, to the millimetre.

    SciPy's distance transform takes one pixel size for all rows, which a grid in degrees or in
    Web Mercator does not have.
    """
    heights_m, widths_m = row_sides_m(grid, np.arange(window[0].start, window[0].stop))
    return np.round(np.sqrt(squared_distances(is_target, heights_m, widths_m, reach)), 3)


@kernel
def squared_distances(
    is_target: np.ndarray, heights_m: np.ndarray, widths_m: np.ndarray, reach: int
) -> np.ndarray:
    """First find the nearest target along each row, and then the best of the rows within reach."""
    height, width = is_target.shape
    columns_away = np.full((height, width), np.inf)
    for row in range(height):
        from_left = from_right = np.inf
        for left in range(width):
            right = width - 1 - left
            from_left = 0.0 if is_target[row, left] else from_left + 1
            from_right = 0.0 if is_target[row, right] else from_right + 1
            if from_left <= reach:
                columns_away[row, left] = min(columns_away[row, left], from_left)
            if from_right <= reach:
                columns_away[row, right] = min(columns_away[row, right], from_right)
    squares = np.full((height, width), np.inf)
    for row in range(height):
        for other in range(max(row - reach, 0), min(row + reach + 1, height)):
            down = ((other - row) * heights_m[row]) ** 2
            for column in range(width):
                across = (columns_away[other, column] * widths_m[row]) ** 2
                squares[row, column] = min(squares[row, column], down + across)
    return squares
