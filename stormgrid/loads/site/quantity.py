"""A raster of one quantity, with its gaps found and its units converted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.grid.resample import Pixels, RasterLike
from stormgrid.grid.windows import Window
from stormgrid.io.layers.fills import is_among


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """How a raster's stored numbers become values in stormgrid's units."""

    role: str
    rule: str  # completes "It holds 7, but"
    highest: float
    factor: float = 1.0
    nodata: tuple[float, ...] = ()  # stored numbers that the user named

    def is_fill(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Where a value that is not tagged is a gap all the same."""
        return values < 0

    def is_wrong(self, values: np.ndarray) -> np.ndarray:
        return (values < 0) | (values > self.highest)

    def finished(self, values: np.ndarray) -> np.ndarray:
        return values

    def resample(self, raster: RasterLike, grid: GeoBox, window: Window) -> np.ndarray:
        return self.convert(raster, raster.read(grid, window))[0]

    def convert(self, raster: RasterLike, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
        """float32 values with NaN for gaps, and where an untagged fill made one."""
        stored, valid = pixels
        valid = valid & ~is_among(stored, self.nodata)
        encoding = raster.encoding
        scaled = replace(
            encoding, scale=encoding.scale * self.factor, offset=encoding.offset * self.factor
        )
        values = scaled.decode(stored, valid)
        is_fill = valid & self.is_fill(stored, values)
        values[is_fill] = np.nan
        if (wrong := values[self.is_wrong(values)]).size:
            raise InputError(
                f"The {self.role} raster {raster.name} holds {wrong[0]:g}, but {self.rule} "
                'If that value marks gaps, name it, as in { path = "...", nodata = '
                f"{stored[self.is_wrong(values)][0]:g} }}."
            )
        return self.finished(values), is_fill

    def with_nodata(self, nodata: float | None) -> Self:
        return self if nodata is None else replace(self, nodata=(float(nodata),))


@dataclass(frozen=True)
class Converted:
    """A raster that reads as float32 values of its quantity."""

    raster: RasterLike
    quantity: Quantity
    encoding: Encoding = FLOAT32

    @property
    def name(self) -> str:
        return self.raster.name

    @property
    def grid(self) -> GeoBox:
        return self.raster.grid

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        values, _ = self.quantity.convert(self.raster, self.raster.read(grid, window))
        return Pixels(values, np.isfinite(values))
