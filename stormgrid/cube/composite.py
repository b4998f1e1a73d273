"""The cube's chunk function: read the scenes that touch a window, mask each, and combine them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.catalog.landsat import BANDS
from stormgrid.catalog.scenes import Scene
from stormgrid.cube.kernels import median
from stormgrid.io.encoding import FLOAT32, Encoding
from stormgrid.io.grid import Window, shape_of
from stormgrid.io.layout import Layer, Layout, joined_notes, noted
from stormgrid.io.resample import Pixels


@dataclass(frozen=True)
class Composite:
    scenes: tuple[Scene, ...]
    grid: GeoBox
    encodings: dict[str, Encoding]

    @classmethod
    def of(cls, scenes: Sequence[Scene], grid: GeoBox) -> "Composite":
        found = {
            name: {s.bands[name].encoding for s in scenes if name in s.bands} for name in BANDS
        }
        encodings = {name: _stored_as(given) for name, given in found.items() if given}
        return cls(tuple(sorted(scenes, key=lambda s: (s.time, s.id))), grid, encodings)

    @property
    def note(self) -> str | None:
        return joined_notes(scene.note for scene in self.scenes)

    def layout(self) -> Layout:
        layers = {name: Layer(e, {"long_name": name}, "time") for name, e in self.encodings.items()}
        time = np.array([self.scenes[0].time.replace(tzinfo=None)], "M8[us]")
        return Layout(self.grid, layers, {"time": time}, noted(self.note))

    def __call__(self, window: Window) -> dict[str, np.ndarray]:
        """Each band as (time, y, x), in its stored encoding."""
        clear = [_clear(scene, self.grid, window) for scene in self.scenes]
        layers = {}
        for name, stored in self.encodings.items():
            looks = [
                _look(scene, name, stored, self.grid, window, mask)
                for scene, mask in zip(self.scenes, clear, strict=True)
                if name in scene.bands and mask.any()
            ]
            layers[name] = _combine(looks, stored, window)[None]
        return layers


def _stored_as(encodings: set[Encoding]) -> Encoding:
    """Counts stay counts where the scenes agree on them. Anything else becomes float values."""
    first = next(iter(encodings))
    if len(encodings) > 1 or first.is_float or np.dtype(first.dtype).itemsize > 4:
        return FLOAT32
    limits = np.iinfo(first.dtype)
    if (
        first.nodata is not None
        and first.nodata % 1 == 0
        and limits.min <= first.nodata <= limits.max
    ):
        return first
    # Every count is data, so a gap needs a wider type.
    wider = {8: "int16", 16: "int32"}.get(limits.bits)
    return Encoding(wider, np.iinfo(wider).min, first.scale, first.offset) if wider else FLOAT32


def _clear(scene: Scene, grid: GeoBox, window: Window) -> np.ndarray:
    clear = np.ones(shape_of(window), bool)
    for mask in scene.masks:
        flags, valid = mask.raster.read(grid, window)
        flags = np.where(valid, flags, 0).astype(np.uint16, copy=False)
        # Where 0 means "nothing wrong", a nodata tag of 0 must not hide the scene.
        if mask.values:
            clear &= valid & ~np.isin(flags, mask.values)
        clear &= flags & mask.bits == 0
    return clear


def _look(
    scene: Scene, band: str, stored: Encoding, grid: GeoBox, window: Window, clear: np.ndarray
) -> Pixels:
    raster = scene.bands[band]
    counts, valid = raster.read(grid, window)
    values = raster.encoding.decode(counts, valid) if stored.is_float else counts
    return Pixels(values.astype(stored.dtype, copy=False), valid & clear)


def _combine(looks: list[Pixels], stored: Encoding, window: Window) -> np.ndarray:
    if not looks:
        return np.full(shape_of(window), stored.fill, stored.dtype)
    if len(looks) == 1:
        return np.where(looks[0].valid, looks[0].values, stored.fill)
    values, valid = map(np.stack, zip(*looks, strict=True))
    return median(values, valid, stored.fill)
