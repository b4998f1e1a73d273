"""A band's mean and deviation over a window, as codes that index a table.

Values are rounded to whole levels before they are added, so a window's sums do not depend on
where the running sum began. Level 0 and code 0 mean "missing".
"""

import numpy as np

from stormgrid.bayes.lanes import ROW_STEP, WIDTH, float32_as_bits, sum_block
from stormgrid.jit import kernel

TOP_LEVEL = 509  # the square of the sum of 81 levels fits an int32
N_CODES = 256
FEWEST_FOR_DEVIATION = 4  # as in the corner of a scene
PARTS_PER_BIT = 4096  # of the integers in a compiled table
_ONE_PIXEL = 1 << 16  # pixels are counted in the upper half of the sum of their levels
_CODE_OF_ONE = (127 << 3) - 1


@kernel
def _level(value: np.float32, low: np.float32, gain: np.float32) -> np.int32:
    level = min(max((value - low) * gain + np.float32(1.5), np.float32(1)), np.float32(TOP_LEVEL))
    return np.int32(level if np.isfinite(value) else np.float32(0))


@kernel
def to_levels(values: np.ndarray, low: np.float32, gain: np.float32, out: np.ndarray) -> None:
    for pixel in range(len(values)):
        out[pixel] = _level(values[pixel], low, gain)


@kernel
def _mean_code(count: np.int32, total: np.int32) -> np.int32:
    """The code of a window's mean: one for each two levels."""
    half = np.float32(total) / np.float32(max(np.int32(2 * count), np.int32(1)))
    return np.int32(np.int32(half) + (count > 0))


@kernel
def _deviation_code(count: np.int32, total: np.int32, squares: np.int32) -> np.int32:
    """A code of eight per doubling of 1 + variance: a float's leading bits are its logarithm."""
    scatter = np.float32(np.int32(count * squares - total * total))
    variance = scatter / np.float32(max(np.int32(count * count), np.int32(1)))
    code = (float32_as_bits(variance + np.float32(1)) >> 20) - _CODE_OF_ONE
    return np.int32(code if count >= FEWEST_FOR_DEVIATION else 0)


@kernel
def codes_around(
    values: np.ndarray,
    seen: np.ndarray,
    starts: np.ndarray,
    size: int,
    low: np.float32,
    gain: np.float32,
) -> np.ndarray:
    """Each sample's codes of the mean and the deviation, given `squares_around`'s starts."""
    out, margin = np.empty((len(starts), 2), np.uint8), (starts.shape[1] - size) // 2
    for sample in range(len(starts)):
        count, total, squares = 0, 0, 0
        for row in range(margin, margin + size):
            first = starts[sample, row] + margin
            for at in range(first, first + size):
                level = _level(values[at], low, gain) * seen[at]
                count, total, squares = count + (level > 0), total + level, squares + level * level
        out[sample, 0] = _mean_code(np.int32(count), np.int32(total))
        out[sample, 1] = _deviation_code(np.int32(count), np.int32(total), np.int32(squares))
    return out


@kernel
def slide(levels: np.ndarray, row: int, size: int, is_first: bool, down: np.ndarray) -> None:
    """Centre `down`, the sums and squares of a window's height, on `row`. It has empty margins."""
    reach, margin = size // 2, (down.shape[1] - levels.shape[1]) // 2
    sums, squares = down[0, margin:], down[1, margin:]
    if is_first:
        for other in range(row - reach - 1, row + reach):
            _add_levels(levels, other, np.int32(1), sums, squares)
    _add_levels(levels, row + reach, np.int32(1), sums, squares)
    _add_levels(levels, row - reach - 1, np.int32(-1), sums, squares)


@kernel
def _add_levels(
    levels: np.ndarray, row: int, sign: np.int32, sums: np.ndarray, squares: np.ndarray
) -> None:
    if 0 <= row < len(levels):
        given = levels[row]
        for pixel in range(len(given)):
            level = np.int32(given[pixel])
            sums[pixel] += np.int32(sign * (level + _ONE_PIXEL * (level > 0)))
            squares[pixel] += np.int32(sign * level * level)


@kernel
def _across(down: np.ndarray, size: int, out: np.ndarray) -> None:
    """Sums of 3 or 9 neighbours. Loops of a fixed length unroll, so the outer one vectorises."""
    if size == 3:
        for pixel in range(len(out)):
            out[pixel] = down[pixel] + down[pixel + 1] + down[pixel + 2]
    else:
        for pixel in range(len(out)):
            total = np.int32(0)
            for offset in range(9):
                total = np.int32(total + down[pixel + offset])
            out[pixel] = total


@kernel
def add_texture(
    texture: tuple[np.ndarray, np.ndarray, np.ndarray],
    row: int,
    left: int,
    is_first: bool,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scores: np.ndarray,
) -> None:
    """Add the tables' bits to the (class, x) scores of one row. Rows must come in order.

    `texture` is the (band, y, x) levels and `CompiledTexture`'s windows and tables.
    """
    (levels, windows, tables), (down, across, rows, lanes) = texture, scratch
    sums, squares, width = across[0], across[1], scores.shape[1]
    for index in range(len(windows)):
        band, size, of_mean, of_deviation = windows[index]
        slide(levels[band], row, size, is_first, down[index])
        first = left + (down.shape[2] - levels.shape[2]) // 2 - size // 2
        _across(down[index, 0, first:], size, sums)
        if of_mean >= 0:
            out = rows[of_mean]
            for pixel in range(width):
                count, total = np.int32(sums[pixel] >> 16), np.int32(sums[pixel] & 0xFFFF)
                out[pixel] = ROW_STEP * _mean_code(count, total)
        if of_deviation >= 0:
            _across(down[index, 1, first:], size, squares)
            out = rows[of_deviation]
            for pixel in range(width):
                count, total = np.int32(sums[pixel] >> 16), np.int32(sums[pixel] & 0xFFFF)
                out[pixel] = ROW_STEP * _deviation_code(count, total, squares[pixel])
    for group in range(len(tables)):
        table = tables[group]
        for pixel in range(0, width, WIDTH):
            sum_block(table, rows, pixel, lanes)
        for lane in range(min(WIDTH, len(scores) - group * WIDTH)):
            parts, own = lanes[lane], scores[group * WIDTH + lane]
            for pixel in range(width):
                own[pixel] += np.float32(parts[pixel]) * np.float32(1 / PARTS_PER_BIT)


@kernel
def texture_scratch(
    texture: tuple[np.ndarray, np.ndarray, np.ndarray], width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    levels, windows, tables = texture
    padded = -(-width // WIDTH) * WIDTH
    return (
        np.zeros((len(windows), 2, levels.shape[2] + 8), np.int32),
        np.empty((2, width), np.int32),
        np.zeros((tables.shape[1], padded), np.uint16),
        np.empty((WIDTH, padded), np.int32),
    )
