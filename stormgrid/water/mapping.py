"""The chunk function that turns scenes into water classes, and the table of those classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import Arrays, Window
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import Legend
from stormgrid.water.clustering import WaterClasses, blend_of
from stormgrid.water.field import Relation
from stormgrid.water.finding import Finder
from stormgrid.water.purity import BINS, purity, significance, to_bins

LAND = 255


@dataclass(frozen=True)
class WaterMapper:
    finder: Finder
    classes: WaterClasses
    used: np.ndarray  # a mask of the bands that the classes were found in
    how: str
    field: tuple[str, Relation] | None = None  # what was measured, and how the classes give it

    @property
    def layers(self) -> dict[str, Variable]:
        flags = Legend(tuple(range(1, len(self.classes) + 1))).layer().attributes
        blend = "place along the class's first component, from dark to bright"
        distance = "distance from the class's segment, in the units of the bands"
        layers = {
            "water_class": Variable(Encoding("uint8", LAND), flags | {"long_name": "water class"}),
            "blend": Variable(FLOAT32, {"long_name": blend, "units": "1"}),
            "distance": Variable(FLOAT32, {"long_name": distance}),
        }
        if self.field:
            estimate = f"{self.field[0]}, estimated from the class and the blend"
            layers["field_value"] = Variable(FLOAT32, {"long_name": estimate})
        return layers

    def __call__(self, window: Window) -> tuple[Arrays, Arrays]:
        """The layers with the `spectra`, and sums per class."""
        spectra, count = self.finder.spectra(window), len(self.classes)
        is_seen = np.isfinite(spectra[self.used]).any(axis=0)
        is_water = self.finder.is_water(window, spectra) & is_seen
        own = spectra[:, is_water]
        classes, positions = self.classes.assign(own[self.used].T, self.how)
        codes = np.full(is_water.shape, LAND, np.uint8)
        blend = np.full(is_water.shape, np.nan, np.float32)
        codes[is_water], blend[is_water] = classes + 1, blend_of(positions)
        layers = {"water_class": codes, "blend": blend, "distance": np.full_like(blend, np.nan)}
        distances = self.classes.distances(own[self.used].T, classes, positions)
        layers["distance"][is_water] = distances
        if self.field:
            layers["field_value"] = np.full_like(blend, np.nan)
            layers["field_value"][is_water] = self.field[1].mapped(classes + 1, blend[is_water])
        areas_m2 = pixel_areas_m2(self.finder.composite.grid, window)[is_water]
        bins = classes.astype(np.int64) * BINS + to_bins(positions)
        histograms = np.bincount(bins, minlength=count * BINS).reshape(count, BINS)
        sums: Arrays = {
            "area_m2": np.bincount(classes, areas_m2, count),
            "positions": histograms.astype(np.uint32),
            "bands": np.array([np.bincount(classes, np.nan_to_num(b), count) for b in own]),
            "band_pixels": np.array([np.bincount(classes, np.isfinite(b), count) for b in own]),
        }
        return layers | {"spectra": spectra}, sums

    def at_points(self, points: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The class and the blend at rows and columns that lie near each other; NaN on land."""
        rows, columns = points
        down, across = (slice(int(at.min()), int(at.max()) + 1) for at in points)
        layers, _ = self((down, across))
        at = rows - down.start, columns - across.start
        found = np.array([layers["water_class"][at], layers["blend"][at]], np.float32)
        return np.where(found[0] == LAND, np.nan, found)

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
        distances = list(map(purity, positions))
        tests = map(significance, distances, columns["pixels"].tolist())
        return pd.DataFrame(columns | spectra).join([pd.DataFrame(distances), pd.DataFrame(tests)])
