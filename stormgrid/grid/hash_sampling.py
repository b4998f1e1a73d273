"""A key from 0 to 1 for each pixel, which looks random but depends only on its position."""

import numpy as np

from stormgrid.jit import kernel


@kernel
def _random_key(row: int, column: int) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014)."""
    mixed = (np.uint64(row) << np.uint64(32) | np.uint64(column)) + np.uint64(1)
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((mixed ^ mixed >> np.uint64(31)) >> np.uint64(11))) * 2.0**-53


@kernel
def random_keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    out = np.empty(len(rows))
    for at in range(len(rows)):
        out[at] = _random_key(rows[at], columns[at])
    return out


@kernel
def draw(
    classes: np.ndarray, top: int, left: int, limits: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and random keys that are under their class's limit. Adds to `counts`."""
    places, n_drawn = np.empty((classes.size, 2), np.int64), 0
    for row in range(classes.shape[0]):
        for column in range(classes.shape[1]):
            counts[classes[row, column]] += 1
            if _random_key(top + row, left + column) < limits[classes[row, column]]:
                places[n_drawn, 0], places[n_drawn, 1] = row, column
                n_drawn += 1
    rows, columns = places[:n_drawn, 0].copy(), places[:n_drawn, 1].copy()
    return rows, columns, random_keys(rows + top, columns + left)
