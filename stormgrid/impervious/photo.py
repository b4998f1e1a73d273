"""An orthophoto's pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.catalog.tile_mosaic import TileMosaic
from stormgrid.errors import InputError
from stormgrid.grid.windows import Window
from stormgrid.io.rasters import Raster

_SHADOW_FRACTION = 0.5  # of the median brightness


@dataclass(frozen=True)
class Photo:
    bands: tuple[TileMosaic, ...]  # red, green, blue, and any near infrared
    gain: float = 1.0  # brings values to the 0 to 255 that the paper's thresholds assume
    shadow_below: float = 0.0

    @property
    def grid(self) -> GeoBox:
        return self.bands[0].grid

    @property
    def rasters(self) -> list[Raster]:
        return [raster for band in self.bands for raster in band.rasters]

    def read(self, grid: GeoBox, window: Window) -> np.ndarray:
        """The bands over a window, as (band, y, x) float32 with NaN for nodata."""
        pixels = [band.read(grid, window) for band in self.bands]
        # Deep shadow or glare can reach the nodata value in one band. True nodata has it in all.
        values = np.array([np.where(valid, v, self._clipped) for v, valid in pixels], np.float32)
        has_colour = np.any([valid for _, valid in pixels[:3]], axis=0)
        values[:, ~has_colour | np.isnan(values).any(axis=0)] = np.nan
        return values * np.float32(self.gain)

    @cached_property
    def _clipped(self) -> float:
        """What a band holds where it alone is nodata; NaN if that could be no brightness."""
        tags = [r.encoding.nodata for r in self.bands[0].rasters if r.encoding.nodata is not None]
        if self.bands[0].encoding.is_float or min(tags, default=0) < 0:
            return np.nan
        return max(tags, default=0)

    def measured(self, grid: GeoBox, windows: Sequence[Window]) -> "Photo":
        """The photo with its gain and its shadows' brightness, as measured in these windows."""
        parts = [self.read(grid, w)[:3, ::4, ::4].mean(axis=0).ravel() for w in windows]
        seen = np.concatenate(parts)
        if not (seen := seen[seen > 0]).size:
            raise InputError("The image is blank where the labels lie. Check their place and CRS.")
        is_8_bit = self.bands[0].encoding.dtype == "uint8"
        gain = 1.0 if is_8_bit else 255 / float(np.percentile(seen, 99.9))
        shadow_below = _SHADOW_FRACTION * gain * float(np.median(seen))
        return replace(self, gain=gain, shadow_below=shadow_below)
