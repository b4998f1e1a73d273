"""Items for HLS granules, from files under the names that LP DAAC gives them."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from stormgrid.catalog import hls
from stormgrid.catalog.items import GEOTIFF, extension, new_item
from stormgrid.io.rasters import open_raster, read_tags

_FILE = re.compile(rf"(?P<id>{hls.GRANULE_ID.pattern})[._](?P<layer>\w+)\.tiff?$", re.IGNORECASE)


def granules(hrefs: Iterable[str]) -> dict[str, dict[str, str]]:
    """Each granule's files, by band name."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for href in hrefs:
        if (match := _FILE.search(href)) and _acquired(match["id"]):
            names = {n: band for band, n in hls.BAND_NUMBERS[match["kind"].upper()].items()}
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
        item["properties"]["eo:cloud_cover"] = float(tags["cloud_coverage"])
        item["stac_extensions"].append(extension("eo", "2.0.0"))
    return item


def _acquired(name: str) -> datetime | None:
    try:
        return datetime.strptime(name.split(".")[3].upper(), "%Y%jT%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        return None
