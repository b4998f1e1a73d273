"""The chunk function that turns a photo into impervious surface."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, chunk_windows, pad_window, relative_to, shape_of, subgrid
from stormgrid.impervious.objects import Objects
from stormgrid.impervious.planes import MARGIN, TILE, PhotoPlanes
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.legend import CONFIDENCE

STORE = "impervious.zarr"
NAMES, GAP = ("pervious", "impervious"), 255
_FLAGS = {"flag_values": [0, 1], "flag_meanings": " ".join(NAMES)}
LAYERS = {
    "impervious": Variable(Encoding("uint8", GAP), {"long_name": "impervious surface", **_FLAGS}),
    "confidence": CONFIDENCE,
}


class Segmented(NamedTuple):
    tile: Window
    wide: Window  # with its margin, which the bands and the objects cover
    bands: np.ndarray
    objects: Objects | None  # None if the photo shows nothing of the tile


@dataclass(frozen=True)
class SurfaceMapper:
    planes: PhotoPlanes
    classifier: Classifier
    impervious_classes: np.ndarray  # a mask over the classifier's classes
    roads: Ancillary | None

    def __call__(self, window: Window) -> dict[str, np.ndarray]:
        """The layers and `rgb` over a window, which must begin at a tile's corner."""
        grid, shape = self.planes.grid, shape_of(window)
        probability = np.empty(shape, np.float32)
        rgb = np.empty((3, *shape), np.float32)
        for part in chunk_windows(subgrid(grid, window), TILE, TILE):
            down, across = (
                slice(w.start + p.start, w.start + p.stop)
                for w, p in zip(window, part, strict=True)
            )
            segmented = self.segment((down, across))
            probability[part] = self.probability(segmented)
            inner = relative_to(segmented.tile, segmented.wide)
            rgb[(..., *part)] = segmented.bands[(slice(3), *inner)]
        return {
            "impervious": np.where(np.isnan(probability), GAP, probability > 0.5).astype(np.uint8),
            # To the nearest 1/256: finer digits mean nothing, and do not compress.
            "confidence": np.round(np.maximum(probability, 1 - probability) * 256) / 256,
            "rgb": rgb,
        }

    def segment(self, tile: Window) -> Segmented:
        wide = pad_window(tile, MARGIN, self.planes.grid)
        bands = self.planes.photo.read(self.planes.grid, wide)
        is_empty = np.isnan(bands[0][relative_to(tile, wide)]).all()
        return Segmented(tile, wide, bands, None if is_empty else self.planes.segmenter(bands))

    def probability(self, segmented: Segmented) -> np.ndarray:
        """Each pixel's probability of being impervious, after objects, shadows and roads."""
        (tile, wide, bands, objects), planes = segmented, self.planes
        if objects is None:
            return np.full(shape_of(tile), np.nan, np.float32)
        inner, own = relative_to(tile, wide), relative_to(wide, wide)
        classified = self.classifier.of_whole(wide, planes.of(bands, objects, own))
        probability = classified.layers["probability"][self.impervious_classes].sum(axis=0)
        if not planes.are_of_objects:  # context finds the surface, and objects sharpen its edges
            probability = (probability + objects.mean(probability)) / 2
        border = objects.shadow_borders(probability > 0.5)
        settled = border if planes.are_of_objects else (3 * probability + border) / 4
        final = np.where(np.isnan(border), probability, settled)[inner].astype(np.float32)
        if self.roads:
            final[(self.roads.presence(planes.grid, tile) == 1) & np.isfinite(final)] = 1
        return final
