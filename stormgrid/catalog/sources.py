"""From an item's assets to rasters: which band is where, and how it may be read."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pystac
from affine import Affine
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import point_of, touches
from stormgrid.catalog.profiles import Profile, built_in_name, find_profile
from stormgrid.catalog.static import absolute
from stormgrid.errors import InputError
from stormgrid.grid.coordinates import LON_LAT, lon_lat_bounds, shared_crs, transformer
from stormgrid.grid.encoding import Encoding
from stormgrid.io.rasters import Raster, open_raster
from stormgrid.io.storage.bucket_settings import own_settings
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url, redact

_CATALOG_FIELD = "stormgrid:catalog"
_ALIASES = {"lwir11": "lwir", "nir": "nir08"}  # used only where the proper name is absent
_GRID_FIELDS = ("proj:code", "proj:epsg", "proj:wkt2", "proj:shape", "proj:transform")
_DATES = ("created", "updated")
_PLAIN_TYPES = {"int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64"}


def remember_catalog(items: list[pystac.Item], catalog: str | Path) -> None:
    """Name the profile on the items, over whatever the server put there. It holds no secret."""
    place = redact(str(catalog)) if is_url(str(catalog)) else str(Path(catalog).absolute())
    name = built_in_name(catalog) or place
    for item in items:
        item.extra_fields[_CATALOG_FIELD] = name


@dataclass(frozen=True)
class Listed:
    """One band of one asset, and all that the item says of it, without extension prefixes."""

    href: str
    index: int
    fields: dict[str, Any]

    def with_defaults(self, known: Encoding) -> "Listed":
        defaults = {"nodata": known.nodata, "scale": known.scale, "offset": known.offset}
        return replace(self, fields=defaults | self.fields)

    def without_unit_scale(self) -> "Listed":
        """The band less a scale of 1 and offset of 0, which tools write where a file has none."""
        if self.fields.get("scale") != 1:
            return self
        unsaid = ("scale",) if self.fields.get("offset") else ("scale", "offset")
        return replace(self, fields={k: v for k, v in self.fields.items() if k not in unsaid})


@dataclass(frozen=True)
class Source:
    item: pystac.Item
    requester_pays: bool = False
    _grids: dict[str, GeoBox | None] = field(default_factory=dict)  # most bands share one

    @cached_property
    def profile(self) -> Profile | None:
        """The catalog's profile. A user's own item has none, and alone may point at local files."""
        served_at = self.item.get_self_href() or ""
        if is_url(served_at):  # it comes straight from a server, so its fields are not trusted
            return find_profile(served_at)
        catalog = self.item.extra_fields.get(_CATALOG_FIELD)
        return find_profile(catalog) if catalog else None

    @cached_property
    def access(self) -> Access:
        if self.profile is None:
            return Access(requester_pays=self.requester_pays)
        return self.profile.access(self.requester_pays)

    @cached_property
    def listed(self) -> dict[str, Listed]:
        """Bands by lower-case name. An asset's key counts first, then what its metadata says."""
        by_key: dict[str, Listed] = {}
        by_metadata: dict[str, Listed] = {}
        projection = {k: v for k, v in self.item.properties.items() if k.startswith("proj:")}
        for key, asset in self.item.assets.items():
            if {"thumbnail", "overview", "visual"} & {key, *(asset.roles or ())}:
                continue
            given = asset.extra_fields
            alternate = self.profile.alternate if self.profile else None
            copy = (given.get("alternate") or {}).get(alternate, {})
            href = copy.get("href") or asset.get_absolute_href() or asset.href
            lists = [given.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")]
            count = max(1, *map(len, lists))
            for index in range(count):
                fields = projection | _plain(given) | copy
                for entries in lists:
                    if index < len(entries) and isinstance(entries[index], dict):
                        fields |= _plain(entries[index])
                band = Listed(href, index + 1, fields)
                if count == 1:
                    by_key[key.casefold().removesuffix(".tif")] = band
                name = fields.get("common_name") or fields.get("name")
                for label in (name, fields.get("name") or name):
                    by_metadata.setdefault(str(label).casefold(), band)
        listed = by_metadata | by_key
        return {name: listed[alias] for alias, name in _ALIASES.items() if alias in listed} | listed

    def href(self, band: Listed) -> str:
        """A band's link, once it is known to be allowed."""
        href = absolute(band.href, self.profile.url if self.profile else None)
        catalog_is_billed = self.profile is not None and self.profile.requester_pays
        billed = band.fields.get("storage:requester_pays") or catalog_is_billed
        if billed and href.startswith("s3://") and not self._accepts_bill(href):
            raise InputError(
                f"The item {self.item.id} is in a requester-pays bucket, so AWS bills you for what "
                "is read. To accept that, set `requester_pays = true` beside `catalog` and give "
                'AWS credentials. Or use the free catalog = "planetary-computer".'
            )
        return href

    def _accepts_bill(self, href: str) -> bool:
        """Whether the pipeline or the bucket's settings accept the bill. A profile cannot."""
        return self.requester_pays or own_settings(href).requester_pays is True

    def raster(self, band: Listed, role: str, known: Encoding | None = None) -> Raster:
        """Open a band. The item's word counts first, then the product's constants, then the header.

        A remote header costs a request, so it is read only if the others leave something unsaid.
        """
        href, fields = self.href(band), band.fields
        dtype = fields.get("data_type") or (known.dtype if known else None)
        grid = self._stated_grid(fields) if is_url(href) else None
        if grid and dtype in _PLAIN_TYPES and (known or {"nodata", "scale"} <= set(fields)):
            raster = Raster(href, band.index, grid, Encoding(str(dtype)), self.access)
        else:
            raster = open_raster(href, role, band.index, _stated_crs(fields), self.access)
        header = raster.encoding
        default = known if known and not header.is_float else header  # floats are already scaled
        try:
            nodata = fields.get("nodata", default.nodata)
            encoding = Encoding(
                header.dtype,
                None if nodata is None or np.isnan(float(nodata)) else float(nodata),
                float(fields.get("scale", default.scale)),
                float(fields.get("offset", default.offset)),
            )
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The item's nodata, scale or offset for {raster.name} is not a number ({error}). "
                "Correct the item."
            ) from None
        stated = self._stated_version(fields) if is_url(href) else None
        return replace(raster, encoding=encoding, stated_version=stated)

    def _stated_version(self, fields: dict[str, Any]) -> str | None:
        """What the item says that changes when a file does: a checksum, or else its dates."""
        if checksum := fields.get("file:checksum") or fields.get("checksum:multihash"):
            return str(checksum)
        dates = (own.get(key) for own in (fields, self.item.properties) for key in _DATES)
        return " ".join(str(date) for date in dates if date) or None

    def _stated_grid(self, fields: dict[str, Any]) -> GeoBox | None:
        """The item's stated grid. None unless it is whole and lies where the footprint does."""
        key = repr([fields.get(name) for name in _GRID_FIELDS])
        if key not in self._grids:
            self._grids[key] = self._checked_grid(fields)
        return self._grids[key]

    def _checked_grid(self, fields: dict[str, Any]) -> GeoBox | None:
        crs = _stated_crs(fields)
        try:
            height, width = map(int, fields["proj:shape"])
            grid = GeoBox((height, width), Affine(*fields["proj:transform"][:6]), crs)
        except (LookupError, TypeError, ValueError):
            return None
        if crs is None or not (crs.geographic or crs.projected):
            return None
        # One point nearly always settles it, and sooner than the whole footprint.
        if grid.affine.determinant and (point := point_of(self.item)):
            column, row = ~grid.affine @ transformer(LON_LAT, crs).transform(*point)
            if 0 <= column <= width and 0 <= row <= height:
                return grid
        west, south, east, north = lon_lat_bounds(tuple(grid.boundingbox), crs)
        if east < west:  # across the antimeridian
            east += 360
        return grid if touches(self.item, (west, south, east, north)) else None


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix("eo:").removeprefix("raster:"): v for key, v in fields.items()}


def _stated_crs(fields: dict[str, Any]) -> CRS | None:
    stated = fields.get("proj:code") or fields.get("proj:epsg") or fields.get("proj:wkt2")
    try:
        return shared_crs(stated) if stated else None
    except (CRSError, TypeError):
        return None
