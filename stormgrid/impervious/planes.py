"""What the classifier reads of a photo. These stand in for a cube's bands."""

from dataclasses import dataclass

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.encoding import FLOAT32
from stormgrid.grid.windows import Window, pad_window, relative_to
from stormgrid.impervious.objects import Objects, Segmenter, brightness, texture
from stormgrid.impervious.photo import Photo
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import Bands, CubeContents

# Objects are found in fixed tiles, so that chunks have no say in them. The margin lets an object
# that a tile's edge cuts look much the same from both sides, and holds the context's halo.
TILE, MARGIN = 512, 48
_DARK = 10  # keeps ratios calm in shadow


def of_pixels(bands: np.ndarray) -> dict[str, np.ndarray]:
    """Brightness, colour and texture, set apart since the network cuts each input by itself."""
    light, red = brightness(bands), bands[0]
    others = zip(("green", "blue", "nir"), bands[1:], strict=False)
    colours = {f"{name}_over_red": (band - red) / (light + _DARK) for name, band in others}
    return {"light": light, **colours, "texture": np.log(texture(bands) + 0.5)}


def of_objects(bands: np.ndarray, objects: Objects) -> dict[str, np.ndarray]:
    """Each object's mean colour and texture, and its spread."""
    planes = dict(zip(("red", "green", "blue", "nir"), map(objects.mean, bands), strict=False))
    return planes | {
        "texture": objects.mean(np.log(texture(bands) + 0.5)),
        "spread": np.log(objects.spread(brightness(bands)) + 0.5),
    }


@dataclass(frozen=True)
class PhotoPlanes:
    photo: Photo
    grid: GeoBox
    segmenter: Segmenter
    are_of_objects: bool

    def of(self, bands: np.ndarray, objects: Objects | None, part: Window) -> Bands:
        if self.are_of_objects:
            planes = of_objects(bands, objects or self.segmenter(bands))
        else:
            planes = of_pixels(bands)
        return {name: plane[part][None] for name, plane in planes.items()}

    def __call__(self, window: Window) -> Bands:
        wide = pad_window(window, MARGIN if self.are_of_objects else 1, self.grid)
        return self.of(self.photo.read(self.grid, wide), None, relative_to(window, wide))

    @property
    def features(self) -> Features:
        one = np.ones((len(self.photo.bands), 1, 1), np.float32)
        names = self.of(one, Objects(np.ones((1, 1), int), 2), np.s_[:, :])
        contents = CubeContents(dict.fromkeys(names, FLOAT32), pixel_size_m=pixel_size_m(self.grid))
        return Features((), contents, self.grid)
