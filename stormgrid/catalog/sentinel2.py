"""Facts about Sentinel-2, from ESA's product specification and the catalogs' own notes.

From processing baseline 04.00, counts are 1,000 higher. The date cannot tell, because ESA has
since reprocessed the older scenes.
"""

import re
from dataclasses import replace

import pystac

from stormgrid.catalog.band_numbers import by_band_number
from stormgrid.catalog.float_counts import are_float_counts
from stormgrid.catalog.landsat import BANDS
from stormgrid.catalog.sources import Listed, Source
from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.io.rasters import Raster

BAND_NUMBERS = dict(zip(BANDS[:6], ("b02", "b03", "b04", "b8a", "b11", "b12"), strict=True))
# No data, defective, cloud shadow, cloud of medium and high probability, cirrus, snow. Dark (2)
# and unclassified (7) pixels stay, because much pavement is among them.
SCL_DROPPED = (0, 1, 3, 8, 9, 10, 11)
_REFLECTANCE = Encoding("uint16", 0, 0.0001)
_OFFSET, _FIRST_BASELINE_WITH_OFFSET = -0.1, 4.0
_BASELINE_KEYS = ("s2:processing_baseline", "sentinel:processing_baseline", "processing:version")
_PRODUCT_KEYS = ("s2:product_uri", "sentinel:product_id", "s2:product_type", "product:type")
_APPLIED_KEYS = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")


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
