"""Annual rainfall: one number, or a raster on any grid."""

from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.io.grid import Window, chunk_windows, describe_extent, subgrid, whole
from stormgrid.io.rasters import Raster, open_raster
from stormgrid.io.resample import source_window

_WETTEST_MM = 30_000  # above any year on record
_SCAN_PIXELS = 2048


@dataclass(frozen=True)
class Rainfall:
    source: float | Raster

    def read_mm(self, grid: GeoBox, window: Window) -> float | np.ndarray:
        if not isinstance(self.source, Raster):
            return self.source
        return self.source.encoding.decode(*self.source.read(grid, window))

    def check_values(self, grid: GeoBox) -> None:
        """Read the raster's own pixels under the grid, so that a bad one stops the run early."""
        raster = self.source
        if not isinstance(raster, Raster):
            return
        under = source_window(raster.grid, grid, whole(grid), padded=False)
        assert under is not None  # checked on opening
        part, wettest = subgrid(raster.grid, under), -np.inf
        for window in chunk_windows(part, _SCAN_PIXELS, _SCAN_PIXELS):
            values = self.read_mm(part, window)
            check_depths(values, f"The rainfall raster {raster.name} holds")
            wettest = np.fmax.reduce(values, axis=None, initial=wettest)
        if wettest == -np.inf:
            raise _misses(raster, grid)


def open_rainfall(given: Any, grid: GeoBox) -> Rainfall:
    if isinstance(given, str | Path):
        raster = open_raster(given, "rainfall raster")
        if source_window(raster.grid, grid, whole(grid), padded=False) is None:
            raise _misses(raster, grid)
        return Rainfall(raster)
    if isinstance(given, bool) or not isinstance(given, Real) or np.isnan(float(given)):
        raise InputError(f"rainfall_mm is {given!r}. Give millimetres per year, or a raster.")
    check_depths(float(given), "rainfall_mm is")
    return Rainfall(float(given))


def check_depths(rainfall_mm: float | np.ndarray, subject: str) -> None:
    values = np.asarray(rainfall_mm)
    wrong = values[(values < 0) | (values > _WETTEST_MM)]
    if wrong.size:
        gap = " If that value marks gaps, set it as the raster's nodata." if values.ndim else ""
        raise InputError(
            f"{subject} {wrong.flat[0]:g}, but a year's rainfall cannot be negative or above "
            f"{_WETTEST_MM:,} mm. Give millimetres per year.{gap}"
        )


def _misses(raster: Raster, grid: GeoBox) -> InputError:
    return InputError(
        f"The rainfall raster {raster.name} ({describe_extent(raster.grid)}) has no data over the "
        f"mapped area ({describe_extent(grid)}). Check its place and its CRS, or give a number."
    )
