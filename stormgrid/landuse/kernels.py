"""Average class probabilities over two windows, and calibrate them.

Probabilities are rounded to integers before they are added, so a window's sum does not depend on
where the running sum began, and chunks join without a seam.
"""

import numpy as np

from stormgrid.bayes.powers import exp2, log2
from stormgrid.jit import kernel

FLOOR = 1e-3  # added before the logarithm: the network's smallest probabilities mean little
WHOLE = 65_535


@kernel
def quantise(shares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(class, pixel) probabilities as parts of `WHOLE`, and 0 where a pixel was not seen."""
    out = np.empty(shares.shape, np.uint16)
    for index in range(len(shares)):
        given, row = shares[index], out[index]
        for pixel in range(len(seen)):
            part = np.int32(given[pixel] * np.float32(WHOLE) + np.float32(0.5))
            row[pixel] = min(part, WHOLE) if seen[pixel] else 0
    return out


@kernel
def sums_around(parts: np.ndarray, places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(sample, window, class) sums. `places` gives each sample's square of rows in `parts`."""
    middle = places.shape[1] // 2
    rings = np.zeros((middle + 1, parts.shape[1]), np.int32)
    out = np.zeros((len(places), len(sizes), parts.shape[1]), np.float32)
    for sample in range(len(places)):
        rings[:] = 0
        for row in range(places.shape[1]):
            for column in range(places.shape[2]):
                ring, at = max(abs(row - middle), abs(column - middle)), places[sample, row, column]
                for index in range(parts.shape[1]):
                    rings[ring, index] += parts[at, index]
        for window in range(len(sizes)):
            out[sample, window] = rings[: sizes[window] // 2 + 1].sum(axis=0)
    return out


@kernel
def calibrate(
    parts: np.ndarray,
    top: int,
    left: int,
    sizes: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    classes: np.ndarray,
    confidence: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Classify the part of (class, y, x) `parts` that begins at `top` and `left`.

    `weights` is (class, window, class). `shares` is filled unless it is empty.
    """
    n_classes, n_rows, n_columns = parts.shape
    height, width = classes.shape
    down = np.zeros((len(sizes), n_classes, n_columns), np.int32)
    running = np.zeros(n_columns + 2 * sizes.max() + 1, np.int32)
    logs, scores = (
        np.empty((n_classes, width), np.float32),
        np.empty((n_classes, width), np.float32),
    )
    for window in range(len(sizes)):
        for row in range(
            max(top - sizes[window] // 2 - 1, 0), min(top + sizes[window] // 2, n_rows)
        ):
            _add_row(down[window], parts, row, 1)
    for row in range(height):
        for index in range(n_classes):
            scores[index] = bias[index]
        for window in range(len(sizes)):
            reach = sizes[window] // 2
            _add_row(down[window], parts, top + row + reach, 1)
            _add_row(down[window], parts, top + row - reach - 1, -1)
            for index in range(n_classes):
                _sum_across(down[window, index], left, reach, running, logs[index])
            _log_shares(logs, confidence[row])
            _mix(logs, weights[:, window], scores)
        _softmax(scores, classes[row], confidence[row])
        if shares.size:
            for index in range(n_classes):
                for pixel in range(width):
                    shares[index, row, pixel] = scores[index, pixel] * confidence[row, pixel]


@kernel
def _add_row(sums: np.ndarray, parts: np.ndarray, row: int, sign: int) -> None:
    if 0 <= row < parts.shape[1]:
        for index in range(len(sums)):
            given, out = parts[index, row], sums[index]
            for pixel in range(len(out)):
                out[pixel] += np.int32(sign) * np.int32(given[pixel])


@kernel
def _sum_across(
    row: np.ndarray, left: int, reach: int, running: np.ndarray, out: np.ndarray
) -> None:
    """The running sum may wrap round, which its differences undo."""
    running[: reach + 1] = 0
    ahead, total = running[reach + 1 :], np.int32(0)
    for pixel in range(len(row)):
        total = np.int32(total + row[pixel])
        ahead[pixel] = total
    ahead[len(row) :] = total
    before, after = running[left:], running[left + 2 * reach + 1 :]
    for pixel in range(len(out)):
        out[pixel] = np.int32(after[pixel] - before[pixel])


@kernel
def _log_shares(sums: np.ndarray, scratch: np.ndarray) -> None:
    scratch[:] = 0
    for index in range(len(sums)):
        row = sums[index]
        for pixel in range(len(scratch)):
            scratch[pixel] += row[pixel]
    for pixel in range(len(scratch)):
        scratch[pixel] = np.float32(1) / max(scratch[pixel], np.float32(1))
    for index in range(len(sums)):
        row = sums[index]
        for pixel in range(len(scratch)):
            row[pixel] = log2(row[pixel] * scratch[pixel] + np.float32(FLOOR))


@kernel
def _mix(logs: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> None:
    for index in range(len(scores)):
        out = scores[index]
        for other in range(len(logs)):
            weight, row = weights[index, other], logs[other]
            for pixel in range(len(out)):
                out[pixel] += weight * row[pixel]


@kernel
def _softmax(scores: np.ndarray, classes: np.ndarray, confidence: np.ndarray) -> None:
    """Leaves each class's odds against the best in `scores`. A tie goes to the first."""
    best = scores[0].copy()
    classes[:] = 0
    for index in range(1, len(scores)):
        row = scores[index]
        for pixel in range(len(best)):
            classes[pixel] = np.uint16(index) if row[pixel] > best[pixel] else classes[pixel]
        for pixel in range(len(best)):
            best[pixel] = row[pixel] if row[pixel] > best[pixel] else best[pixel]
    confidence[:] = 0
    for index in range(len(scores)):
        row = scores[index]
        for pixel in range(len(best)):
            row[pixel] = exp2(row[pixel] - best[pixel])
        for pixel in range(len(best)):
            confidence[pixel] += row[pixel]
    for pixel in range(len(best)):
        confidence[pixel] = np.float32(1) / confidence[pixel]
