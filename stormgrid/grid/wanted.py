"""The pixels of a window that are wanted, and the blocks of a file that hold them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.grid.resample import Patch, View
from stormgrid.grid.windows import Window, crop, overlap


@dataclass(frozen=True, eq=False)
class Blocks:
    """The tiles or strips of a file that one patch needs, row by row."""

    source: GeoBox
    patch: Patch
    shape: tuple[int, int]  # of one block, in pixels
    rows: np.ndarray  # counted in blocks
    columns: np.ndarray

    def windows(self) -> list[Window]:
        """The blocks' pixels in the patch, with neighbours joined where they make a rectangle."""
        rows, columns, (height, width) = self.rows, self.columns, self.shape
        edges = [0, len(rows)]
        if len(rows) < (np.ptp(rows) + 1) * (np.ptp(columns) + 1):
            edges[1:1] = np.flatnonzero((np.diff(rows) != 0) | (np.diff(columns) != 1)) + 1
        runs = (
            (
                slice(int(rows[first]) * height, int(rows[stop - 1] + 1) * height),
                slice(int(columns[first]) * width, int(columns[stop - 1] + 1) * width),
            )
            for first, stop in pairwise(edges)
        )
        return [part for run in runs if (part := overlap(run, self.patch.inside))]

    @cached_property
    def shares(self) -> np.ndarray:
        """How much of each block's ground the patch covers, from 0 to 1."""
        (height, width), (top, left) = self.shape, (span.start for span in self.patch.span)
        boxes = shapely.box(
            self.columns * width - left,
            self.rows * height - top,
            np.minimum((self.columns + 1) * width, self.source.width) - left,
            np.minimum((self.rows + 1) * height, self.source.height) - top,
        )
        covered = shapely.intersection(boxes, self.patch.lookup.footprint)
        return np.asarray(shapely.area(covered) / shapely.area(boxes))


class Wanted:
    """Some pixels of a view. A scene's files share one, so their blocks are worked out once."""

    def __init__(self, view: View, pixels: np.ndarray | None = None) -> None:
        """Want `pixels`, or else all. They are kept as bits, since a stack has many."""
        self.view, self._bits = view, None if pixels is None else np.packbits(pixels)
        self._blocks: dict[tuple[GeoBox, tuple[int, int]], list[Blocks]] = {}

    @property
    def is_all(self) -> bool:
        return self._bits is None

    @property
    def pixels(self) -> np.ndarray:
        shape = self.view.shape
        if self._bits is None:
            return np.ones(shape, bool)
        return np.unpackbits(self._bits, count=shape[0] * shape[1]).view(bool).reshape(shape)

    def blocks(self, source: GeoBox, shape: tuple[int, int]) -> list[Blocks]:
        """The blocks of this shape that hold a wanted pixel, for each patch that needs any."""
        if (found := self._blocks.get((source, shape))) is None:
            each = (self._blocks_under(source, patch, shape) for patch in self.view.patches(source))
            found = self._blocks[source, shape] = [blocks for blocks in each if len(blocks.rows)]
        return found

    def _blocks_under(self, source: GeoBox, patch: Patch, shape: tuple[int, int]) -> Blocks:
        own = crop(self.pixels, self.view.window, patch.window)
        under = crop(patch.lookup.scatter(own), patch.span, patch.inside)
        tops, lefts = (
            np.maximum(np.arange(-(span.start % size), span.stop - span.start, size), 0)
            for span, size in zip(patch.inside, shape, strict=True)
        )
        by_block_row = [under[top:stop].any(axis=0) for top, stop in pairwise([*tops, None])]
        rows, columns = np.nonzero(np.logical_or.reduceat(by_block_row, lefts, axis=1))
        top, left = patch.inside[0].start // shape[0], patch.inside[1].start // shape[1]
        return Blocks(source, patch, shape, rows + top, columns + left)
