"""A DEM or rainfall that is found in a STAC collection."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import pystac

from stormgrid.catalog.collections import (
    CREDIT_PROPERTY,
    add_credit,
    find_collection,
    is_store,
    store_item,
)
from stormgrid.catalog.criteria import ROLE_PROPERTY, Criteria, span_of
from stormgrid.catalog.elevation import finest_tiles, open_elevation
from stormgrid.catalog.rain_tiles import YEARS_PROPERTY, open_rain_tiles
from stormgrid.catalog.search import find_items
from stormgrid.catalog.sources import Source
from stormgrid.config.layers import AS_FILE, AS_TABLE, BY_FORM, CollectionConfig
from stormgrid.config.types import NumberOrFile
from stormgrid.errors import InputError, warn
from stormgrid.grid.coordinates import Bounds
from stormgrid.io.layers.layer import Stack


class RainCollectionConfig(CollectionConfig):
    variable: str | None = None
    """The variable of a zarr store. By default it is the one named like `ppt`, `prcp` or `pr`."""
    units: str | None = None
    """The unit of the rain, in place of that in the metadata."""


RainSource = Annotated[
    Annotated[NumberOrFile, AS_FILE] | Annotated[RainCollectionConfig, AS_TABLE], BY_FORM
]


def open_collection(
    config: CollectionConfig, bbox: Bounds | None, kind: Literal["elevation", "rainfall"]
) -> tuple[Stack, list[pystac.Item]]:
    """Open a collection's layer over a box in degrees, with the items to list and to credit."""
    criteria = config.criteria(bbox, kind)
    if kind == "rainfall":
        stack, items = _open_rainfall(config, criteria)
    else:
        items = finest_tiles(_find_tiles(config, criteria), bbox)
        stack = open_elevation(items, config.asset, config.requester_pays)
    for item in items:
        item.properties[ROLE_PROPERTY] = kind
    add_credit(items, config.catalog)
    for item in items:
        if years := item.properties.get(YEARS_PROPERTY):
            credit = item.properties.get(CREDIT_PROPERTY, stack.name).partition(" (mean of ")[0]
            item.properties[CREDIT_PROPERTY] = f"{credit} (mean of {years})"
    return stack, items


def _find_tiles(config: CollectionConfig, criteria: Criteria) -> list[pystac.Item]:
    """Find a collection's tiles. If it has no name, refuse what may be Landsat scenes instead."""
    items = find_items(config.catalog, criteria)
    names = {item.collection_id for item in items}
    if not config.collection and (len(names) > 1 or "eo:cloud_cover" in items[0].properties):
        raise InputError(
            f"The {criteria.role}'s catalog holds other things too. Name its `collection`."
        )
    return items


def _open_rainfall(config: CollectionConfig, criteria: Criteria) -> tuple[Stack, list[pystac.Item]]:
    found = find_collection(config.catalog, config.collection)
    store = store_item(*found, config.catalog) if found else None
    items = [store] if store else _find_tiles(config, criteria)
    if not store and criteria.periods and len({span_of(item) for item in items}) == 1:
        items = _find_tiles(config, replace(criteria, periods=()))  # the others show its length
    variable = getattr(config, "variable", None)
    if len(items) == 1 and any(is_store(asset.to_dict()) for asset in items[0].assets.values()):
        from stormgrid.catalog.rain_stores import open_rain_store  # most runs need no xarray

        source, bbox = Source(items[0], config.requester_pays), criteria.bbox
        bbox = bbox or (-180, -90, 180, 90)
        stack = open_rain_store(source, config.asset, variable, bbox, criteria.periods)
    else:
        config.warn_unused("the collection's tiles are chosen by `asset`", "variable")
        stack, items = open_rain_tiles(items, config.asset, criteria.periods, config.requester_pays)
    if found and not stack.units:
        stack = replace(stack, units=_stated_units(found[0], variable or config.asset))
    if not stack.units and not getattr(config, "units", None):
        warn(
            f"The rainfall {stack.name} states no units, so it is read as millimetres. "
            'Confirm that with `units = "mm"`.'
        )
    return stack, items


def _stated_units(record: dict[str, Any], name: str | None) -> str | None:
    """The unit that a collection states for a variable or an asset whose data states none."""
    asset = (record.get("item_assets") or {}).get(name, {})
    band = (asset.get("raster:bands") or asset.get("bands") or [asset])[0]
    unit = (record.get("cube:variables") or {}).get(name, band).get("unit")
    return str(unit) if unit else None
