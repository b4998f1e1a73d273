"""Sentinel-2's bands and scales, and items for .SAFE folders or bands under their own names.

The facts are from ESA's product specification and the catalogs' own notes. From processing baseline
04.00, counts are 1,000 higher. The date cannot tell, as ESA has since reprocessed the older scenes.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pystac

from stormgrid.catalog.items import GEOTIFF, extension, new_item, set_cloud_cover
from stormgrid.catalog.landsat import BANDS
from stormgrid.catalog.sources import Listed, Source
from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import central_window
from stormgrid.io.names import time_in_name
from stormgrid.io.rasters import Raster, open_raster
from stormgrid.io.storage.files import read_bytes_or_member

BAND_NUMBERS = dict(zip(BANDS[:6], ("b02", "b03", "b04", "b8a", "b11", "b12"), strict=True))
# No data, defective, cloud shadow, cloud of medium and high probability, cirrus, snow. Dark (2)
# and unclassified (7) pixels stay, because much pavement is among them.
SCL_DROPPED = (0, 1, 3, 8, 9, 10, 11)
_REFLECTANCE = Encoding("uint16", 0, 0.0001)
_OFFSET, _FIRST_BASELINE_WITH_OFFSET = -0.1, 4.0
_BASELINE_KEYS = ("s2:processing_baseline", "sentinel:processing_baseline", "processing:version")
_PRODUCT_KEYS = ("s2:product_uri", "sentinel:product_id", "s2:product_type", "product:type")
_APPLIED_KEYS = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")

# Catalogs list a band of Sentinel-2 or HLS as `B02`, `B02_10m` or `blue`.
_BAND_LABEL = re.compile(
    r"(?:^|[._/-])(?P<number>b\d\d?|b8a|scl|fmask)(?:_(?P<metres>\d0)m)?(?:\.tiff?|\.jp2)?$",
    re.IGNORECASE,
)

_HIGHEST_REFLECTANCE = 10  # with much room; counts of land are in the hundreds
_SAMPLE_SIDE = 512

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


def is_sentinel_2(item: pystac.Item) -> bool:
    stated = (item.properties.get(key) for key in ("constellation", "platform", "mission"))
    return (
        any(re.match(r"(?i)sentinel[ _-]?2", str(name)) for name in (*stated, item.collection_id))
        or any(key.startswith("s2:") for key in item.properties)
        or bool(re.match(r"S2[A-D]_.*L(2A|1C)", item.id))
    )


def is_level_1(item: pystac.Item) -> bool:
    return any(re.search(r"(?i)(L|MSI)1C", name) for name in _names(item))


def layers(listed: dict[str, Listed]) -> dict[str, Listed]:
    return by_band_number(listed, BAND_NUMBERS | {"scl": "scl"})


def has_doubtful_offset(item: pystac.Item) -> bool:
    """Whether the item says that it is still offset, which Earth Search has said wrongly."""
    is_unapplied = any(item.properties.get(key) is False for key in _APPLIED_KEYS)
    return is_unapplied and (_baseline(item, "") or 0) >= _FIRST_BASELINE_WITH_OFFSET


def band_raster(source: Source, band: Listed, name: str) -> Raster:
    item, band, role = source.item, band.without_unit_scale(), f"{name} band"
    # Earth Search goes on stating the offset that it has taken out of its GeoTIFFs.
    is_applied = any(item.properties.get(key) is True for key in _APPLIED_KEYS)
    if is_applied and not band.href.lower().endswith(".jp2"):
        band = replace(band, fields=band.fields | {"offset": 0})
    baseline = _baseline(item, band.href)
    if baseline is not None or "offset" in band.fields:
        offset = _OFFSET if (baseline or 0) >= _FIRST_BASELINE_WITH_OFFSET else 0
        known = replace(_REFLECTANCE, offset=offset)
        raster = source.raster(band, role, known)
        if are_float_counts(raster):
            raster = source.raster(band.with_defaults(known), role)
    else:
        raster = _by_its_own_scale(source.raster(band, role), item)
    own = raster.encoding
    if own.offset <= -1 and own.scale < 1:  # in counts, as ESA's metadata gives it
        return replace(raster, encoding=replace(own, offset=own.offset * own.scale))
    return raster


def _by_its_own_scale(raster: Raster, item: pystac.Item) -> Raster:
    own = raster.encoding
    if own.is_float and not are_float_counts(raster):
        return raster
    if own.scale == 1:
        raise InputError(
            f"Nothing says whether the counts of the Sentinel-2 scene {item.id} are raised by "
            "1,000, as they are from processing baseline 04.00. Keep the bands in their .SAFE "
            "folder or beside its MTD_MSIL2A.xml, or give the item `s2:processing_baseline`. Or "
            "use `stormgrid index FILES --bands ... --date ... --scale 0.0001 --offset -0.1`, "
            "with `--offset 0` if they are not raised."
        )
    return replace(raster, encoding=replace(own, nodata=own.nodata or 0))


def _names(item: pystac.Item) -> list[str]:
    return [item.id, str(item.collection_id), *(str(item.properties.get(k)) for k in _PRODUCT_KEYS)]


def _baseline(item: pystac.Item, href: str) -> float | None:
    for key in _BASELINE_KEYS:
        # Other catalogs put their own software's version in `processing:version`.
        form = r"(\d\d)\.(\d\d)" if key == "processing:version" else r"N?(\d\d?)(?:\.?(\d\d?))?"
        if match := re.fullmatch(form, str(item.properties.get(key))):
            return float(f"{match[1]}.{match[2] or 0}")
    for name in (*_names(item), href):
        if match := re.search(r"MSIL(?:2A|1C)_\d{8}T\d{6}_N(\d{4})_", name):
            return int(match[1]) / 100
    return None


def by_band_number(listed: Mapping[str, Listed], numbers: Mapping[str, str]) -> dict[str, Listed]:
    """The listed bands, with each of `numbers` under its name.

    A key that is a number counts first, then a common name, then a band's own name or its file's.
    The broad `nir` stands in for `nir08` only if nothing else does.
    """
    by_key = _finest(listed.items())
    by_name = _finest((str(band.fields.get("name")), band) for band in listed.values())
    by_file = _finest((band.href.partition("?")[0], band) for band in listed.values())
    named = {k: band for k, band in listed.items() if k != "nir08" or band is not listed.get("nir")}
    found = dict(listed)
    for name, number in numbers.items():
        choices = by_key.get(number), named.get(name), by_name.get(number), by_file.get(number)
        if band := next(filter(None, choices), None):
            found[name] = band
    if "nir08" not in found and "b8a" in numbers.values() and "b08" in by_key:
        found["nir08"] = found["nir"] = by_key["b08"]
    return found


def _finest(labelled: Iterable[tuple[str, Listed]]) -> dict[str, Listed]:
    """The finest band of each number. Level-2A holds most of them at 10, 20 and 60 m."""
    matches = [(match, band) for label, band in labelled if (match := _BAND_LABEL.search(label))]
    found: dict[str, Listed] = {}
    for match, band in sorted(matches, key=lambda pair: pair[0]["metres"] or ""):
        found.setdefault(re.sub(r"^b(\d)$", r"b0\1", match["number"].lower()), band)
    return found


def are_float_counts(raster: Raster) -> bool:
    """Whether a GIS has saved a band's counts as floats, which would pass for reflectance.

    It is judged at the file's centre, so that the area of a run changes nothing.
    """
    if not raster.encoding.is_float or raster.encoding.scale != 1:
        return False
    values, valid = raster.read(raster.grid, central_window(raster.grid, _SAMPLE_SIDE))
    seen = values[valid & (values > 0)]
    return bool(seen.size and np.median(seen) > _HIGHEST_REFLECTANCE)


def products(hrefs: Iterable[str]) -> dict[str, dict[str, str]]:
    """Each product's files, by band name, at the finest resolution that each comes in."""
    paths = {href.replace("\\", "/"): href for href in hrefs}
    matches = [match for path in paths if (match := _FILE.search(path))]
    described = {  # by folder
        path.removesuffix(_METADATA): (_element(_read_metadata(href), "PRODUCT_URI") or "", href)
        for path, href in paths.items()
        if matches and path.endswith(f"/{_METADATA}")
    }
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for match in sorted(matches, key=lambda match: match["metres"] or ""):
        path, take = match.string, match["take"]
        beside = [about for folder, about in described.items() if path.startswith(folder)]
        names = [*reversed(_PRODUCT.findall(path)), *(_name_in(uri) for uri, _ in beside), take]
        # A folder may hold the bands of other products than its own.
        name = next((n for n in names if n and all(p in n for p in (take or "").split("_"))), None)
        if name and _acquired(name) and (key := _KEYS.get(match["layer"].lower())):
            found[name].setdefault(key, paths[path])
            for uri, href in beside:
                if _name_in(uri) == name or (not uri and "_MSIL2A_" in name):
                    found[name].setdefault("metadata", href)
    return found


def product_item(name: str, files: dict[str, str]) -> dict[str, Any]:
    bands = {key: href for key, href in sorted(files.items()) if key != "metadata"}
    text = _read_metadata(files["metadata"]) if "metadata" in files else ""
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
        set_cloud_cover(item, cover)
    return item


def _scaling(metadata: str, key: str) -> dict[str, float]:
    """A band's scale and offset from the metadata, which counts bands from 0 with 8A after 8."""
    index = {"blue": 1, "green": 2, "red": 3, "nir": 7, "nir08": 8, "swir16": 11, "swir22": 12}
    per_unit = _number(metadata, "BOA_QUANTIFICATION_VALUE")
    offset = _number(metadata, f'BOA_ADD_OFFSET band_id="{index.get(key)}"')
    if not per_unit or offset is None:
        return {}
    return {"raster:scale": 1 / per_unit, "raster:offset": offset / per_unit}


def _name_in(product_uri: str) -> str:
    """The product's name alone, since it goes on to name a file."""
    match = _PRODUCT.match(product_uri)
    return match[0] if match else ""


def _acquired(name: str) -> datetime | None:
    match = re.search(r"_(\d{8})(?:T(\d{6}))?", name)
    return time_in_name(match[1] + (match[2] or "000000"), "%Y%m%d%H%M%S") if match else None


def _read_metadata(href: str) -> str:
    return read_bytes_or_member(href, "metadata", _MOST_MB).decode(errors="replace")


def _element(xml: str, tag: str) -> str | None:
    match = re.search(rf"<{tag}(?:\s[^<>]*)?>([^<]*)<", xml)
    return match[1].strip() if match else None


def _number(xml: str, tag: str) -> float | None:
    try:
        return float(_element(xml, tag) or "")
    except ValueError:
        return None
