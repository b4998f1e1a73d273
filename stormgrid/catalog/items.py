"""Build the STAC JSON that stormgrid writes.

These are plain dicts so that a stored file does not depend on the installed pystac. Its objects
take their `stac_version` from the library or from an environment variable, and pystac 1.16 writes
version 1.1 of the raster and eo extensions, where these items use 2.0. Items are read with pystac.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import pystac
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import crs_of, lon_lat_bounds

STAC_VERSION = "1.1.0"
GEOTIFF = "image/tiff; application=geotiff"
COG = f"{GEOTIFF}; profile=cloud-optimized"


def extension(name: str, version: str) -> str:
    return f"https://stac-extensions.github.io/{name}/v{version}/schema.json"


@lru_cache(maxsize=16)  # PROJ searches its whole database for it
def _epsg_code(crs: pyproj.CRS) -> int | None:
    return crs.to_epsg(min_confidence=100)


def new_item(
    name: str, grid: GeoBox, properties: dict[str, Any], assets: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    crs = crs_of(grid)
    west, south, east, north = bbox = lon_lat_bounds(tuple(grid.boundingbox), crs)
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    footprint = shapely.union_all([shapely.box(w, south, e, north) for w, e in spans])
    code = _epsg_code(crs.proj)
    projection: dict[str, Any] = {"proj:code": f"EPSG:{code}" if code else None}
    if not code:
        projection["proj:wkt2"] = crs.to_wkt()
    projection |= {"proj:shape": list(grid.shape), "proj:transform": list(grid.affine)[:6]}
    return {
        "type": "Feature",
        "stac_version": STAC_VERSION,
        "stac_extensions": [extension("projection", "2.0.0")],
        "id": name,
        "bbox": list(bbox),
        "geometry": shapely.geometry.mapping(shapely.orient_polygons(footprint)),
        "properties": properties | projection,
        "links": [],
        "assets": assets,
    }


def set_cloud_cover(item: dict[str, Any], percent: float) -> None:
    item["properties"]["eo:cloud_cover"] = percent
    item["stac_extensions"].append(extension("eo", "2.0.0"))


def new_catalog(
    name: str, description: str, item_hrefs: Iterable[str], file: str = "catalog.json"
) -> dict[str, Any]:
    return {
        "type": "Catalog",
        "stac_version": STAC_VERSION,
        "id": name,
        "description": description,
        "links": [
            {"rel": "root", "href": f"./{file}", "type": "application/json"},
            *({"rel": "item", "href": h, "type": "application/geo+json"} for h in item_hrefs),
        ],
    }


def new_collection(
    name: str, description: str, items: Mapping[str, dict[str, Any]], file: str
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """A Collection of items that state a range of dates, and those items with links to it.

    The items go by their files' names, counted from the folder of `file`.
    """
    starts, ends = (
        [item["properties"][key] for item in items.values()]
        for key in ("start_datetime", "end_datetime")
    )
    interval = [min(starts, key=datetime.fromisoformat), max(ends, key=datetime.fromisoformat)]
    collection = new_catalog(name, description, (f"./{own}" for own in items), file) | {
        "type": "Collection",
        "license": "other",  # it follows from the inputs, which are the user's
        "extent": {
            "spatial": {"bbox": [_joint_bbox([item["bbox"] for item in items.values()])]},
            "temporal": {"interval": [interval]},
        },
    }
    linked = {}
    for own, item in items.items():
        href = ("../" * own.count("/") or "./") + file
        rels = "root", "parent", "collection"
        up = [{"rel": rel, "href": href, "type": "application/json"} for rel in rels]
        linked[own] = item | {"collection": name, "links": up + item["links"]}
    return collection, linked


def _joint_bbox(boxes: Sequence[Sequence[float]]) -> list[float]:
    """The narrowest box round them all. Across the antimeridian, its west exceeds its east."""
    wests, souths, easts, norths = map(np.array, zip(*boxes, strict=True))
    widths = np.where(easts >= wests, easts - wests, easts - wests + 360)
    options = []
    for west in (wests.min(), wests[np.argmin(wests % 360)]):  # cut at 180 or at 0 degrees
        reaches = (wests - west) % 360 + widths
        options.append((reaches.max(), west, easts[reaches.argmax()]))
    width, west, east = min(options)
    west, east = (west, east) if width < 360 else (-180, 180)
    return list(map(float, (west, souths.min(), east, norths.max())))


def class_objects(names: Mapping[int, str]) -> list[dict[str, Any]]:
    """Classes as the classification extension lists them, which allows few characters."""
    return [
        {"value": code, "name": re.sub(r"[^0-9A-Za-z_-]", "_", name) or "_"}
        for code, name in names.items()
    ]


def credits_of(items: Sequence[pystac.Item]) -> list[str]:
    credits = (item.properties.get("stormgrid:credit") for item in items)
    return list(dict.fromkeys(credit for credit in credits if credit))
