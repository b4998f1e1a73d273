"""The chunk function that turns scenes into water classes, and the table of those classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import Window
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import Legend
from stormgrid.water.clustering import Classes, blend_of
from stormgrid.water.finding import Finder
from stormgrid.water.purity import BINS, purity, to_bins

LAND = 255
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Mapper:
    finder: Finder
    classes: Classes
    used: np.ndarray  # a mask of the bands that the classes were found in
    how: str

    @property
    def layers(self) -> dict[str, Variable]:
        flags = Legend(tuple(range(1, len(self.classes) + 1))).layer().attributes
        blend = "place along the class's first component, from dark to bright"
        return {
            "water_class": Variable(Encoding("uint8", LAND), flags | {"long_name": "water class"}),
            "blend": Variable(FLOAT32, {"long_name": blend, "units": "1"}),
        }

    def __call__(self, window: Window) -> tuple[Arrays, Arrays]:
        """The layers with the `spectra`, and sums per class."""
        spectra, count = self.finder.spectra(window), len(self.classes)
        is_water = self.finder.is_water(window, spectra) & np.isfinite(spectra[self.used]).any(
            axis=0
        )
        own = spectra[:, is_water]
        classes, positions = self.classes.assign(own[self.used].T, self.how)
        codes = np.full(is_water.shape, LAND, np.uint8)
        blend = np.full(is_water.shape, np.nan, np.float32)
        codes[is_water], blend[is_water] = classes + 1, blend_of(positions)
        areas_m2 = pixel_areas_m2(self.finder.composite.grid, window)[is_water]
        bins = classes.astype(np.int64) * BINS + to_bins(positions)
        sums: Arrays = {
            "area_m2": np.bincount(classes, areas_m2, count),
            "positions": np.bincount(bins, minlength=count * BINS)
            .reshape(count, BINS)
            .astype(np.uint32),
            "bands": np.array([np.bincount(classes, np.nan_to_num(b), count) for b in own]),
            "band_pixels": np.array([np.bincount(classes, np.isfinite(b), count) for b in own]),
        }
        return {"water_class": codes, "blend": blend, "spectra": spectra}, sums

    def table(self, chunks: Sequence[Mapping[str, np.ndarray]]) -> pd.DataFrame:
        """Each class's area, mean spectrum and purity."""
        area_m2, positions, bands, band_pixels = (
            np.sum([chunk[key] for chunk in chunks], axis=0)
            for key in ("area_m2", "positions", "bands", "band_pixels")
        )
        columns = {
            "water_class": np.arange(1, len(self.classes) + 1),
            "pixels": positions.sum(axis=1).astype(np.int64),
            "area_ha": area_m2 / 10_000,
            "share": area_m2 / area_m2.sum(),
        }
        means = bands / np.where(band_pixels > 0, band_pixels, np.nan)
        spectra = dict(zip(self.finder.bands, means, strict=True))
        return pd.DataFrame(columns | spectra).join(pd.DataFrame(map(purity, positions)))
