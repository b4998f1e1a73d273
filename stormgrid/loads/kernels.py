"""Sums over a disc round each pixel, for the retention adjustment."""

import numpy as np

from stormgrid.jit import kernel


@kernel
def disc_sums(values: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """The sum over a disc round each pixel, given the disc's half-width on each of its rows."""
    height, width = values.shape
    running, out = np.zeros((height, width + 1), np.int64), np.zeros((height, width), np.int64)
    for row in range(height):
        for at in range(width):
            running[row, at + 1] = running[row, at] + values[row, at]
    for row in range(height):
        for index in range(len(reaches)):
            other, reach = row + index - len(reaches) // 2, reaches[index]
            if 0 <= other < height:
                for at in range(width):
                    out[row, at] += (
                        running[other, min(at + reach + 1, width)]
                        - running[other, max(at - reach, 0)]
                    )
    return out
