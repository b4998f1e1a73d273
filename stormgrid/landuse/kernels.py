"""Label counts; Gaussian scores; and class probabilities averaged over windows, then calibrated.

Probabilities are rounded to integers before they are added, so a window's sum does not depend on
where the running sum began, and chunks join without a seam.
"""

import numpy as np

from stormgrid.bayes.powers import exp2, log2
from stormgrid.jit import kernel
from stormgrid.landuse.texture_kernels import add_texture, texture_scratch

FLOOR = 1e-3  # added before the logarithm: the network's smallest probabilities mean little
WHOLE = 65_535
_TILE = 480


@kernel
def count_codes(codes: np.ndarray, valid: np.ndarray, n_codes: int) -> np.ndarray:
    """`np.bincount(codes[valid], minlength=n_codes)`, for unsigned codes under `n_codes`."""
    tally = np.zeros((4, n_codes), np.int64)  # in a run of one code, no sum waits for the last
    for pixel in range(len(codes)):
        tally[pixel & 3, codes[pixel]] += valid[pixel]
    return tally[0] + tally[1] + tally[2] + tally[3]


@kernel
def quantise(probabilities: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Round (class, pixel) probabilities to parts of `WHOLE`, and unseen pixels to 0."""
    out = np.empty(probabilities.shape, np.uint16)
    for index in range(len(probabilities)):
        given, row = probabilities[index], out[index]
        for pixel in range(len(seen)):
            part = np.int32(given[pixel] * np.float32(WHOLE) + np.float32(0.5))
            row[pixel] = min(part, WHOLE) if seen[pixel] else 0
    return out


@kernel
def squares_around(
    rows: np.ndarray, columns: np.ndarray, reach: int, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions of the pixels near the samples, each once, and -1 for those off the edge.

    Then, per sample, where each row of its square begins among them.
    """
    side = 2 * reach + 1
    places = np.full((height + 2 * reach, width + 2 * reach), -1, np.int32)
    for sample in range(len(rows)):
        places[rows[sample] : rows[sample] + side, columns[sample] : columns[sample] + side] = 0
    needed, count = np.empty(min(places.size, len(rows) * side * side), np.int64), 0
    for row in range(places.shape[0]):
        for column in range(places.shape[1]):
            if places[row, column] == 0:
                is_inside = reach <= row < height + reach and reach <= column < width + reach
                needed[count] = (row - reach) * width + column - reach if is_inside else -1
                places[row, column] = count
                count += 1
    starts = np.empty((len(rows), side), np.int32)
    for sample in range(len(rows)):
        for row in range(side):
            starts[sample, row] = places[rows[sample] + row, columns[sample]]
    return needed[:count], starts


@kernel
def sums_around(parts: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Sum (class, pixel) parts to (sample, window, class), given `squares_around`'s starts."""
    side = starts.shape[1]
    out = np.empty((len(starts), len(sizes), len(parts)), np.float32)
    running = np.zeros(parts.shape[1] + 1, np.int64)
    for index in range(len(parts)):
        for at in range(parts.shape[1]):
            running[at + 1] = running[at] + parts[index, at]
        for sample in range(len(starts)):
            for window in range(len(sizes)):
                margin, total = (side - sizes[window]) // 2, 0
                for row in range(margin, side - margin):
                    first = starts[sample, row]
                    total += running[first + side - margin] - running[first + margin]
                out[sample, window, index] = total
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
    probabilities: np.ndarray,
    texture: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
) -> None:
    """Classify the part of (class, y, x) `parts` that begins at `top` and `left`.

    `weights` is (class, window, class). `probabilities` is filled unless it is empty.
    `texture` is from `CompiledTexture.over`, for the same pixels as `parts`.
    """
    n_classes, n_rows, n_columns = parts.shape
    height, width = classes.shape
    down = np.zeros((len(sizes), n_classes, n_columns), np.int32)
    running = np.zeros(n_columns + 2 * sizes.max() + 1, np.int32)
    logs = np.empty((n_classes, width), np.float32)
    scores = np.empty((n_classes, width), np.float32)
    if texture is not None:
        scratch = texture_scratch(texture, width)
    for window in range(len(sizes)):
        reach = sizes[window] // 2
        for row in range(max(top - reach - 1, 0), min(top + reach, n_rows)):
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
            _log_probabilities(logs, confidence[row])
            _mix(logs, weights[:, window], scores)
        if texture is not None:
            add_texture(texture, top + row, left, row == 0, scratch, scores)
        softmax(scores, classes[row], confidence[row])
        if probabilities.size:
            for index in range(n_classes):
                for pixel in range(width):
                    probabilities[index, row, pixel] = scores[index, pixel] * confidence[row, pixel]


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
    """Sum each window along a row. The running sum may wrap round, which its differences undo."""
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
def _log_probabilities(sums: np.ndarray, scratch: np.ndarray) -> None:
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
    whole = len(logs) - len(logs) % 3  # three rows at a time save most loads and stores
    for index in range(len(scores)):
        out, own = scores[index], weights[index]
        for other in range(0, whole, 3):
            a, b, c = own[other], own[other + 1], own[other + 2]
            first, second, third = logs[other], logs[other + 1], logs[other + 2]
            for pixel in range(len(out)):
                out[pixel] = out[pixel] + a * first[pixel] + b * second[pixel] + c * third[pixel]
        for other in range(whole, len(logs)):
            weight, row = own[other], logs[other]
            for pixel in range(len(out)):
                out[pixel] += weight * row[pixel]


@kernel
def softmax(scores: np.ndarray, classes: np.ndarray, confidence: np.ndarray) -> None:
    """Pick each pixel's class, the first in a tie, and turn `scores` into odds against it."""
    best = scores[0].copy()
    classes[:] = 0
    for index in range(1, len(scores)):
        row = scores[index]
        # A product stands in for a branch in this hot loop. The index only grows, so the
        # largest is the latest to take the lead.
        for pixel in range(len(best)):
            classes[pixel] = max(classes[pixel], np.uint16(index * (row[pixel] > best[pixel])))
            best[pixel] = max(best[pixel], row[pixel])
    confidence[:] = 0
    for index in range(len(scores)):
        row = scores[index]
        for pixel in range(len(best)):
            row[pixel] = exp2(row[pixel] - best[pixel])
        for pixel in range(len(best)):
            confidence[pixel] += row[pixel]
    for pixel in range(len(best)):
        confidence[pixel] = np.float32(1) / confidence[pixel]


@kernel
def gaussian_scores(
    values: np.ndarray,
    means: np.ndarray,
    whitening: np.ndarray,
    constants: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Write (class, pixel) constants less squared distances. `whitening` is lower-triangular."""
    centred, axis = np.empty((len(values), _TILE), np.float32), np.empty(_TILE, np.float32)
    for start in range(0, values.shape[1], _TILE):
        size = min(_TILE, values.shape[1] - start)
        for index in range(len(means)):
            out = scores[index, start : start + size]
            out[:] = constants[index]
            for row in range(len(values)):
                given = values[row, start : start + size]
                own = centred[row]
                mean = means[index, row]
                for pixel in range(size):
                    own[pixel] = given[pixel] - mean
                axis[:] = 0
                for column in range(row + 1):
                    weight, other = whitening[index, row, column], centred[column]
                    for pixel in range(size):
                        axis[pixel] += weight * other[pixel]
                for pixel in range(size):
                    out[pixel] -= axis[pixel] * axis[pixel]
