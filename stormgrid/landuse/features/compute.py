"""A model's inputs over one window of a cube."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.cube import indices
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.grid.lattice import lon_lat
from stormgrid.grid.windows import Window, shape_of
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.features.spec import (
    BAND,
    LAYER,
    LINEAR,
    LOCATION,
    QUOTIENT,
    SAMPLE_VARIANCE,
    VARIANCE,
    Bands,
    CubeContents,
    Feature,
)


class FeatureArrays(NamedTuple):
    """One (y, x) array per input. Bands stay as they are stored, so that tables can read them."""

    arrays: list[np.ndarray]
    encodings: list[Encoding]
    seen: np.ndarray  # has imagery, and at least one input

    def values_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The inputs at some pixels, as (pixel, input) float32 with NaN for nodata."""
        pairs = zip(self.arrays, self.encodings, strict=True)
        return np.array([encoding.decode(array[rows, columns]) for array, encoding in pairs]).T


@dataclass(frozen=True)
class Features:
    inputs: tuple[Feature, ...]
    cube: CubeContents
    grid: GeoBox
    layers: Mapping[str, Ancillary] = field(default_factory=dict)

    @property
    def halo(self) -> int:
        return int(any(given.kind in (VARIANCE, SAMPLE_VARIANCE) for given in self.inputs))

    def has(self, given: Feature) -> bool:
        if given.kind == LAYER:
            layer = self.layers.get(given.name)
            return layer is not None and (layer.categories is None) == (given.categories is None)
        return given.step < self.cube.n_periods and self.cube.encodings.keys() >= set(given.bands)

    @property
    def bands(self) -> tuple[str, ...]:
        """The cube's bands that must be read: all of them, if no input uses any."""
        used = {band for given in self.inputs if self.has(given) for band in given.bands}
        return tuple(band for band in self.cube.encodings if band in used or not used)

    @property
    def encodings(self) -> list[Encoding]:
        return [
            self.cube.encodings[given.bands[0]]
            if given.kind == BAND and self.has(given)
            else FLOAT32
            for given in self.inputs
        ]

    def __call__(self, window: Window, bands: Bands) -> FeatureArrays:
        """Compute the inputs over a window. One that is not available is all nodata."""
        arrays = [self._plane(given, window, bands) for given in self.inputs]
        encodings = self.encodings
        seen = np.zeros(shape_of(window), bool)
        for array, encoding in zip(arrays, encodings, strict=True):
            seen |= encoding.valid(array)
        if any(not given.bands for given in self.inputs):
            has_data = [self.cube.encodings[band].valid(bands[band]) for band in self.bands]
            seen &= np.any(has_data, axis=(0, 1))
        return FeatureArrays(arrays, encodings, seen)

    def _plane(self, given: Feature, window: Window, bands: Bands) -> np.ndarray:
        if not self.has(given):
            return np.full(shape_of(window), np.nan, np.float32)
        if given.kind == BAND:
            return np.ascontiguousarray(bands[given.bands[0]][given.step])
        if given.kind == LAYER:
            return self.layers[given.name].read(self.grid, window, given.categories)
        if given.kind == LOCATION:
            longitude, latitude = lon_lat(self.grid, window)
            return (latitude if given.name == "y" else longitude).astype(np.float32)
        values = [self.cube.encodings[band].decode(bands[band][given.step]) for band in given.bands]
        if given.kind == LINEAR:
            return indices.weighted_sum(zip(values, given.weights, strict=True))
        if given.kind in (VARIANCE, SAMPLE_VARIANCE):
            return indices.variance_3x3(values[0], of_sample=given.kind == SAMPLE_VARIANCE)
        if given.kind == QUOTIENT:
            return indices.band_ratio(values)
        if given.name == "savi":
            return indices.savi(values[0], values[1])
        return indices.normalised_difference(values[0], values[1])
