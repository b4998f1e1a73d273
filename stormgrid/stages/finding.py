"""Find what the pipeline file names in catalogs: the scenes, and land-cover collections."""

from dataclasses import dataclass, replace

import pystac

from stormgrid.catalog.criteria import Criteria, parse_periods
from stormgrid.catalog.scenes import Scene, to_scenes
from stormgrid.catalog.search import find_items
from stormgrid.catalog.tile_mosaic import latest_year, open_tiles
from stormgrid.commands.schema import CollectionConfig, ScenesConfig
from stormgrid.grid.coordinates import Bounds
from stormgrid.landuse.labels import RasterLabels
from stormgrid.stages.unreadable import UnreadableScenePolicy


@dataclass(frozen=True)
class Found:
    items: list[pystac.Item]
    scenes: list[Scene]


def find_scenes(wanted: ScenesConfig, bbox: Bounds | None, skips: UnreadableScenePolicy) -> Found:
    criteria = Criteria(bbox, parse_periods(wanted.dates), wanted.max_cloud, wanted.collections)
    with skips.collecting() as damaged:
        items = find_items(wanted.catalog, criteria, damaged)
        scenes = to_scenes(items, wanted.requester_pays, damaged)
    if not scenes:
        raise skips.nothing_left()
    return Found(items, scenes)


def find_land_cover(
    wanted: CollectionConfig, bbox: Bounds | None, nodata: tuple[float, ...]
) -> tuple[RasterLabels, list[pystac.Item]]:
    criteria = Criteria(bbox, parse_periods(wanted.dates))
    if wanted.collection:
        criteria = replace(criteria, collections=(wanted.collection,))
    items = latest_year(find_items(wanted.catalog, criteria))
    tiles = open_tiles(items, wanted.asset, wanted.requester_pays)
    return RasterLabels(tiles, f"The collection {tiles.name}", nodata), items
