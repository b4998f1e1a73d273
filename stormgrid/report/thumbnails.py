"""Thinned copies of layers, which chunk tasks return piece by piece for a page's map."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.windows import Window

GAP, SHADES = 255, 24
MOST_PICTURED = 12  # pollutants that a page has pictures of
_LONGEST_SIDE = 1_000
_TRUE_COLOUR = ("red", "green", "blue")
_PREFIX = "overview_"


@dataclass(frozen=True)
class Thumbnails:
    grid: GeoBox

    @property
    def stride(self) -> int:
        return -(-max(self.grid.shape) // _LONGEST_SIDE)

    def picks(self, window: Window) -> Any:
        """An index for the pixels of a window that the thumbnails show."""
        return (..., *(slice(-span.start % self.stride, None, self.stride) for span in window))

    def pieces(self, window: Window, thinned: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        corner = np.array([-(-span.start // self.stride) for span in window])
        return {_PREFIX + name: part for name, part in {"corner": corner, **thinned}.items()}

    def assemble(self, summaries: Iterable[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Join the pieces into thumbnails. Nodata is NaN, or an integer type's largest number."""
        shape = tuple(-(-size // self.stride) for size in self.grid.shape)
        whole = {}
        for summary in summaries:
            parts = {
                n.removeprefix(_PREFIX): v for n, v in summary.items() if n.startswith(_PREFIX)
            }
            top, left = parts.pop("corner", (0, 0))
            for name, part in parts.items():
                if name not in whole:
                    nodata = np.nan if part.dtype.kind == "f" else np.iinfo(part.dtype).max
                    whole[name] = np.full(part.shape[:-2] + shape, nodata, part.dtype)
                whole[name][..., top : top + part.shape[-2], left : left + part.shape[-1]] = part
        return whole


def in_shades(fractions: np.ndarray) -> np.ndarray:
    indices = np.rint(fractions.clip(0, 1) * SHADES)
    return np.fmin(indices, GAP, out=indices).astype(np.uint8)  # `fmin` turns NaN into GAP


def shown_bands(bands: Collection[str]) -> tuple[str, ...]:
    """The bands to picture: red, green and blue if all are there, and else the first band."""
    return _TRUE_COLOUR if set(bands) >= set(_TRUE_COLOUR) else (next(iter(bands)),)
