"""The chunk function that turns a photo into impervious surface."""

from dataclasses import dataclass

import numpy as np

from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, chunk_windows, pad_window, relative_to, shape_of, subgrid
from stormgrid.impervious.planes import MARGIN, TILE, PhotoPlanes
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.legend import CONFIDENCE

NAMES, GAP = ("pervious", "impervious"), 255
_FLAGS = {"flag_values": [0, 1], "flag_meanings": " ".join(NAMES)}
LAYERS = {
    "impervious": Variable(Encoding("uint8", GAP), {"long_name": "impervious surface", **_FLAGS}),
    "confidence": CONFIDENCE,
}


@dataclass(frozen=True)
class Mapper:
    planes: PhotoPlanes
    classifier: Classifier
    impervious_classes: np.ndarray  # a mask over the classifier's classes
    roads: Ancillary | None

    def __call__(self, window: Window) -> dict[str, np.ndarray]:
        """The layers, and `rgb`. The window must begin at a tile's corner."""
        grid, shape = self.planes.grid, shape_of(window)
        probability = np.empty(shape, np.float32)
        rgb = np.empty((3, *shape), np.float32)
        for part in chunk_windows(subgrid(grid, window), TILE, TILE):
            down, across = (
                slice(w.start + p.start, w.start + p.stop)
                for w, p in zip(window, part, strict=True)
            )
            probability[part], rgb[(..., *part)] = self._tile((down, across))
        if self.roads:
            probability[(self.roads.presence(grid, window) == 1) & np.isfinite(probability)] = 1
        return {
            "impervious": np.where(np.isnan(probability), GAP, probability > 0.5).astype(np.uint8),
            # To the nearest 1/256: finer digits mean nothing, and do not compress.
            "confidence": np.round(np.maximum(probability, 1 - probability) * 256) / 256,
            "rgb": rgb,
        }

    def _tile(self, tile: Window) -> tuple[np.ndarray, np.ndarray]:
        """The probability that each pixel is impervious, and its colour."""
        grid, planes = self.planes.grid, self.planes
        wide = pad_window(tile, MARGIN, grid)
        bands, inner = planes.photo.read(grid, wide), relative_to(tile, wide)
        if np.isnan(bands[0][inner]).all():
            return bands[0][inner], bands[(slice(3), *inner)]
        objects, own = planes.segmenter(bands), relative_to(wide, wide)
        classified = self.classifier.of_whole(wide, planes.of(bands, objects, own))
        probability = classified.layers["probability"][self.impervious_classes].sum(axis=0)
        if not planes.are_of_objects:  # context finds the surface, and objects sharpen its edges
            probability = (probability + objects.mean(probability)) / 2
        border = objects.shadow_borders(probability > 0.5)
        settled = border if planes.are_of_objects else (3 * probability + border) / 4
        return np.where(np.isnan(border), probability, settled)[inner], bands[(slice(3), *inner)]
