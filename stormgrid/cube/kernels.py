"""Combine several observations of the same pixels."""

import numpy as np

from stormgrid.jit import kernel

_TILE = 240  # pixels at a time, so that fifty observations of them stay in the first-level cache


def median(stack: np.ndarray, fill: float) -> np.ndarray:
    """The median over (day, y, x), in the input's type. Nodata is `fill`, going in and out."""
    out = np.empty(stack.shape[1:], stack.dtype)
    _median(stack.reshape(len(stack), -1), float(fill), stack.dtype.kind != "f", out.reshape(-1))
    return out


@kernel
def _median(stack: np.ndarray, fill: float, is_whole: bool, out: np.ndarray) -> None:
    ordered, counts = np.zeros((len(stack), _TILE), np.float32), np.empty(_TILE, np.int32)
    for start in range(0, len(out), _TILE):
        size = min(_TILE, len(out) - start)
        counts[:] = 0
        for day in range(len(stack)):
            given, row = stack[day, start : start + size], ordered[day]
            for pixel in range(size):
                value = np.float32(given[pixel])
                is_nodata = (value == np.float32(fill)) | np.isnan(value)
                row[pixel] = np.inf if is_nodata else value
                counts[pixel] += not is_nodata
        _sort_columns(ordered)
        for pixel in range(size):
            count = counts[pixel]
            lower = ordered[max(count - 1, 0) // 2, pixel]
            middle = (np.float64(lower) + np.float64(ordered[count // 2, pixel])) / 2
            middle = np.rint(middle) if is_whole else middle
            # The mean of two digital numbers must not turn into the nodata value.
            out[start + pixel] = fill if count == 0 else lower if middle == fill else middle


@kernel
def _sort_columns(rows: np.ndarray) -> None:
    """Batcher's (1968) odd-even merge sort. It has no branches, so it sorts many pixels at once."""
    run = 1
    while run < len(rows):
        gap = run
        while gap:
            for first in range(gap % run, len(rows) - gap, 2 * gap):
                for low in range(first, min(first + gap, len(rows) - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        lower, upper = rows[low], rows[low + gap]
                        for pixel in range(len(lower)):
                            a, b = lower[pixel], upper[pixel]
                            lower[pixel], upper[pixel] = (a if a < b else b), (b if a < b else a)
            gap //= 2
        run *= 2


@kernel
def fill_invalid(values: np.ndarray, valid: np.ndarray, fill: float) -> None:
    """In place. NumPy's `where` takes several times as long."""
    for at in range(len(values)):
        values[at] = values[at] if valid[at] else fill
