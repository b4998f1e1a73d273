"""The part of a source raster that is needed, in squares that no file's blocks cut through."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from stormgrid.grid.windows import Window

Blocks = tuple[np.ndarray, np.ndarray]  # rows and columns

SIDE = 16  # a TIFF's tiles are multiples of this


@dataclass(frozen=True, eq=False)
class Cells:
    corner: tuple[int, int]  # the first cell's row and column
    is_needed: np.ndarray
    _blocks: dict[tuple[int, int], Blocks] = field(
        default_factory=dict
    )  # a scene's bands share them

    @classmethod
    def of_pixels(cls, rows: np.ndarray, columns: np.ndarray, wanted: np.ndarray | None) -> Self:
        """From source indices, which broadcast to `wanted` and are -1 outside the source."""
        rows, columns = rows // SIDE, columns // SIDE
        if rows.shape != columns.shape:  # the grids are parallel, so each run of a cell is merged
            row_starts, column_starts = _run_starts(rows.ravel()), _run_starts(columns.ravel())
            rows, columns = np.broadcast_arrays(rows[row_starts], columns[:, column_starts])
            if wanted is not None:
                wanted = np.maximum.reduceat(wanted.view(np.uint8), row_starts, axis=0)
                wanted = np.maximum.reduceat(wanted, column_starts, axis=1) > 0
        inside = (rows >= 0) & (columns >= 0) & (True if wanted is None else wanted)
        rows, columns = rows[inside], columns[inside]
        if not rows.size:
            return cls((0, 0), np.zeros((0, 0), bool))
        top, left = int(rows.min()), int(columns.min())
        is_needed = np.zeros((rows.max() - top + 1, columns.max() - left + 1), bool)
        is_needed[rows - top, columns - left] = True
        return cls((top, left), is_needed)

    def blocks(self, shape: tuple[int, int]) -> Blocks:
        """The row and column of each block of this shape that holds a needed cell, in order."""
        if shape not in self._blocks:
            self._blocks[shape] = self._find_blocks(shape)
        return self._blocks[shape]

    def _find_blocks(self, shape: tuple[int, int]) -> Blocks:
        needed, firsts = self.is_needed, []
        for axis, size in enumerate(shape):
            n_cells, start = needed.shape[axis], self.corner[axis] * SIDE
            blocks = np.arange(start // size, -(-(start + n_cells * SIDE) // size))
            first, stop = (blocks * size - start) // SIDE, -(-((blocks + 1) * size - start) // SIDE)
            running = np.insert(needed.cumsum(axis), 0, 0, axis)
            needed = running.take(stop, axis, mode="clip") > running.take(first, axis, mode="clip")
            firsts.append(start // size)
        rows, columns = np.nonzero(needed)
        return rows + firsts[0], columns + firsts[1]

    def block_windows(self, shape: tuple[int, int]) -> list[Window]:
        """Those blocks in pixels, with neighbours joined where they make a rectangle."""
        rows, columns = self.blocks(shape)
        if not len(rows):
            return []
        runs = [(0, len(rows))]
        if len(rows) < (np.ptp(rows) + 1) * (np.ptp(columns) + 1):
            breaks = np.flatnonzero((np.diff(rows) != 0) | (np.diff(columns) != 1)) + 1
            runs = list(zip([0, *breaks], [*breaks, len(rows)], strict=True))
        height, width = shape
        return [
            (
                slice(int(rows[first]) * height, int(rows[stop - 1] + 1) * height),
                slice(int(columns[first]) * width, int(columns[stop - 1] + 1) * width),
            )
            for first, stop in runs
        ]


def _run_starts(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))
