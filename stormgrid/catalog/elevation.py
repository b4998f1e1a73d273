"""A DEM from the tiles of a collection."""

from collections.abc import Sequence

import pystac
import shapely

from stormgrid.catalog.criteria import footprint, time_of
from stormgrid.catalog.tile_mosaic import TileMosaic, tile_of
from stormgrid.grid.coordinates import Bounds
from stormgrid.io.layers.layer import Stack

_NEARLY_ALL = 0.999  # footprints of two resolutions differ by their collars


def finest_tiles(items: Sequence[pystac.Item], bbox: Bounds | None) -> list[pystac.Item]:
    """The tiles of the finest resolution that covers the area, newest first.

    Resolutions are never mixed, since a step at their seam would turn the flow. Years are,
    because a DEM's tiles are surveyed one by one.
    """
    area = shapely.box(*(bbox or (-180, -90, 180, 90)))
    sizes = sorted({_gsd(item) for item in items})
    groups = [[item for item in items if _gsd(item) == size] for size in sizes]
    covered = [(shapely.union_all(list(map(footprint, tiles))) & area).area for tiles in groups]
    finest = next(at for at, part in enumerate(covered) if part >= _NEARLY_ALL * max(covered))
    return sorted(groups[finest], key=lambda item: (time_of(item), item.id), reverse=True)


def _gsd(item: pystac.Item) -> float:
    return float(item.properties.get("gsd") or "inf")


def open_elevation(items: Sequence[pystac.Item], asset: str | None, requester_pays: bool) -> Stack:
    tiles = [tile_of(item, asset, requester_pays, "DEM tile") for item in items]
    mosaic = TileMosaic.of_quantity(items[0].collection_id or items[0].id, [r for r, _ in tiles])
    return Stack((mosaic,), tiles[0][1].fields.get("unit"))
