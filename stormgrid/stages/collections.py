"""A DEM or rainfall that is found in a STAC collection."""

from typing import Literal

import pystac

from stormgrid.catalog.criteria import ROLE_PROPERTY, Criteria, parse_periods
from stormgrid.catalog.elevation import finest_tiles, open_elevation
from stormgrid.catalog.search import find_items
from stormgrid.grid.coordinates import Bounds
from stormgrid.io.layers.layer import Stack
from stormgrid.stages.land_use import CollectionConfig


def open_collection(
    config: CollectionConfig, bbox: Bounds | None, kind: Literal["elevation", "rainfall"]
) -> tuple[Stack, list[pystac.Item]]:
    """The layer over a box in degrees, and the items to list and to credit."""
    collections = (config.collection,) if config.collection else ()
    criteria = Criteria(bbox, parse_periods(config.dates), collections=collections, role=kind)
    items = finest_tiles(find_items(config.catalog, criteria), bbox)
    stack = open_elevation(items, config.asset, config.requester_pays)
    for item in items:
        item.properties[ROLE_PROPERTY] = kind
    return stack, items
