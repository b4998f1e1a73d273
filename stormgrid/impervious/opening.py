"""Find an orthophoto in a file, a folder of tiles or a STAC catalog."""

import os
import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import pystac

from stormgrid.catalog.criteria import Criteria
from stormgrid.catalog.profiles import built_in_name
from stormgrid.catalog.search import find_items
from stormgrid.catalog.sources import Source
from stormgrid.catalog.tile_mosaic import TileMosaic, latest_year
from stormgrid.errors import InputError, check_choice, listing, warn
from stormgrid.impervious.photo import Photo
from stormgrid.io.layers.fills import retagged
from stormgrid.io.layers.layer import GivenArray, Layer
from stormgrid.io.layers.open import open_stack
from stormgrid.io.rasters import Raster, colour_bands
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.urls import is_url, redact

RGB, NIR, UNUSED = ("red", "green", "blue"), "nir", "-"
_SUFFIXES = (".tif", ".tiff", ".gtif", ".jp2", ".img", ".vrt")
_COLLARS = (0, 255, 65_535, -9_999, -32_768)
_CORNER = 4  # pixels along a side


def open_photo(
    image: str | GivenArray,
    order: Sequence[str],
    nodata: float | None,
    others: Sequence[str],
    criteria: Criteria,
    requester_pays: bool,
) -> tuple[Photo, list[pystac.Item]]:
    """Open a photo. `order` names a file's bands; `others` in its folder are no tiles."""
    order = [check_choice(name, (*RGB, NIR, UNUSED), "band") for name in order]
    if order and (any(order.count(name) != 1 for name in RGB) or order.count(NIR) > 1):
        raise InputError(f"`bands` is {listing(order)}. Name red, green and blue, each once.")
    items: list[pystac.Item] = []
    if isinstance(image, GivenArray):
        arrays: list[Any] = list(open_stack(Layer(image), "image").bands)
        tiles = [_named(arrays, order)]
    elif files := _files(image, others):
        tiles = [_named(colour_bands(file), order) for file in files]
    else:
        items = latest_year(find_items(image, criteria))
        tiles = [_of_item(Source(item, requester_pays), order) for item in items]
    kinds = {f"{len(tile)} bands of {tile[0].encoding.dtype}": tile[0].name for tile in tiles}
    if len(kinds) > 1:
        examples = ", and ".join(f"{name} has {kind}" for kind, name in list(kinds.items())[:2])
        raise InputError(
            f"The tiles differ: {examples}. Give tiles of one kind, "
            "or name just the `bands` that all have."
        )
    found = [_collar(tile) if nodata is None else nodata for tile in tiles]
    if nodata is None and (collars := sorted({value for value in found if value is not None})):
        warn(
            f"The image has corners of {listing(collars)} in every band, so such pixels are taken "
            "for gaps. If they are ground, set `image_nodata` to a value that it does not hold."
        )
    for tile, value in zip(tiles, found, strict=True):
        if value is not None:
            tile[:] = [retagged(b, value) for b in tile]
    bands = tuple(TileMosaic.of(redact(str(image)), band) for band in zip(*tiles, strict=True))
    return Photo(bands), items


def _collar(tile: list[Raster]) -> float | None:
    """The value that pads a tile without a nodata tag, as a corner shows it."""
    red, *others = tile[:3]
    if red.encoding.nodata is not None:
        return None
    grid = red.grid
    down, across = ([slice(0, _CORNER), slice(max(n - _CORNER, 0), n)] for n in grid.shape)
    for corner in product(down, across):
        values, valid = red.read(grid, corner)
        value = values.flat[0]
        is_flat = valid.all() and value in _COLLARS and (values == value).all()
        if is_flat and all((band.read(grid, corner).values == value).all() for band in others):
            return float(value)
    return None


def _files(image: str, others: Sequence[str]) -> list[str]:
    """The image's file, or the tiles in its folder. There are none if it names a catalog."""
    name = redact(image).lower()
    if name.endswith((".json", ".geojson", ".toml")) or built_in_name(image):
        return []
    if name.endswith(_SUFFIXES) or not (is_url(image) or Path(image).is_dir()):
        return [image]
    if name.startswith("http") or ((folder := storage_path(image)) / "catalog.json").exists():
        return []
    others = [str(storage_path(other)) for other in others if not other.startswith("http")]
    skipped = tuple(
        f"{other}{os.sep}" for other in others if not Path(str(folder)).is_relative_to(other)
    )
    names = (n for n in sorted(folder.sizes()) if not re.search(r"(^|/)(\.|export/)", n))
    paths = (str(folder / name) for name in names if name.lower().endswith(_SUFFIXES))
    if not (files := [path for path in paths if not f"{path}{os.sep}".startswith(skipped)]):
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
        names = (*RGB, "nir08") if has_nir else RGB
        return [source.raster(listed[name], "image") for name in names]
    assets = source.item.assets
    keys = [key for key, asset in assets.items() if "data" in (asset.roles or ())] or list(assets)
    if len(keys) != 1 or keys[0].casefold() not in listed:
        raise InputError(
            f"The item {source.item.id} does not say which of {listing(assets)} hold red, green "
            "and blue. Use those names as asset keys, or as `common_name`."
        )
    return _named(colour_bands(source.href(listed[keys[0].casefold()]), source.access), order)
