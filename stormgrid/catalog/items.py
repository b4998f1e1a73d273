"""Build the STAC JSON that stormgrid writes.

These are plain dicts so that a stored file does not depend on the installed pystac. Its objects
take their `stac_version` from the library or from an environment variable, and pystac 1.16 writes
version 1.1 of the raster and eo extensions, where these items use 2.0. Items are read with pystac.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import pyproj
import pystac
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import crs_of, lon_lat_bounds

STAC_VERSION = "1.1.0"
GEOTIFF = "image/tiff; application=geotiff"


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


def credits_of(items: Sequence[pystac.Item]) -> list[str]:
    credits = (item.properties.get("stormgrid:credit") for item in items)
    return list(dict.fromkeys(credit for credit in credits if credit))
