"""Stack several observations of the same pixels, and take their median."""

from functools import lru_cache

import numpy as np

from stormgrid.jit import kernel

_TILE_BYTES = 512  # of each day at a time, so that fifty days stay in the first-level cache


@kernel
def copy_valid(
    values: np.ndarray, valid: np.ndarray, used: np.ndarray, fill: float, out: np.ndarray
) -> int:
    """Set `out[:] = where(used & valid, values, fill)`, and count used pixels that are invalid.

    The two masks come as bytes, since a loop over booleans is not vectorised.
    """
    n_missing = np.uint32(0)
    for at in range(len(values)):
        value, is_valid, is_used = values[at], valid[at], used[at]
        out[at] = value if is_used & is_valid else fill
        n_missing = np.uint32(n_missing + (is_used > is_valid))
    return int(n_missing)


def median(stack: np.ndarray, fill: float) -> np.ndarray:
    """The median over (day, y, x), in the input's type. Nodata is `fill`, going in and out."""
    out = np.empty(stack.shape[1:], stack.dtype)
    median_into(stack.reshape(len(stack), -1), fill, out.reshape(-1), slice(0, out.size))
    return out


def median_into(stack: np.ndarray, fill: float, out: np.ndarray, pixels: slice) -> None:
    """The median over (day, pixel), for one run of the pixels."""
    kind, is_whole = stack.dtype.type, stack.dtype.kind != "f"
    last = kind(np.iinfo(kind).max if is_whole else np.inf)
    pairs = _sorting_network(len(stack))
    _median(stack, pairs, kind(fill), last, is_whole, pixels.start, out[pixels])


@kernel
def _median(
    stack: np.ndarray,
    pairs: np.ndarray,
    fill: float,
    last: float,
    is_whole: bool,
    offset: int,
    out: np.ndarray,
) -> None:
    """Sort each pixel's days and take the middle. Nodata becomes `last`, so that it sorts last."""
    tile = _TILE_BYTES // stack.itemsize
    ordered, counts = np.zeros((len(stack), tile), stack.dtype), np.empty(tile, np.uint16)
    for start in range(0, len(out), tile):
        size = min(tile, len(out) - start)
        counts[:] = 0
        for day in range(len(stack)):
            given, row = stack[day, offset + start : offset + start + size], ordered[day]
            for pixel in range(size):
                is_data = (given[pixel] != fill) & (given[pixel] == given[pixel])
                row[pixel] = given[pixel] if is_data else last
                counts[pixel] += is_data
        for pair in range(len(pairs)):
            lower, upper = ordered[pairs[pair, 0]], ordered[pairs[pair, 1]]
            for pixel in range(tile):
                a, b = lower[pixel], upper[pixel]
                lower[pixel], upper[pixel] = (a if a < b else b), (b if a < b else a)
        for pixel in range(size):
            count = int(counts[pixel])
            below = ordered[max(count - 1, 0) // 2, pixel]
            middle = (np.float64(below) + np.float64(ordered[count // 2, pixel])) / 2
            middle = np.rint(middle) if is_whole else middle
            # The mean of two digital numbers must not turn into the nodata value.
            out[start + pixel] = fill if count == 0 else below if middle == fill else middle


@lru_cache(maxsize=256)
def _sorting_network(n_rows: int) -> np.ndarray:
    """The pairs of rows that Batcher's (1968) odd-even merge sort compares, in order.

    It has no branches, so it sorts many pixels at once.
    """
    pairs, run = [], 1
    while run < n_rows:
        gap = run
        while gap:
            for first in range(gap % run, n_rows - gap, 2 * gap):
                for at in range(first, min(first + gap, n_rows - gap)):
                    if at // (2 * run) == (at + gap) // (2 * run):
                        pairs.append((at, at + gap))
            gap //= 2
        run *= 2
    return np.array(pairs, np.uint32).reshape(-1, 2)
