"""Sums over a disc round each pixel, for the retention adjustment."""

import numpy as np

from stormgrid.jit import kernel


@kernel
def disc_sums(values: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """The sum over a disc round each pixel.

    `reaches` is (row, row of its disc): the disc's half-width there, or -1 beyond the disc.
    """
    height, width = values.shape
    running, out = np.zeros((height, width + 1), np.int64), np.zeros((height, width), np.int64)
    for row in range(height):
        for at in range(width):
            running[row, at + 1] = running[row, at] + values[row, at]
    for row in range(height):
        for index in range(reaches.shape[1]):
            other, reach = row + index - reaches.shape[1] // 2, reaches[row, index]
            if 0 <= other < height and reach >= 0:
                for at in range(width):
                    left, right = max(at - reach, 0), min(at + reach + 1, width)
                    out[row, at] += running[other, right] - running[other, left]
    return out


@kernel
def overlay(base: np.ndarray, values: np.ndarray, rows: np.ndarray, takes: np.ndarray) -> None:
    """Write the values that are not NaN over `base`, where a pixel's row takes them.

    All are flat, and the first two float32. It blends bits, since a branch on the class would
    often be mispredicted.
    """
    old, new = base.view(np.int32), values.view(np.int32)
    for at in range(len(base)):
        mask = -np.int32(takes[rows[at]] & (values[at] == values[at]))
        old[at] = (new[at] & mask) | (old[at] & ~mask)
