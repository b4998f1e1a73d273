"""InVEST's retention adjustment: runoff soaks into the ground nearby, unless a drain is near."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.coordinates import row_sides_m, shortest_side_m
from stormgrid.grid.rasterize import Shapes
from stormgrid.grid.windows import Window
from stormgrid.io.vectors import read_vector
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.kernels import disc_sums

_WIDEST_PIXELS = 100
_WHOLE = 2**24  # fractions are summed as integers, so that chunks join without a seam
_SLACK = 1e-6  # a pixel at just the radius is within it, despite rounding


def radius_in_pixels(radius_m: float, grid: GeoBox) -> int:
    """The most pixels that the radius spans anywhere on the grid."""
    if not 0 < (pixels := radius_m / shortest_side_m(grid)) <= _WIDEST_PIXELS:
        raise InputError(
            f"retention_radius_m is {radius_m!r}. Give metres above 0, "
            f"up to {_WIDEST_PIXELS} pixels."
        )
    return int(pixels + _SLACK)


@dataclass(frozen=True)
class Retention:
    radius_m: float
    halo: int
    is_connected: np.ndarray  # per row of the table, and for nodata
    roads: Shapes | None

    @classmethod
    def of(cls, radius_m: float, roads: Any, table: Coefficients, grid: GeoBox) -> "Retention":
        halo = radius_in_pixels(radius_m, grid)
        if table.is_connected is None:
            raise InputError(
                "The retention adjustment needs `is_connected` in the table "
                f"{table.name}. Add it, as 1 or 0."
            )
        frame = None if roads is None else read_vector(roads, "road layer")
        shapes = None if frame is None else Shapes(frame.geometry.to_numpy(), CRS(frame.crs))
        return cls(radius_m, halo, np.append(table.is_connected, False), shapes)

    def runoff_adjustment(
        self, rows: np.ndarray, ratio: np.ndarray, grid: GeoBox, window: Window
    ) -> np.ndarray:
        """The fraction of each pixel's runoff that its neighbours do not take up."""
        drains = self.is_connected[rows]
        if self.roads:
            drains |= self.roads.rasterize(grid, window) >= 0
        known = np.isfinite(ratio)
        parts = np.where(known, ratio * _WHOLE, 0)
        reaches = self._reaches(grid, window)
        layers = drains, known, parts
        near, count, total = (disc_sums(each.astype(np.int64), reaches) for each in layers)
        return np.where(near > 0, 1, total / _WHOLE / np.maximum(count, 1)).astype(np.float32)

    def _reaches(self, grid: GeoBox, window: Window) -> np.ndarray:
        """The discs for `disc_sums`. Each row has its own, as ground distances change with it."""
        heights_m, widths_m = row_sides_m(grid, np.arange(window[0].start, window[0].stop))
        down = np.abs(np.arange(-self.halo, self.halo + 1))
        across_m = np.sqrt(np.maximum(self.radius_m**2 - (down * heights_m[:, None]) ** 2, 0))
        reaches = np.minimum(across_m / widths_m[:, None] + _SLACK, self.halo).astype(np.int64)
        return np.where(down <= self.radius_m / heights_m[:, None] + _SLACK, reaches, -1)
