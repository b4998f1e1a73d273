"""Values that mark gaps though no tag says so, and the scan that finds them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import listing, warn
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, RasterLike, source_window
from stormgrid.grid.windows import Window, chunk_windows, subgrid, whole
from stormgrid.io.layers.polygons import PolygonRaster
from stormgrid.io.rasters import Raster

# No class code, height or slope is ever one of these.
_USUAL_FILLS = (-9_999, -32_767, -32_768, -99_999, -999_999, 65_535, -(2**31), 2**31 - 1, 2**32 - 1)
_SCAN_SIDE, _ENOUGH_PIXELS = 2_048, 64_000_000
_MOST_LISTED = 100


@dataclass(frozen=True)
class WithGaps:
    """A raster in which some more stored numbers are gaps."""

    raster: RasterLike
    gaps: tuple[float, ...]

    @property
    def name(self) -> str:
        return self.raster.name

    @property
    def grid(self) -> GeoBox:
        return self.raster.grid

    @property
    def encoding(self) -> Encoding:
        return self.raster.encoding

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        values, valid = self.raster.read(grid, window)
        return Pixels(values, valid & ~is_among(values, self.gaps))


def is_among(values: np.ndarray, known: tuple[float, ...]) -> np.ndarray:
    """A number as it is typed, such as -9999.9, matches what a float32 makes of it."""
    found = np.zeros(values.shape, bool)
    for value in known:
        with np.errstate(over="ignore"):
            found |= values == (values.dtype.type(value) if values.dtype.kind == "f" else value)
    return found


def usual_fills(encoding: Encoding) -> tuple[float, ...]:
    """The common fill values that a raster's type can hold, less the one that it tags."""
    kind = np.dtype(encoding.dtype)
    lowest, highest = (
        (np.iinfo(kind).min, np.iinfo(kind).max) if kind.kind in "iu" else (-np.inf, 0)
    )
    return tuple(v for v in _USUAL_FILLS if lowest <= v <= highest and v != encoding.nodata)


def warn_of_usual_fills(subject: str, raster: RasterLike, grid: GeoBox) -> None:
    fills, counts = usual_fills(raster.encoding), Counter[float]()
    for stored in scan(raster, grid) if fills else ():
        counts += tally(stored[is_among(stored, fills)])
    warn_of_fills(subject, counts)


def retagged(raster: Any, nodata: float | None) -> Any:
    """Return a file's or an array's raster with another nodata tag. Any other stays as it is."""
    encoding = replace(raster.encoding, nodata=nodata)
    if isinstance(raster, Raster):
        return replace(raster, encoding=encoding, heeds_tag=raster.heeds_tag and nodata is not None)
    if hasattr(raster, "array") and not raster.stored_at:
        raster = copy(raster)
        raster.encoding = encoding
    return raster


def without_tag(raster: RasterLike) -> RasterLike:
    return retagged(raster, None)


def scan(raster: RasterLike, under: GeoBox | None = None) -> Iterator[np.ndarray]:
    """The stored numbers that are not tagged, in parts: all, or those under a grid.

    A large raster is sampled, by a spread of parts.
    """
    if isinstance(raster, PolygonRaster):
        part = under or raster.grid
    else:
        window = under and source_window(raster.grid, under, whole(under), padded=False)
        part = subgrid(raster.grid, window or whole(raster.grid))
    windows, n_seen = list(chunk_windows(part, _SCAN_SIDE, _SCAN_SIDE)), 0
    for at in np.random.default_rng(0).permutation(len(windows)):
        values, valid = raster.read(part, windows[at])
        yield values[valid]
        if (n_seen := n_seen + int(np.count_nonzero(valid))) > _ENOUGH_PIXELS:
            return


def tally(values: np.ndarray) -> Counter[float]:
    """Count each distinct value. Any beyond the first hundred are counted with the hundredth."""
    found, counts = np.unique(values, return_counts=True)
    counted = Counter(dict(zip(found[:_MOST_LISTED].tolist(), counts.tolist(), strict=False)))
    if len(found) > _MOST_LISTED:
        counted[found[_MOST_LISTED - 1].item()] += int(counts[_MOST_LISTED:].sum())
    return counted


def warn_of_fills(subject: str, counts: Mapping[float, int]) -> None:
    if counts:
        n_cells = sum(counts.values())
        values = listing((float(f"{v:.7g}") if v % 1 else int(v) for v in sorted(counts)), most=4)
        warn(
            f"{subject} holds {values} in {n_cells:,} cell{'s' * (n_cells > 1)} at the area, with "
            "no nodata tag. That cannot be a true value, so it is taken for a gap."
        )
