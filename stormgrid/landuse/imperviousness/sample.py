"""A sample of a grid's pixels. It depends on their positions alone, and so not on any chunks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.hash_sampling import random_keys
from stormgrid.grid.windows import Window, overlap, shape_of, whole
from stormgrid.landuse.features.spec import Bands

_SIDE = 64  # of the squares that are read
_MOST_SQUARES, _MOST_PIXELS, _MOST_LABELLED = 96, 40_000, 12_000


class Square(NamedTuple):
    """The sampled pixels of one window."""

    window: Window
    rows: np.ndarray  # within the window
    columns: np.ndarray

    def pick(self, bands: Bands, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The sampled (time, pixel) values of each band, given over the window."""
        return {name: bands[name][:, self.rows, self.columns] for name in names}


@dataclass(frozen=True)
class Sample:
    squares: tuple[Square, ...]
    shares: np.ndarray | None = None  # each pixel's label

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        rows = [each.rows + each.window[0].start for each in self.squares]
        columns = [each.columns + each.window[1].start for each in self.squares]
        return np.concatenate(rows), np.concatenate(columns)


def sample_scene(grid: GeoBox, is_wanted: Callable[[Window], bool]) -> Sample:
    windows = islice(filter(is_wanted, shuffled_windows(grid, whole(grid))), _MOST_SQUARES)
    squares = [Square(w, *np.nonzero(np.ones(shape_of(w), bool))) for w in windows]
    return Sample(_thinned(squares, _MOST_PIXELS))


def sample_labels(windows: Iterable[Window], read: Callable[[Window], np.ndarray]) -> Sample:
    """Sample the shares that `read` gives (NaN for none), reading on while all have one value."""
    found: list[tuple[Square, np.ndarray]] = []
    lowest, highest, n_pixels = np.inf, -np.inf, 0
    for window in windows:
        shares = read(window)
        if not (is_labelled := np.isfinite(shares)).any():
            continue
        lowest, highest = min(lowest, np.nanmin(shares)), max(highest, np.nanmax(shares))
        is_enough = len(found) >= _MOST_SQUARES and n_pixels >= _MOST_LABELLED
        if not is_enough or lowest < highest:
            found.append((Square(window, *np.nonzero(is_labelled)), shares))
            n_pixels += int(is_labelled.sum())
        if is_enough and lowest < highest:
            break
    squares = _thinned([square for square, _ in found], _MOST_LABELLED)
    labels = [shares[s.rows, s.columns] for s, (_, shares) in zip(squares, found, strict=True)]
    return Sample(squares, np.concatenate([np.empty(0), *labels]))


def shuffled_windows(grid: GeoBox, within: Window) -> Iterator[Window]:
    """The grid's squares that meet a window."""
    down, across = (np.arange(span.start // _SIDE, -(-span.stop // _SIDE)) for span in within)
    rows, columns = (each.ravel() for each in np.meshgrid(down, across, indexing="ij"))
    for at in np.argsort(random_keys(rows, columns)):
        top, left = int(rows[at]) * _SIDE, int(columns[at]) * _SIDE
        if window := overlap((slice(top, top + _SIDE), slice(left, left + _SIDE)), whole(grid)):
            yield window


def _thinned(squares: list[Square], most: int) -> tuple[Square, ...]:
    share = most / max(sum(len(square.rows) for square in squares), 1)

    def thin(window: Window, rows: np.ndarray, columns: np.ndarray) -> Square:
        kept = random_keys(rows + window[0].start, columns + window[1].start) < share
        return Square(window, rows[kept], columns[kept])

    return tuple(thin(*square) for square in squares)
