"""Tiles of a collection or of a photo, read as one raster."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pystac
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import time_of
from stormgrid.catalog.sources import Listed, Source
from stormgrid.errors import InputError, listing, suggestion
from stormgrid.grid.covering import covering_grid
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, source_window
from stormgrid.grid.shapes import outline
from stormgrid.grid.windows import Window, box_of, shape_of
from stormgrid.io.class_names import ClassNames, names_in_asset
from stormgrid.io.rasters import Raster


@dataclass(frozen=True)
class TileMosaic:
    name: str
    rasters: tuple[Raster, ...]  # where they overlap, the first counts
    grid: GeoBox
    encoding: Encoding
    class_names: ClassNames = field(default_factory=dict)  # as the catalog gives them

    @classmethod
    def of(cls, name: str, rasters: Sequence[Raster]) -> "TileMosaic":
        encoding = Encoding(np.result_type(*(raster.encoding.dtype for raster in rasters)).name)
        return cls(name, tuple(rasters), covering_grid([r.grid for r in rasters]), encoding)

    @classmethod
    def of_quantity(cls, name: str, rasters: Sequence[Raster]) -> "TileMosaic":
        """A mosaic of heights or depths, whose scale and offset count, unlike those of classes."""
        scalings = {(raster.encoding.scale, raster.encoding.offset) for raster in rasters}
        if len(scalings) > 1:
            raise InputError(
                f"The tiles of {name} differ in scale or offset: {listing(sorted(scalings))}. "
                "Narrow `dates` to one edition, or merge them into one file."
            )
        mosaic, (scale, offset) = cls.of(name, rasters), scalings.pop()
        return replace(mosaic, encoding=replace(mosaic.encoding, scale=scale, offset=offset))

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree([outline(raster.grid, self.grid) for raster in self.rasters])

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        codes, found = Pixels.blank(shape_of(window), self.encoding.dtype)
        if (under := source_window(self.grid, grid, window)) is None:
            return Pixels(codes, found)
        for at in np.sort(self._index.query(box_of(under))):
            values, valid = self.rasters[at].read(grid, window)
            np.copyto(codes, values, where=valid & ~found)
            found |= valid
            if found.all():
                break
        return Pixels(codes, found)


def latest_year(items: Sequence[pystac.Item]) -> list[pystac.Item]:
    """The latest year's tiles alone, since editions of a map or a photo differ in method."""
    year = max(time_of(item).year for item in items)
    return sorted((item for item in items if time_of(item).year == year), key=lambda item: item.id)


def open_tiles(
    items: Sequence[pystac.Item], asset: str | None, requester_pays: bool = False
) -> TileMosaic:
    rasters = []
    names: ClassNames = {}
    for item in latest_year(items):
        rasters.append(tile_of(item, asset, requester_pays, "land-cover tile")[0])
        key = (asset or _likely_asset(item)).casefold()
        for name, listed in item.assets.items():
            if name.casefold() == key:
                names |= names_in_asset(item.properties | listed.extra_fields)
    mosaic = TileMosaic.of(items[0].collection_id or items[0].id, rasters)
    return replace(mosaic, class_names=names)


def tile_of(
    item: pystac.Item, asset: str | None, requester_pays: bool, role: str
) -> tuple[Raster, Listed]:
    """An item's one-band asset, and what the item says of it."""
    source, key = Source(item, requester_pays), (asset or _likely_asset(item)).casefold()
    if key not in source.listed:
        hint = suggestion(key, item.assets)
        raise InputError(f"The item {item.id} has no one-band asset {asset!r}. {hint}")
    return source.raster(source.listed[key], role), source.listed[key]


def _likely_asset(item: pystac.Item) -> str:
    classed = [
        key for key, asset in item.assets.items() if "classification:classes" in asset.extra_fields
    ]
    data = [key for key, asset in item.assets.items() if "data" in (asset.roles or ())]
    for keys in (classed, data, list(item.assets)):
        if len(keys) == 1:
            return keys[0]
    raise InputError(
        f"The item {item.id} has the assets {listing(item.assets)}. Name the map with `asset`."
    )
