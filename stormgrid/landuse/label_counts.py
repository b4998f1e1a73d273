"""Where the labels are, and how many pixels each class has."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.hash_sampling import random_keys
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import (
    DEFAULT_CHUNK,
    Window,
    box_of,
    chunk_windows,
    cover,
    margins,
    out_to_limits,
    subgrid,
    whole,
)
from stormgrid.landuse.labels import Labels, RasterLabels, ShapeLabels, add_counts
from stormgrid.landuse.legend import Label, Legend

_THREADS = 4
_BLOCK_TILES, _ENOUGH_TILES = 8, 2**14  # 512-pixel blocks, which add up to about one scene


@dataclass(frozen=True)
class LabelCounts:
    labels: Labels
    grid: GeoBox
    windows: list[Window] = field(compare=False)  # the chunks that hold labels
    counts: Counter[Label]

    @property
    def legend(self) -> Legend:
        return Legend(tuple(sorted(self.counts)))

    @property
    def is_training_sites(self) -> bool:
        """Whether the labels are polygons with gaps between them, and not a whole map."""
        if not isinstance(self.labels, ShapeLabels):
            return False
        shapes = self.labels.footprints(self.grid)
        extent = shapely.box(*shapely.total_bounds(shapes))
        return bool(0 < np.nansum(shapely.area(shapes)) < extent.area / 4)

    def checked(self, covered_by: str) -> "LabelCounts":
        labels = self.labels
        if not self.counts:
            raise InputError(
                f"{labels.subject} ({labels.place}) has no class on any pixel of {covered_by} "
                f"({describe_extent(self.grid)}). Check its place, its CRS and its nodata value."
            )
        drawn = labels.legend.labels if isinstance(labels, ShapeLabels) else ()
        if absent := [label for label in drawn if label not in self.counts]:
            warn(f"The classes {listing(absent)} label no pixel of {covered_by}, and are left out.")
        return self


def count_labels(labels: Labels, grid: GeoBox, chunks: tuple[int, int]) -> LabelCounts:
    tree = shapely.STRtree(labels.footprints(grid))
    near = [window for window in chunk_windows(grid, *chunks) if len(tree.query(box_of(window)))]
    if isinstance(labels, RasterLabels) and labels.only:
        near = [window for window in near if labels.only.under(window).any()]
    with ThreadPoolExecutor(_THREADS) as pool:
        each = pool.map if len(near) > 1 else map  # a new thread must first open PROJ's database
        counts = list(each(partial(labels.count, grid), near))
    windows = [window for window, found in zip(near, counts, strict=True) if found]
    return LabelCounts(labels, grid, windows, add_counts(counts, labels.subject))


def count_in_margin(labels: RasterLabels, grid: GeoBox, limits: Window) -> Counter[Label]:
    """Count the labels between the edge of a grid and `limits`."""
    strips = (
        strip
        for window in chunk_windows(grid, DEFAULT_CHUNK, DEFAULT_CHUNK)
        for strip in margins(window, out_to_limits(window, grid, limits)).values()
        if not labels.only or labels.only.under(strip).any()
    )
    return add_counts((labels.count(grid, strip) for strip in strips), labels.subject)


def count_within(
    labels: RasterLabels, grid: GeoBox, coverage: TileMask, chunk: int, wanted: float
) -> tuple[LabelCounts, bool]:
    """Count the labels on the covered tiles, and say whether all those tiles were read.

    A region is judged from a spread of blocks, so that planning and training stay bounded.
    """
    tiles = coverage.tiles & TileMask.of(grid, labels.footprints(grid)).tiles
    rows, columns = np.nonzero(tiles)
    random_key = random_keys(rows // _BLOCK_TILES, columns // _BLOCK_TILES)
    n_tiles, ordered = _ENOUGH_TILES, np.sort(random_key)
    while True:
        chosen, is_whole = tiles.copy(), n_tiles >= len(random_key)
        if not is_whole:
            chosen[rows, columns] = random_key <= ordered[n_tiles]
        labelled = count_labels(replace(labels, only=TileMask(chosen)), grid, (chunk, chunk))
        if is_whole or labelled.counts.total() >= wanted:
            return labelled, is_whole
        n_tiles *= 4


def count_training_labels(
    labels: Labels, scenes: GeoBox, area: Window, coverage: TileMask, chunk: int, wanted: int
) -> LabelCounts:
    """Count the area's labels, and unless they are plenty, those around it too."""
    if isinstance(labels, RasterLabels):
        labelled, _ = count_within(labels, subgrid(scenes, area), coverage, chunk, wanted)
        if labelled.counts.total() >= wanted / 4:
            return labelled
    return _count_around(labels, scenes, area, chunk, wanted)


def _count_around(
    labels: Labels, scenes: GeoBox, area: Window, chunk: int, wanted: int
) -> LabelCounts:
    """The counts of the area, widened over the scenes where labels outside it are of use.

    Drawn labels are scarce, so all of them count. A raster may cover a continent, so the area
    grows only until it holds a quarter of the wanted pixels: each step reads more of the scenes.
    """
    everything, bounds = whole(scenes), np.array(box_of(area).bounds)
    if isinstance(labels, ShapeLabels):
        shapes = labels.footprints(scenes)
        on_scenes = shapes[shapely.intersects(shapes, box_of(everything))]
        bounds = shapely.total_bounds([box_of(area), *on_scenes])
    while True:
        window = cover(tuple(bounds), within=everything) or area
        labelled = count_labels(labels, subgrid(scenes, window), (chunk, chunk))
        is_enough = isinstance(labels, ShapeLabels) or labelled.counts.total() >= wanted / 4
        if is_enough or window == everything:
            return labelled
        bounds += np.array([-1, -1, 1, 1]) * max(8, (bounds[2:] - bounds[:2]).max() // 5)
