"""Measured imperviousness, as fractions or percent."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, warn
from stormgrid.grid.averaging import read_mean
from stormgrid.grid.coordinates import nominal_pixel_size_m
from stormgrid.grid.resample import RasterLike
from stormgrid.grid.windows import Window
from stormgrid.io.layers.fills import is_among, scan, tally, without_tag
from stormgrid.io.layers.layer import Layer, Stack
from stormgrid.io.layers.polygons import PolygonRaster
from stormgrid.loads.site.quantity import Converted, Quantity

_FACTORS = {"%": 0.01, "percent": 0.01, "percentage": 0.01, "pct": 0.01, "per cent": 0.01}
_FACTORS |= {"fraction": 1, "share": 1, "1": 1, "0-1": 1}
_OVERSHOOT = 1.005  # what rounding, or cubic resampling, may add to a whole
_FILLS = (127, 128, 200, 250, 251, 252, 253, 254, 255, 999, 9_999, 32_767, 65_535)
_COARSEST_MASK_M = 15  # a coarser raster of 0 and 1 may be a very rural one in percent


@dataclass(frozen=True, kw_only=True)
class Imperviousness(Quantity):
    role: str = "impervious"
    rule: str = (
        "imperviousness is a share from 0 to 1, or a percentage from 0 to 100. "
        'Say which with `units = "fraction"` or `units = "%"`.'
    )
    highest: float = _OVERSHOOT
    fills: tuple[float, ...] = _FILLS

    def is_fill(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (values < 1 - _OVERSHOOT) | (is_among(stored, self.fills) & (values > self.highest))

    def is_wrong(self, values: np.ndarray) -> np.ndarray:
        return values > self.highest

    def finished(self, values: np.ndarray) -> np.ndarray:
        return values.clip(0, 1)

    def resample(self, raster: RasterLike, grid: GeoBox, window: Window) -> np.ndarray:
        """Average the raster onto the grid. It is often finer, so it is not sampled."""
        return read_mean(Converted(raster, self), grid, window)


def measured_imperviousness(
    stack: Stack, layer: Layer, grid: GeoBox
) -> tuple[RasterLike, Imperviousness]:
    raster = stack.band(layer.band, "impervious raster")
    quantity = Imperviousness().with_nodata(layer.nodata)
    raster = _doubting_tag(raster, layer)
    is_lazy = getattr(getattr(raster, "array", None), "chunks", None) is not None
    if not is_lazy:
        quantity = replace(quantity, fills=_FILLS + _few_impossible_values(raster, grid))
    factor = _FACTORS.get((layer.units or stack.units or "").strip().lower())
    if layer.units is not None and factor is None:
        raise InputError(f'units = {layer.units!r} is no unit of a share. Write "%" or "fraction".')
    if factor is None or (layer.units is None and factor == 1):  # "1" often stands for "none"
        factor = 1 if is_lazy else _factor_by_values(raster, quantity, grid)
    return raster, replace(quantity, factor=factor)


def _doubting_tag(raster: RasterLike, layer: Layer) -> RasterLike:
    tag = raster.encoding.nodata
    if tag is None or tag == layer.nodata or not 0 <= tag * raster.encoding.scale <= 100:
        return raster
    subject = f"The impervious raster {raster.name} has the nodata tag {tag:g}"
    untagged = without_tag(raster)
    if layer.nodata is not None:
        return untagged
    if tag == 0 and untagged is not raster:
        warn(
            f"{subject}, but most land is 0 % impervious. So its zeros are read as pervious "
            "ground. If they are gaps, give the layer `nodata = 0`."
        )
        return untagged
    warn(
        f"{subject}, which imperviousness can really be. Those cells are gaps. If they are not, "
        "give the layer another `nodata`, such as -1."
    )
    return raster


def _few_impossible_values(raster: RasterLike, grid: GeoBox) -> tuple[float, ...]:
    """Flags: one or two values over 100 %. Many mean that the raster is no imperviousness."""
    found: set[float] = set()
    for stored in scan(raster, grid):
        found |= set(tally(stored[raster.encoding.decode(stored) > 100 * _OVERSHOOT]))
    return tuple(sorted(found)) if len(found - set(_FILLS)) <= 2 else ()


def _factor_by_values(raster: RasterLike, quantity: Imperviousness, grid: GeoBox) -> float:
    """Tell percent from fractions by the whole file: a rural watershed may hold nothing above 1."""
    parts: Iterable[np.ndarray] = chain(scan(raster, grid), scan(raster))
    if isinstance(raster, PolygonRaster):
        parts = [raster.values]
    seen: Counter[float] = Counter()
    for stored in parts:
        stored = stored[~is_among(stored, quantity.fills + quantity.nodata)]
        values = raster.encoding.decode(stored)
        if (values > _OVERSHOOT).any():
            return 0.01
        seen += tally(values[values > 0][:1_000])
    is_mask = set(seen) == {1} and not isinstance(raster, PolygonRaster)
    if is_mask and nominal_pixel_size_m(raster.grid) > _COARSEST_MASK_M:
        warn(
            f"The impervious raster {raster.name} holds only 0 and 1, and 1 is read as wholly "
            'impervious. If it means 1 %, give the layer `units = "%"`; otherwise "fraction".'
        )
    return 1
