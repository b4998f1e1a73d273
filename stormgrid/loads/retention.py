"""InVEST's retention adjustment: runoff soaks into the ground nearby, unless a drain is near."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.coordinates import pixel_sides_m
from stormgrid.grid.rasterize import Shapes
from stormgrid.grid.windows import Window
from stormgrid.io.vectors import read_vector
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.kernels import disc_sums

_WIDEST_PIXELS = 100
_WHOLE = 2**24  # shares are summed as integers, so that chunks join without a seam


@dataclass(frozen=True)
class Retention:
    reaches: np.ndarray  # the disc's half-width on each of its rows
    is_connected: np.ndarray  # per row of the table, and for gaps
    roads: Shapes | None

    @classmethod
    def of(cls, radius_m: float, roads: Any, table: Coefficients, grid: GeoBox) -> "Retention":
        height_m, width_m = pixel_sides_m(grid)
        if not 0 < radius_m <= _WIDEST_PIXELS * min(width_m, height_m):
            raise InputError(
                f"retention_radius_m is {radius_m!r}. Give metres above 0, "
                f"up to {_WIDEST_PIXELS} pixels."
            )
        if table.is_connected is None:
            raise InputError(
                "The retention adjustment needs `is_connected` in the table "
                f"{table.name}. Add it, as 1 or 0."
            )
        half = int(radius_m / height_m + 1e-6)
        across_m = np.sqrt(
            np.maximum(radius_m**2 - (np.arange(-half, half + 1) * height_m) ** 2, 0)
        )
        frame = None if roads is None else read_vector(roads, "road layer")
        shapes = None if frame is None else Shapes(frame.geometry.to_numpy(), CRS(frame.crs))
        return cls(
            (across_m / width_m + 1e-6).astype(np.int64),
            np.append(table.is_connected, False),
            shapes,
        )

    @property
    def halo(self) -> int:
        return max(len(self.reaches) // 2, int(self.reaches.max()))

    def escaping(
        self, rows: np.ndarray, ratio: np.ndarray, grid: GeoBox, window: Window
    ) -> np.ndarray:
        """The share of each pixel's runoff that its neighbours do not take up."""
        drains = self.is_connected[rows]
        if self.roads:
            drains |= self.roads.rasterize(grid, window) >= 0
        known = np.isfinite(ratio)
        parts = np.where(known, ratio * _WHOLE, 0)
        near, count, total = (
            disc_sums(a.astype(np.int64), self.reaches) for a in (drains, known, parts)
        )
        return np.where(near > 0, 1, total / _WHOLE / np.maximum(count, 1)).astype(np.float32)
