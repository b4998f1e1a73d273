"""Products as people keep them: unpacked or in archives, nested, and with files missing."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pystac

from stormgrid.catalog import hls, landsat, mtl, sentinel2
from stormgrid.catalog.criteria import as_utc
from stormgrid.catalog.items import GEOTIFF, extension, new_item
from stormgrid.catalog.static import MOST_ITEMS, too_many
from stormgrid.errors import UnreadableError, warn
from stormgrid.io.rasters import open_raster
from stormgrid.io.storage.archives import SUFFIXES, list_members
from stormgrid.io.storage.signing import Access


def index_folder(*paths: Path, damaged: list[UnreadableError] | None = None) -> list[pystac.Item]:
    """One item per product. With `damaged`, unreadable ones are listed there and left out."""
    return index_files((href for path in paths for href in _files(path, damaged)), damaged)


def index_files(hrefs: Iterable[str], damaged: list[UnreadableError] | None) -> list[pystac.Item]:
    found = list(hrefs)
    products = [
        (name, files, describe)
        for group, describe in (
            (_landsat_products, _landsat_item),
            (hls.granules, hls.granule_item),
            (sentinel2.products, sentinel2.product_item),
        )
        for name, files in sorted(group(found).items())
    ]
    if len(products) > MOST_ITEMS:
        raise too_many("The folder")
    items = []
    for name, files, describe in products:
        if not set(files) & {*landsat.BANDS, "nir"}:
            warn(f"The product {name} has none of the bands that stormgrid reads, and is left out.")
            continue
        with skipping(damaged):
            items.append(pystac.Item.from_dict(describe(name, files), migrate=False))
    return items


def _landsat_products(hrefs: Iterable[str]) -> dict[str, dict[str, str]]:
    products: dict[str, dict[str, str]] = defaultdict(dict)
    for href in hrefs:
        name = href.replace("\\", "/").rpartition("/")[2]
        match, product = landsat.PRODUCT_ID.match(name), landsat.identify(name)
        if match and product:
            suffix = name[match.end() + 1 :].lower().removesuffix(".tiff").removesuffix(".tif")
            if key := product.file_suffixes.get(suffix):
                products[match[0].upper()].setdefault(key, href)
    return products


@contextmanager
def skipping(damaged: list[UnreadableError] | None) -> Iterator[None]:
    """Note an unreadable file and go on, if there is a list to note it in."""
    try:
        yield
    except UnreadableError as error:
        if damaged is None:
            raise
        damaged.append(error)


def _files(path: Path, damaged: list[UnreadableError] | None) -> Iterator[str]:
    """Every file at or below a path. Unpacked ones come first, to outrank copies in an archive."""
    found = [] if path.is_dir() else [path]
    visited = set()
    for folder, subfolders, names in os.walk(path, followlinks=True):
        if (real := Path(folder).resolve()) in visited or folder.endswith(".zarr"):
            subfolders.clear()
            continue
        visited.add(real)
        found += [Path(folder, name) for name in names if not name.startswith(".")]
    archives = sorted(file for file in found if file.name.lower().endswith(SUFFIXES))
    yield from map(str, sorted(set(found) - set(archives)))
    for archive in archives:
        with skipping(damaged):
            yield from list_members(archive)


def _landsat_item(name: str, files: dict[str, str]) -> dict[str, Any]:
    product = landsat.identify(name)
    assert product is not None  # that is how the files were grouped
    first_band = next(band for band in landsat.BANDS if band in files)
    grid = open_raster(files[first_band], f"{first_band} band").grid
    time = product.acquired
    properties = dict[str, Any](platform=f"landsat-{product.satellite}")
    if key := next((key for key in mtl.KEYS if key in files), None):
        metadata = mtl.read_mtl(files[key], Access())
        time = as_utc(metadata.time or time)
        if metadata.get("CLOUD_COVER") and (cover := metadata.number("CLOUD_COVER")) >= 0:
            properties["eo:cloud_cover"] = cover
    assets = {
        key: {"href": href, **({"roles": ["metadata"]} if key in mtl.KEYS else {"type": GEOTIFF})}
        for key, href in sorted(files.items())
    }
    item = new_item(name, grid, {"datetime": time.isoformat(), **properties}, assets)
    if "eo:cloud_cover" in properties:
        item["stac_extensions"].append(extension("eo", "2.0.0"))
    return item
