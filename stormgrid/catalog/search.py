"""Find scenes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pystac

from stormgrid.catalog.criteria import Criteria, parse_bbox, parse_periods, time_of
from stormgrid.catalog.static import walk
from stormgrid.errors import InputError
from stormgrid.io.files import require_file


def search(
    catalog: str | Path,
    bbox: Sequence[float] | None = None,
    dates: Any = None,
    max_cloud: float | None = None,
) -> list[pystac.Item]:
    """Find the scenes of a catalog, oldest first. An empty result is an error that says why.

    Parameters
    ----------
    catalog
        A STAC JSON file: a catalog, a collection, an item or an item collection.
    bbox
        West, south, east and north, in degrees.
    dates
        Such as "2023-05-01/2023-09-30", "2023-07" or "2023"; or a list of these.
    max_cloud
        The most cloud cover, in percent. An item that states none is kept.
    """
    criteria = Criteria(None if bbox is None else parse_bbox(bbox), parse_periods(dates), max_cloud)
    items = list(walk(str(require_file(catalog, "catalog"))))
    if not items:
        raise InputError(f"The catalog {catalog} has no items. Link to some with rel 'item'.")
    kept = criteria.select(items, str(catalog))
    return sorted(kept, key=lambda item: (time_of(item), item.id))
