"""Nearest-neighbour resampling whose result does not depend on the window.

GDAL's warper fits an approximate transform to each window that it is asked for, so chunks of
different sizes disagree about some pixels.
"""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import apply, crs_of, to_pixels
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.lookup import Lookup, PixelLattice, look_up_window
from stormgrid.grid.windows import (
    Window,
    cover,
    crop,
    halves,
    overlap,
    relative_to,
    shape_of,
    whole,
)

_MOST_SOURCE_PIXELS = 2**24  # per read; a far finer source is read in parts


class Pixels(NamedTuple):
    """Values, and where they are data. The values elsewhere are arbitrary."""

    values: np.ndarray
    valid: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, int], dtype: str) -> "Pixels":
        return cls(np.zeros(shape, dtype), np.zeros(shape, bool))


class RasterLike(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def grid(self) -> GeoBox: ...
    @property
    def encoding(self) -> Encoding: ...
    def read(self, grid: GeoBox, window: Window) -> Pixels: ...


class Patch(NamedTuple):
    """A window of the target grid, and the pixels of one source that lie under it."""

    window: Window
    lookup: Lookup
    span: Window  # the lookup's, in the source's own rows and columns; it may pass their edges
    inside: Window  # as much of that as the source has

    def gather_valid(self, valid: np.ndarray) -> np.ndarray:
        """Validity over the span, as validity over the window."""
        valid, is_reached = self.lookup.gather(valid), self.lookup.is_reached
        return valid if is_reached is None else valid & is_reached

    def covered(self) -> np.ndarray:
        """Which pixels of the window have a pixel of the source under them."""
        if self.inside == self.span and self.lookup.is_reached is None:
            return np.ones(self.lookup.shape, bool)
        on_source = np.zeros(shape_of(self.span), bool)
        crop(on_source, self.span, self.inside)[...] = True
        return self.gather_valid(on_source)


class View:
    """A window of a grid. It remembers where its pixels lie on each lattice that it has met."""

    def __init__(self, grid: GeoBox, window: Window) -> None:
        self.grid, self.window, self.shape = grid, window, shape_of(window)
        self._lookups: dict[PixelLattice, Lookup | Window | None] = {}
        self.decoders: dict[str, str] = {}  # what decoded each file that was read onto it
        self._looking = threading.Lock()

    def patches(self, source: GeoBox) -> Iterator[Patch]:
        """One patch as a rule, none if the source lies elsewhere, and many if it is far finer."""
        lattice, (top, left) = PixelLattice.of(source)
        with self._looking:
            if lattice not in self._lookups:
                most = max(_MOST_SOURCE_PIXELS, 4 * math.prod(self.shape))
                self._lookups[lattice] = look_up_window(lattice, self.grid, self.window, most)
        if (found := self._lookups[lattice]) is None:
            return
        on_lattice = slice(top, top + source.height), slice(left, left + source.width)
        span = relative_to(found.span if isinstance(found, Lookup) else found, on_lattice)
        if (inside := overlap(span, whole(source))) is None:
            return
        if isinstance(found, Lookup):
            yield Patch(self.window, found, span, inside)
        else:
            for half in self._halves:
                yield from half.patches(source)

    def look_up(self, sources: Iterable[GeoBox]) -> None:
        """Look sources up now, so that no other thread must: each would open PROJ's database."""
        for source in sources:
            list(self.patches(source))

    @cached_property
    def _halves(self) -> list["View"]:
        return [View(self.grid, half) for half in halves(self.window)]

    def joined(self, parts: Iterable[tuple[Window, Pixels]], dtype: str) -> Pixels:
        """The pixels of the view's patches as one array. What none of them covers is not valid."""
        joined = None
        for window, pixels in parts:
            if window == self.window:
                return pixels
            joined = joined or Pixels.blank(self.shape, dtype)
            for layer, part in zip(joined, pixels, strict=True):
                crop(layer, self.window, window)[...] = part
        return joined or Pixels.blank(self.shape, dtype)

    def covered_by(self, source: GeoBox) -> np.ndarray:
        """Which of the view's pixels have a pixel of the source under them."""
        covered = np.zeros(self.shape, bool)
        for patch in self.patches(source):
            crop(covered, self.window, patch.window)[...] = patch.covered()
        return covered


def view_of(grid: GeoBox, window: Window) -> View:
    """The view of a window. The last few are kept, as an image's bands are read in turn."""
    return _kept_view(grid, *((int(span.start), int(span.stop)) for span in window))


@lru_cache(maxsize=4)
def _kept_view(grid: GeoBox, rows: tuple[int, int], columns: tuple[int, int]) -> View:
    return View(grid, (slice(*rows), slice(*columns)))


def resample(
    read: Callable[[Window], Pixels], source: GeoBox, dtype: str, grid: GeoBox, window: Window
) -> Pixels:
    """One window of `grid`, from a function that reads windows of `source`."""

    def resampled(patch: Patch) -> Pixels:
        pixels = read(patch.inside)
        if patch.inside != patch.span:
            own, pixels = pixels, Pixels.blank(shape_of(patch.span), pixels.values.dtype.name)
            for layer, part in zip(pixels, own, strict=True):
                crop(layer, patch.span, patch.inside)[...] = part
        return Pixels(patch.lookup.gather(pixels.values), patch.gather_valid(pixels.valid))

    view = view_of(grid, window)
    return view.joined(((patch.window, resampled(patch)) for patch in view.patches(source)), dtype)


def source_window(
    source: GeoBox, grid: GeoBox, window: Window, padded: bool = True
) -> Window | None:
    """The part of the source under a window. If `padded`, it holds all that `resample` reads."""
    down, across = (np.linspace(span.start, span.stop, 33) for span in window)
    columns, rows = to_pixels(*apply(grid.affine, *np.meshgrid(across, down)), crs_of(grid), source)
    reached = np.isfinite(columns) & np.isfinite(rows)
    if not reached.any():
        return None
    columns, rows = columns[reached], rows[reached]
    # The padding allows for the curve between the points.
    margin = 2 + max(np.ptp(columns), np.ptp(rows)) / 32 if padded else 0
    low = np.array([columns.min(), rows.min()])
    high = np.array([columns.max(), rows.max()])
    return cover((*(low - margin), *(high + margin)), within=whole(source))
