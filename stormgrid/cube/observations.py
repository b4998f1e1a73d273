"""One scene's observation of a window: masked, calibrated, and in the cube's own encodings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.catalog.scenes import Mask, Scene
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, shape_of


class Observation(NamedTuple):
    bands: dict[str, np.ndarray]  # nodata is the encoding's fill
    n_bands: np.ndarray  # with data, per pixel


class Curve(NamedTuple):
    """Stored values of one scene, and what they become to match its neighbour."""

    given: np.ndarray
    matched: np.ndarray

    def apply(self, values: np.ndarray, stored: Encoding) -> np.ndarray:
        # Interpolating the shift carries the ends' shifts on beyond them, so nothing is clipped.
        shifted = values + np.interp(values, self.given, self.matched - self.given)
        if stored.is_float:
            return shifted.astype(stored.dtype)
        limits = np.iinfo(stored.dtype)
        digital_numbers = np.rint(shifted).clip(limits.min, limits.max).astype(stored.dtype)
        beside_fill = stored.fill + (1 if stored.fill < limits.max else -1)
        return np.where(digital_numbers == stored.fill, beside_fill, digital_numbers)


def read_observation(
    scene: Scene,
    encodings: Mapping[str, Encoding],
    grid: GeoBox,
    window: Window,
    curves: Mapping[str, Curve],
) -> Observation | None:
    """The scene's clear pixels, or None. The bands of a wholly clouded window are never read."""
    clear = np.ones(shape_of(window), bool)
    for mask in scene.masks:
        clear &= ~_dropped(mask, grid, window)
        if not clear.any():
            return None
    bands, n_bands = {}, np.zeros(clear.shape, np.uint8)
    for name, stored in encodings.items():
        if name not in scene.bands:
            bands[name] = np.full(clear.shape, stored.fill, stored.dtype)
            continue
        values, valid = scene.bands[name].read(grid, window)
        if stored.is_float:
            values = scene.bands[name].encoding.decode(values, valid)
        if name == "lwir" and scene.thermal_constants:
            values = _brightness_temperature(values, *scene.thermal_constants)
            valid = valid & np.isfinite(values)
        values = values.astype(stored.dtype, copy=False)
        values = curves[name].apply(values, stored) if name in curves else values
        valid = valid & clear
        bands[name] = values if valid.all() else np.where(valid, values, stored.fill)
        n_bands += valid
    return Observation(bands, n_bands) if n_bands.any() else None


def _dropped(mask: Mask, grid: GeoBox, window: Window) -> np.ndarray:
    flags, valid = mask.raster.read(grid, window)
    # Where 0 means "nothing wrong", a nodata tag of 0 must not hide the scene.
    dropped = ~valid & (flags != 0)
    for value in mask.values:
        dropped |= flags == value
    if mask.patterns:
        flags = np.where(valid, flags, 0).astype(np.uint16, copy=False)
        single_bits = sum(pattern for pattern in mask.patterns if pattern.bit_count() == 1)
        dropped |= (flags & single_bits) != 0
        for pattern in mask.patterns:
            if pattern.bit_count() > 1:
                dropped |= (flags & pattern) == pattern
    return dropped


def _brightness_temperature(radiance: np.ndarray, k1: float, k2: float) -> np.ndarray:
    return k2 / np.log1p(k1 / np.where(radiance > 0, radiance, np.nan))


def first_fullest(first: Observation, second: Observation) -> Observation:
    """Per pixel, the first observation unless the second has more bands. Bands are never mixed."""
    fuller = second.n_bands > first.n_bands
    bands = {name: np.where(fuller, second.bands[name], v) for name, v in first.bands.items()}
    return Observation(bands, np.maximum(first.n_bands, second.n_bands))
