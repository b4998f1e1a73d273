"""One scene's observation of a window: masked, calibrated, and in the cube's own encodings."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.catalog.scenes import Mask, Scene
from stormgrid.cube.fill import FEWEST_BANDS, is_fill
from stormgrid.cube.kernels import fill_invalid
from stormgrid.grid.cells import Cells
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, cells_under
from stormgrid.grid.windows import Window, shape_of
from stormgrid.io.remote.pools import concurrently, looking_ahead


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


class Look(NamedTuple):
    """One window of one scene."""

    scene: Scene
    window: Window
    curves: Mapping[str, Curve] = {}
    sky: np.ndarray | None = None  # its cloud mask, if that has been read: 0 where clear


class _Clear(NamedTuple):
    pixels: np.ndarray
    cells: dict[GeoBox, Cells]  # those pixels, on the grid of each of the scene's files


def read_observations(
    looks: Sequence[Look], encodings: Mapping[str, Encoding], grid: GeoBox
) -> Iterator[Observation | None]:
    """Each one's clear pixels, or None. Remote ones are fetched while earlier ones are decoded."""
    is_remote = any(look.scene.rasters[0].is_remote for look in looks)
    find_clear = partial(_find_clear, encodings, grid)
    found = looking_ahead("windows", find_clear, looks) if is_remote else map(find_clear, looks)
    for look, clear in zip(looks, found, strict=True):
        yield clear and _read_bands(look, clear, encodings, grid)


def by_band(scene: Scene, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """A remote scene may be all of a small job, so its bands are worked on several cores."""
    if scene.rasters[0].is_remote:
        return concurrently("decoding", function, items)
    return list(map(function, items))


def _find_clear(encodings: Mapping[str, Encoding], grid: GeoBox, look: Look) -> _Clear | None:
    """Read the cloud mask, and fetch of the other files just the tiles where it is clear."""
    scene, window = look.scene, look.window
    pixels = np.ones(shape_of(window), bool) if look.sky is None else look.sky == 0
    for mask in scene.masks[:1] if look.sky is None else ():
        cells = cells_under(mask.raster.grid, grid, window) if mask.raster.is_remote else None
        if cells:
            mask.raster.fetch(cells)
        (dropped,) = by_band(scene, partial(_dropped, mask, grid, window), [cells])
        pixels = ~dropped
    if not pixels.any():
        return None
    others = [band for name, band in scene.bands.items() if name in encodings]
    others += [mask.raster for mask in scene.masks[1:]]
    by_grid = {own: cells_under(own, grid, window, pixels) for own in {r.grid for r in others}}
    remote = [raster for raster in others if raster.is_remote]
    concurrently("files", lambda raster: raster.fetch(by_grid[raster.grid]), remote)
    return _Clear(pixels, by_grid)


def _read_bands(
    look: Look, clear: _Clear, encodings: Mapping[str, Encoding], grid: GeoBox
) -> Observation | None:
    for mask in look.scene.masks[1:]:
        clear.pixels[_dropped(mask, grid, look.window, clear.cells[mask.raster.grid])] = False
    if not clear.pixels.any():
        return None
    held = _drop_untagged_fill(look, clear, encodings, grid)
    read = by_band(look.scene, partial(_read_band, look, clear, grid, held), encodings.items())
    n_bands = np.zeros(clear.pixels.shape, np.uint8)
    for _, valid in read:
        n_bands += valid.view(np.uint8)
    bands = {name: values for name, (values, _) in zip(encodings, read, strict=True)}
    return Observation(bands, n_bands) if n_bands.any() else None


def _drop_untagged_fill(
    look: Look, clear: _Clear, encodings: Mapping[str, Encoding], grid: GeoBox
) -> dict[str, Pixels]:
    """Returns the bands that it had to read. With a nodata of 0, as Landsat has, there are none."""
    bands = {n: band for n, band in look.scene.bands.items() if n in encodings and n != "lwir"}
    if len(bands) < FEWEST_BANDS or all(band.encoding.nodata == 0 for band in bands.values()):
        return {}
    read = by_band(
        look.scene,
        lambda band: band.read(grid, look.window, clear.cells[band.grid]),
        bands.values(),
    )
    clear.pixels[is_fill([pixels.values for pixels in read])] = False
    return dict(zip(bands, read, strict=True))


def _read_band(
    look: Look, clear: _Clear, grid: GeoBox, held: dict[str, Pixels], band: tuple[str, Encoding]
) -> Pixels:
    """In the cube's encoding, with its fill wherever it is not valid."""
    (name, stored), scene, shape = band, look.scene, clear.pixels.shape
    if name not in scene.bands:
        return Pixels(np.full(shape, stored.fill, stored.dtype), np.zeros(shape, bool))
    raster = scene.bands[name]
    cells = clear.cells[raster.grid]
    values, valid = held.pop(name) if name in held else raster.read(grid, look.window, cells)
    if stored.is_float:
        values = raster.encoding.decode(values, valid)
    if name == "lwir" and scene.thermal_constants:
        values = _brightness_temperature(values, *scene.thermal_constants)
        valid = valid & np.isfinite(values)
    values = np.ascontiguousarray(values, stored.dtype)
    values = look.curves[name].apply(values, stored) if name in look.curves else values
    valid = np.ascontiguousarray(valid & clear.pixels)
    fill_invalid(values.reshape(-1), valid.reshape(-1), values.dtype.type(stored.fill))
    return Pixels(values, valid)


def _dropped(mask: Mask, grid: GeoBox, window: Window, cells: Cells | None) -> np.ndarray:
    flags, valid = mask.raster.read(grid, window, cells)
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
