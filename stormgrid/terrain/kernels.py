"""Steepest descent, and the exact overlap of one grid's pixels with another's cells."""

import numpy as np

from stormgrid.jit import kernel

D8_CODES = np.array([[32, 64, 128], [16, 0, 1], [8, 4, 2]], np.uint8)
_SLIVER = 1e-9  # of the smaller of a pixel and a cell: rounding, where two edges coincide


@kernel
def descend(
    heights: np.ndarray, heights_m: np.ndarray, widths_m: np.ndarray, d8: np.ndarray
) -> None:
    """Point each cell that has a lower neighbour at the steepest. Cell sizes are per row."""
    n_rows, n_columns = heights.shape
    for row in range(n_rows):
        down, across = heights_m[row], widths_m[row]
        diagonal = np.hypot(down, across)
        for column in range(n_columns):
            steepest = 0.0
            for r in range(max(row - 1, 0), min(row + 2, n_rows)):
                for c in range(max(column - 1, 0), min(column + 2, n_columns)):
                    distance = across if r == row else down if c == column else diagonal
                    slope = (heights[row, column] - heights[r, c]) / distance
                    if slope > steepest:  # never true of NaN
                        steepest = slope
                        d8[row, column] = D8_CODES[r - row + 1, c - column + 1]


@kernel
def _ramp_integral(y: float) -> float:
    """The integral, up to y, of y clipped to between 0 and 1."""
    return 0.0 if y <= 0 else y * y / 2 if y < 1 else y - 0.5


@kernel
def _under_edge(x0: float, y0: float, x1: float, y1: float) -> float:
    """The signed area of the unit square that lies between an edge and the x axis."""
    start, end = min(max(x0, 0.0), 1.0), min(max(x1, 0.0), 1.0)
    if start == end:
        return 0.0
    slope = (y1 - y0) / (x1 - x0)
    first, last = y0 + slope * (start - x0), y0 + slope * (end - x0)
    if abs(last - first) < 1e-6:
        return (end - start) * min(max((first + last) / 2, 0.0), 1.0)
    return (end - start) * (_ramp_integral(last) - _ramp_integral(first)) / (last - first)


@kernel
def share_out(
    x: np.ndarray, y: np.ndarray, amounts: np.ndarray, sums: np.ndarray, covered: np.ndarray
) -> None:
    """Add each pixel's amounts to the cells under it, in proportion to their overlap.

    `x` and `y` are the pixels' corners, in cells. A sum stays NaN until something is added to it.
    `covered` gains the share of each cell that lies under pixels with every amount known.
    """
    n_layers, n_rows, n_columns = sums.shape
    for i in range(amounts.shape[1]):
        for j in range(amounts.shape[2]):
            n_known = 0
            for layer in range(n_layers):
                n_known += np.isfinite(amounts[layer, i, j])
            xa, xb, xc, xd = x[i, j], x[i, j + 1], x[i + 1, j + 1], x[i + 1, j]
            ya, yb, yc, yd = y[i, j], y[i, j + 1], y[i + 1, j + 1], y[i + 1, j]
            area = abs((xc - xa) * (yd - yb) - (xd - xb) * (yc - ya)) / 2
            if n_known == 0 or not 0 < area < np.inf:
                continue
            top, bottom = max(min(ya, yb, yc, yd), 0.0), min(max(ya, yb, yc, yd), n_rows)
            left, right = max(min(xa, xb, xc, xd), 0.0), min(max(xa, xb, xc, xd), n_columns)
            for r in range(int(top), int(np.ceil(bottom))):
                for c in range(int(left), int(np.ceil(right))):
                    overlap = abs(
                        _under_edge(xa - c, ya - r, xb - c, yb - r)
                        + _under_edge(xb - c, yb - r, xc - c, yc - r)
                        + _under_edge(xc - c, yc - r, xd - c, yd - r)
                        + _under_edge(xd - c, yd - r, xa - c, ya - r)
                    )
                    if overlap < _SLIVER * min(area, 1.0):
                        continue
                    if n_known == n_layers:
                        covered[r, c] += overlap
                    for layer in range(n_layers):
                        part, before = amounts[layer, i, j] * (overlap / area), sums[layer, r, c]
                        if np.isfinite(part):
                            sums[layer, r, c] = part if np.isnan(before) else before + part
