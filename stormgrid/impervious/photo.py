"""An orthophoto: a file, a folder of tiles or a STAC catalog, with RGB and perhaps NIR."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import Criteria
from stormgrid.catalog.profiles import built_in_name
from stormgrid.catalog.search import find_items
from stormgrid.catalog.sources import Source
from stormgrid.cube.tiles import Tiles, newest_edition
from stormgrid.errors import InputError, check_choice, listing
from stormgrid.io.grid import Window
from stormgrid.io.places import place_of
from stormgrid.io.rasters import Raster, colour_bands
from stormgrid.io.urls import is_url, redact

RGB, NIR, UNUSED = ("red", "green", "blue"), "nir", "-"
_SUFFIXES = (".tif", ".tiff", ".gtif", ".jp2", ".img", ".vrt")
_SHADOW_SHARE = 0.5  # of the median brightness


@dataclass(frozen=True)
class Photo:
    bands: tuple[Tiles, ...]  # red, green, blue, and any near infrared
    gain: float = 1.0  # brings values to the 0 to 255 that the paper's thresholds assume
    shadow_below: float = 0.0

    @property
    def grid(self) -> GeoBox:
        return self.bands[0].grid

    @property
    def rasters(self) -> list[Raster]:
        return [raster for band in self.bands for raster in band.rasters]

    def read(self, grid: GeoBox, window: Window) -> np.ndarray:
        """(band, y, x) float32, with NaN in the gaps."""
        values, valid = map(
            np.array, zip(*(band.read(grid, window) for band in self.bands), strict=True)
        )
        # Where nodata is 0, deep shadow can reach it in one band. A true gap has it in all.
        return np.where(valid[:3].any(axis=0), values * np.float32(self.gain), np.nan).astype(
            np.float32
        )

    def measured(self, grid: GeoBox, windows: Sequence[Window]) -> "Photo":
        """With its gain and the brightness of its shadows, as these windows show them."""
        seen = np.concatenate(
            [self.read(grid, w)[:3, ::4, ::4].mean(axis=0).ravel() for w in windows]
        )
        if not (seen := seen[seen > 0]).size:
            raise InputError("The image is blank where the labels lie. Check their place and CRS.")
        is_8_bit = self.bands[0].encoding.dtype == "uint8"
        gain = 1.0 if is_8_bit else 255 / float(np.percentile(seen, 99.9))
        return replace(self, gain=gain, shadow_below=_SHADOW_SHARE * gain * float(np.median(seen)))


def open_photo(
    image: str, order: Sequence[str], criteria: Criteria, requester_pays: bool
) -> tuple[Photo, list[pystac.Item]]:
    """`order` names a file's bands. By default they are red, green, blue and any near infrared."""
    order = [check_choice(name, (*RGB, NIR, UNUSED), "band") for name in order]
    if order and (any(order.count(name) != 1 for name in RGB) or order.count(NIR) > 1):
        raise InputError(f"`bands` is {listing(order)}. Name red, green and blue, each once.")
    items: list[pystac.Item] = []
    if files := _files(image):
        tiles = [_named(colour_bands(file), order) for file in files]
    else:
        items = newest_edition(find_items(image, criteria))
        tiles = [_of_item(Source(item, requester_pays), order) for item in items]
    if len({(len(tile), tile[0].encoding.dtype) for tile in tiles}) > 1:
        raise InputError(
            f"The tiles of {redact(image)} differ in their bands or bit depth. Give tiles of one "
            'kind, or leave out near infrared with `bands = ["red", "green", "blue"]`.'
        )
    return Photo(tuple(Tiles.of(redact(image), band) for band in zip(*tiles, strict=True))), items


def _files(image: str) -> list[str]:
    """Empty for a catalog."""
    name = redact(image).lower()
    if name.endswith((".json", ".geojson", ".toml")) or built_in_name(image):
        return []
    if name.endswith(_SUFFIXES) or not (is_url(image) or Path(image).is_dir()):
        return [image]
    if name.startswith("http") or ((folder := place_of(image)) / "catalog.json").exists():
        return []
    names = (n for n in sorted(folder.sizes()) if not any(p.startswith(".") for p in n.split("/")))
    if not (files := [str(folder / n) for n in names if n.lower().endswith(_SUFFIXES)]):
        raise InputError(f"The folder {image} holds no image. Give GeoTIFF tiles, or one file.")
    return files


def _named(rasters: list[Raster], order: Sequence[str]) -> list[Raster]:
    if len(rasters) < max(len(RGB), len(order)):
        raise InputError(
            f"The image {rasters[0].name} has too few bands: {len(rasters)}, and it needs "
            f"{listing(order or RGB)}. Give a colour image."
        )
    by_name = dict(zip(order or (*RGB, NIR), rasters, strict=False))
    return [by_name[name] for name in (*RGB, NIR) if name in by_name]


def _of_item(source: Source, order: Sequence[str]) -> list[Raster]:
    listed = source.listed
    if listed.keys() >= set(RGB):
        has_nir = "nir08" in listed and (not order or NIR in order)
        return [source.raster(listed[name], "image") for name in (*RGB, *["nir08"] * has_nir)]
    assets = source.item.assets
    keys = [key for key, asset in assets.items() if "data" in (asset.roles or ())] or list(assets)
    if len(keys) != 1 or keys[0].casefold() not in listed:
        raise InputError(
            f"The item {source.item.id} does not say which of {listing(assets)} hold red, green "
            "and blue. Use those names as asset keys, or as `common_name`."
        )
    return _named(colour_bands(source.href(listed[keys[0].casefold()]), source.access), order)
