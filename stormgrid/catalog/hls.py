"""Harmonized Landsat Sentinel-2 (HLS): its bands, and items for files under LP DAAC's names.

The facts are from NASA's user guide to version 2.0.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import pystac

from stormgrid.catalog.items import GEOTIFF, new_item, set_cloud_cover
from stormgrid.catalog.landsat import BANDS
from stormgrid.catalog.sentinel2 import are_float_counts, by_band_number
from stormgrid.catalog.sources import Listed, Source
from stormgrid.grid.encoding import Encoding
from stormgrid.io.names import time_in_name
from stormgrid.io.rasters import Raster, open_raster, read_tags

GRANULE_ID = re.compile(
    r"HLS\.(?P<kind>[LS]30)\.T\d\d[A-Z]{3}\.(?P<acquired>\d{7}T\d{6})\.v\d\.\d", re.IGNORECASE
)
# S30's B8A is the band that is matched to Landsat's near infrared. Its B10 is cirrus.
BAND_NUMBERS = {
    "L30": dict(zip(BANDS, ("b02", "b03", "b04", "b05", "b06", "b07", "b10"), strict=True)),
    "S30": dict(zip(BANDS[:6], ("b02", "b03", "b04", "b8a", "b11", "b12"), strict=True)),
}
FMASK_PATTERNS = tuple(1 << bit for bit in (1, 2, 3, 4))  # cloud, next to cloud, shadow, snow
FMASK_FILL = 255
_REFLECTANCE = Encoding("int16", -9999, 0.0001)
_CELSIUS = Encoding("int16", -9999, 0.01)
_FREEZING_K = 273.15

_FILE = re.compile(rf"(?P<id>{GRANULE_ID.pattern})[._](?P<layer>\w+)\.tiff?$", re.IGNORECASE)


def kind_of(item: pystac.Item) -> str | None:
    """L30 or S30, by the item's name, its collection or its files. None for other imagery."""
    files = (asset.href.rpartition("/")[2] for asset in item.assets.values())
    for name in (item.id, item.collection_id or "", *files):
        if match := re.match(r"HLS2?[._-]?([LS]30)", name, re.IGNORECASE):
            return match[1].upper()
    return None


def layers(listed: dict[str, Listed], kind: str) -> dict[str, Listed]:
    return by_band_number(listed, BAND_NUMBERS[kind] | {"fmask": "fmask"})


def band_raster(source: Source, band: Listed, name: str) -> Raster:
    """Open a band with HLS's scale, which some headers and all LP DAAC's items leave out."""
    known = _CELSIUS if name == "lwir" else _REFLECTANCE
    band, role = band.without_unit_scale(), f"{name} band"
    raster = source.raster(band, role, known)
    if name != "lwir" and are_float_counts(raster):
        raster = source.raster(band.with_defaults(known), role)
    if name == "lwir" and (raster.encoding.scale, raster.encoding.offset) == (known.scale, 0):
        return replace(raster, encoding=replace(raster.encoding, offset=_FREEZING_K))
    return raster


def granules(hrefs: Iterable[str]) -> dict[str, dict[str, str]]:
    """Each granule's files, by band name."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for href in hrefs:
        if (match := _FILE.search(href)) and _acquired(match["id"]):
            names = {n: band for band, n in BAND_NUMBERS[match["kind"].upper()].items()}
            if key := (names | {"b08": "nir", "fmask": "fmask"}).get(match["layer"].lower()):
                found[match["id"]].setdefault(key, href)
    return found


def granule_item(name: str, files: dict[str, str]) -> dict[str, Any]:
    raster = open_raster(files[min(files)], "HLS band")
    tags, time = read_tags(raster), _acquired(name)
    assert time is not None  # that is how the files were grouped
    properties: dict[str, Any] = {"datetime": time.isoformat()}
    if satellite := re.match(r"L[CO]0(\d)", tags.get("LANDSAT_PRODUCT_ID", "")):
        properties["platform"] = f"landsat-{satellite[1]}"
    elif "SPACECRAFT_NAME" in tags:
        properties["platform"] = tags["SPACECRAFT_NAME"].lower()
    assets = {key: {"href": href, "type": GEOTIFF} for key, href in sorted(files.items())}
    item = new_item(name, raster.grid, properties, assets)
    with suppress(KeyError, ValueError):
        set_cloud_cover(item, float(tags["cloud_coverage"]))
    return item


def _acquired(name: str) -> datetime | None:
    return time_in_name(name.split(".")[3].upper(), "%Y%jT%H%M%S")
