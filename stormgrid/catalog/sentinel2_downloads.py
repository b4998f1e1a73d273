"""Items for Sentinel-2 products: unpacked .SAFE folders, or bands kept under their own names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from stormgrid.catalog.items import GEOTIFF, extension, new_item
from stormgrid.catalog.sentinel2 import BAND_NUMBERS
from stormgrid.io.rasters import open_raster
from stormgrid.io.storage.archives import read_member, split_member
from stormgrid.io.storage.files import read_bytes

_METADATA, _MOST_MB = "MTD_MSIL2A.xml", 5
_KEYS = {number: band for band, number in BAND_NUMBERS.items()} | {"b08": "nir", "scl": "scl"}
_TIME = r"\d{8}T\d{6}"
_PRODUCT = re.compile(
    rf"S2[A-D]_MSIL(?:2A|1C)_{_TIME}_(?:N\d{{4}}_)?R\d{{3}}_T\w{{5}}_{_TIME}"  # ESA's
    rf"|S2[A-D]_T?\w{{4,5}}_(?:{_TIME}|\d{{8}}_\d+)_L2A"  # Earth Search's
)
_FILE = re.compile(
    rf"(?:^|/)(?:(?:(?P<take>T\w{{5}}_{_TIME})|{_PRODUCT.pattern})[_.-])?"
    r"(?P<layer>B\d\d|B8A|SCL)(?:_(?P<metres>\d0)m)?\.(?i:jp2|tiff?)$"
)


def products(hrefs: Iterable[str]) -> dict[str, dict[str, str]]:
    """Each product's files, by band name, at the finest resolution that each comes in."""
    paths = {href.replace("\\", "/"): href for href in hrefs}
    matches = [match for path in paths if (match := _FILE.search(path))]
    described = {  # by folder
        path.removesuffix(_METADATA): (_element(_text(href), "PRODUCT_URI") or "", href)
        for path, href in paths.items()
        if matches and path.endswith(f"/{_METADATA}")
    }
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for match in sorted(matches, key=lambda match: match["metres"] or ""):
        path, take = match.string, match["take"]
        beside = [about for folder, about in described.items() if path.startswith(folder)]
        names = [*reversed(_PRODUCT.findall(path)), *(_bare(uri) for uri, _ in beside), take]
        # A folder may hold the bands of other products than its own.
        name = next((n for n in names if n and all(p in n for p in (take or "").split("_"))), None)
        if name and _acquired(name) and (key := _KEYS.get(match["layer"].lower())):
            found[name].setdefault(key, paths[path])
            for uri, href in beside:
                if _bare(uri) == name or (not uri and "_MSIL2A_" in name):
                    found[name].setdefault("metadata", href)
    return found


def product_item(name: str, files: dict[str, str]) -> dict[str, Any]:
    bands = {key: href for key, href in sorted(files.items()) if key != "metadata"}
    text = _text(files["metadata"]) if "metadata" in files else ""
    time = _acquired(name)
    assert time is not None  # that is how the files were grouped
    properties: dict[str, Any] = {"datetime": time.isoformat(), "constellation": "sentinel-2"}
    if name.startswith("S2"):
        properties["platform"] = f"sentinel-{name[1:3].lower()}"
    if baseline := _element(text, "PROCESSING_BASELINE"):
        properties["s2:processing_baseline"] = baseline
    assets: dict[str, dict[str, Any]] = {}
    for key, href in bands.items():
        kind = "image/jp2" if href.lower().endswith(".jp2") else GEOTIFF
        assets[key] = {"href": href, "type": kind, **_scaling(text, key)}
    item = new_item(name, open_raster(bands[min(bands)], "band").grid, properties, assets)
    # The bands have grids of their own.
    del item["properties"]["proj:shape"], item["properties"]["proj:transform"]
    if any("raster:scale" in asset for asset in assets.values()):
        item["stac_extensions"].append(extension("raster", "2.0.0"))
    if (cover := _number(text, "Cloud_Coverage_Assessment")) is not None:
        item["properties"]["eo:cloud_cover"] = cover
        item["stac_extensions"].append(extension("eo", "2.0.0"))
    return item


def _scaling(metadata: str, key: str) -> dict[str, float]:
    """A band's scale and offset from the metadata, which counts bands from 0 with 8A after 8."""
    index = {"blue": 1, "green": 2, "red": 3, "nir": 7, "nir08": 8, "swir16": 11, "swir22": 12}
    per_unit = _number(metadata, "BOA_QUANTIFICATION_VALUE")
    offset = _number(metadata, f'BOA_ADD_OFFSET band_id="{index.get(key)}"')
    if not per_unit or offset is None:
        return {}
    return {"raster:scale": 1 / per_unit, "raster:offset": offset / per_unit}


def _bare(product_uri: str) -> str:
    """The product's name alone, since it goes on to name a file."""
    match = _PRODUCT.match(product_uri)
    return match[0] if match else ""


def _acquired(name: str) -> datetime | None:
    match = re.search(r"_(\d{8})(?:T(\d{6}))?", name)
    try:
        stamp = match[1] + (match[2] or "000000") if match else ""
        return datetime.strptime(stamp, "%Y%m%d%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        return None


def _text(href: str) -> str:
    member = split_member(href)
    data = read_member(*member, _MOST_MB) if member else read_bytes(href, "metadata", _MOST_MB)
    return data.decode(errors="replace")


def _element(xml: str, tag: str) -> str | None:
    match = re.search(rf"<{tag}(?:\s[^<>]*)?>([^<]*)<", xml)
    return match[1].strip() if match else None


def _number(xml: str, tag: str) -> float | None:
    try:
        return float(_element(xml, tag) or "")
    except ValueError:
        return None
