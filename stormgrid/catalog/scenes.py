"""From a STAC item to the rasters of one scene."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pystac
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox

from stormgrid.catalog import landsat
from stormgrid.catalog.criteria import cloud_cover, time_of
from stormgrid.catalog.landsat import BANDS
from stormgrid.errors import InputError, listing, warn
from stormgrid.io.encoding import Encoding
from stormgrid.io.rasters import Raster, open_raster

NOTE_PROPERTY = "stormgrid:note"
_ALIASES = {"lwir11": "lwir", "nir": "nir08"}  # used only where the proper name is absent


@dataclass(frozen=True)
class Mask:
    """A quality layer. A pixel is dropped if it has any of the bits or one of the values."""

    raster: Raster
    bits: int = 0
    values: tuple[int, ...] = ()


@dataclass(frozen=True)
class Scene:
    id: str
    time: datetime
    cloud_cover: float | None
    bands: dict[str, Raster]
    masks: tuple[Mask, ...] = ()
    note: str | None = None

    @property
    def grid(self) -> GeoBox:
        """The grid of its finest band."""
        grids = [raster.grid for raster in self.bands.values()]
        return min(grids, key=lambda grid: abs(grid.affine.determinant))


@dataclass(frozen=True)
class _Listed:
    """One band of one asset, and all that the item says of it, without extension prefixes."""

    href: str
    index: int
    fields: dict[str, Any]


def to_scene(item: pystac.Item) -> Scene:
    listed = _listed_bands(item)
    product = landsat.identify(item.id)
    bands = {
        name: _raster(listed[name], f"{name} band", product.encoding(name) if product else None)
        for name in BANDS
        if name in listed
    }
    if not bands:
        raise InputError(
            f"The item {item.id} has none of the bands {listing(BANDS)}; its assets are "
            f"{listing(item.assets)}. Use those names as asset keys, or as `common_name`."
        )
    masks = []
    if "qa_pixel" in listed:
        # 0 is no real QA value, but it is what clipping tools pad with.
        masks.append(Mask(_raster(listed["qa_pixel"], "QA band"), landsat.UNCLEAR_BITS, (0,)))
    else:
        warn(f"The item {item.id} lists no `qa_pixel` asset, so its clouds are not masked.")
    if "qa_radsat" in listed and product:
        masks.append(Mask(_raster(listed["qa_radsat"], "QA band"), product.saturation_bits))
    note = item.properties.get(NOTE_PROPERTY)
    return Scene(item.id, time_of(item), cloud_cover(item), bands, tuple(masks), note)


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix("eo:").removeprefix("raster:"): v for key, v in fields.items()}


def _listed_bands(item: pystac.Item) -> dict[str, _Listed]:
    """Bands by name. An asset's key counts first, then what its metadata calls each band."""
    by_key: dict[str, _Listed] = {}
    by_metadata: dict[str, _Listed] = {}
    for key, asset in item.assets.items():
        if {"thumbnail", "overview", "visual"} & {key, *(asset.roles or ())}:
            continue
        shared = {k: v for k, v in item.properties.items() if k.startswith("proj:")}
        shared |= _plain(asset.extra_fields)
        lists = [
            asset.extra_fields.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")
        ]
        count = max(1, *map(len, lists))
        for index in range(count):
            fields = shared.copy()
            for entries in lists:
                if index < len(entries) and isinstance(entries[index], dict):
                    fields |= _plain(entries[index])
            band = _Listed(asset.get_absolute_href() or asset.href, index + 1, fields)
            if count == 1:
                by_key[key.casefold()] = band
            name = fields.get("common_name") or fields.get("name")
            by_metadata.setdefault(str(name).casefold(), band)
    listed = by_metadata | by_key
    return {name: listed[alias] for alias, name in _ALIASES.items() if alias in listed} | listed


def _stated_crs(fields: dict[str, Any]) -> CRS | None:
    stated = fields.get("proj:code") or fields.get("proj:epsg") or fields.get("proj:wkt2")
    try:
        return CRS(stated) if stated else None
    except CRSError:
        return None


def _raster(band: _Listed, role: str, known: Encoding | None = None) -> Raster:
    """The item's word counts first, then the product's constants, then the file's header."""
    raster = open_raster(band.href, role, band.index, _stated_crs(band.fields))
    header = raster.encoding
    default = known if known and not header.is_float else header  # floats are already scaled
    try:
        nodata = band.fields.get("nodata", default.nodata)
        encoding = Encoding(
            header.dtype,
            None if nodata is None or np.isnan(float(nodata)) else float(nodata),
            float(band.fields.get("scale", default.scale)),
            float(band.fields.get("offset", default.offset)),
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The item's nodata, scale or offset for {raster.name} is not a number ({error}). "
            "Correct the item."
        ) from None
    return replace(raster, encoding=encoding)
