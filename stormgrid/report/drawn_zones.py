"""Zones as a page's map draws them. Only those that can be seen are ever read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from stormgrid.zonal.zones import Zones

_SPECK = 2  # a zone under this many of a picture's pixels across is shaded by its box
_AT_ONCE = 10_000


@dataclass(frozen=True)
class DrawnZones:
    """Some zones, in the page's order. Indexing gives their shapes, in the grid's pixels."""

    zones: Zones
    order: np.ndarray
    step: int  # of the grid's pixels in one of a picture's

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, which: Any) -> np.ndarray:
        return self.zones.sketches(self.order[which], self.step / 2)

    def owners(self, shape: tuple[int, int]) -> np.ndarray:
        """The position of the zone at each pixel of a picture, or one past the last."""
        owners = np.full(shape, -1, np.int32)
        boxes = self.zones.boxes[self.order] / self.step
        sides = (boxes[:, 2:] - boxes[:, :2]).max(axis=1)
        drawn = np.flatnonzero(sides >= _SPECK)
        for start in range(0, len(drawn), _AT_ONCE):
            positions = drawn[start : start + _AT_ONCE]
            shapes = shapely.simplify(self[positions], self.step / 2, preserve_topology=False)
            known = shapely.area(shapes) > 0
            if known.any():
                pairs = zip(shapes[known], positions[known].tolist(), strict=True)
                rasterize(pairs, out=owners, transform=Affine.scale(self.step))
        specks = np.flatnonzero(sides < _SPECK)
        first = np.ceil(boxes[specks, :2] - 0.5).astype(int)  # the first pixel centre in each box
        for offset in np.ndindex(_SPECK, _SPECK):
            pixel = first + offset
            is_in = (pixel >= 0) & (pixel < shape[::-1]) & (pixel + 0.5 < boxes[specks, 2:])
            shown = is_in.all(axis=1)
            np.maximum.at(owners, (pixel[shown, 1], pixel[shown, 0]), specks[shown])
        return np.where(owners < 0, len(self), owners)
