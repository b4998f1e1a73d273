"""A run's results, and the items that went into it, as STAC."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import LAND_COVER, ROLE_PROPERTY, span_of
from stormgrid.catalog.items import extension, new_catalog, new_item
from stormgrid.catalog.scenes import NOTE_PROPERTY
from stormgrid.catalog.static import COLLECTION_PROPERTY
from stormgrid.io.storage.urls import redact

CATALOG, RESULTS, SOURCES = "catalog.json", "results.json", "scenes.json"
INDEX_ID = "stormgrid-index"  # of a catalog of scenes, which `index` writes under the same name
_ITEM_TYPE = "application/geo+json"
_MEDIA_TYPES = {
    ".geojson": "application/geo+json",
    ".zarr": "application/vnd.zarr; version=3",
    ".parquet": "application/vnd.apache.parquet",
    ".csv": "text/csv",
    ".gpkg": "application/geopackage+sqlite3",
    ".json": "application/json",
    ".html": "text/html",
}


def item_list(items: Sequence[pystac.Item]) -> dict[str, Any]:
    """The items, without any token in their links. The list serves as a `catalog` again."""
    features = [_feature(item) for item in items]
    return {"type": "FeatureCollection", "features": json.loads(redact(json.dumps(features)))}


def _feature(item: pystac.Item) -> dict[str, Any]:
    feature = item.to_dict(include_self_link=False, transform_hrefs=False)
    if "collection" in feature and not item.get_single_link("collection"):
        # STAC allows the field only beside a link to the collection.
        moved = {COLLECTION_PROPERTY: feature.pop("collection")}
        feature["properties"] = feature["properties"] | moved
    return feature


def files_of(item: pystac.Item) -> set[str]:
    hrefs = []
    for asset in item.assets.values():
        copies = asset.extra_fields.get("alternate") or {}
        hrefs += [asset.href, *(copy.get("href", "") for copy in copies.values())]
    return set(map(redact, hrefs))


def results_catalog(note: str | None) -> dict[str, Any]:
    description = "Land use and stormwater pollutant loads from stormgrid."
    if note:
        description += f" Note: {note}."
    return new_catalog("stormgrid", description, [f"./{RESULTS}"])


def results_item(
    grid: GeoBox,
    files: Sequence[str],
    classes: Mapping[int, str],
    sources: Sequence[pystac.Item],
    note: str | None,
) -> dict[str, Any]:
    """Links are relative, so that the output folder can be moved."""
    # The results date from the scenes, and not from the land cover that labelled them.
    scenes = [item for item in sources if item.properties.get(ROLE_PROPERTY) is None]
    maps = [item for item in sources if item.properties.get(ROLE_PROPERTY) == LAND_COVER]
    times = [time for item in scenes or maps for time in span_of(item)]
    # A finished map from a file has no date, so the run's own stands in.
    times = times or [datetime.now(UTC).replace(microsecond=0)]
    span = {"start_datetime": min(times).isoformat(), "end_datetime": max(times).isoformat()}
    properties = {"datetime": None, **span, **({NOTE_PROPERTY: note} if note else {})}
    stems = Counter(PurePath(name).stem for name in files)
    assets: dict[str, dict[str, Any]] = {}
    for path in map(PurePath, files):
        key = path.stem if stems[path.stem] == 1 else path.name.replace(".", "_")
        role = "metadata" if path.suffix == ".json" else "data"
        assets[key] = {"href": f"./{path}", "type": _MEDIA_TYPES[path.suffix], "roles": [role]}
    assets["mosaic"]["classification:classes"] = [
        {"value": code, "name": re.sub(r"[^0-9A-Za-z_-]", "_", name)}
        for code, name in classes.items()
    ]
    item = new_item("results", grid, properties, assets)
    item["stac_extensions"].append(extension("classification", "2.0.0"))
    up = [
        {"rel": rel, "href": f"./{CATALOG}", "type": "application/json"}
        for rel in ("root", "parent")
    ]
    return item | {"links": up + [_derived_from(source) for source in sources]}


def _derived_from(source: pystac.Item) -> dict[str, str]:
    """Products found in a folder have no item of their own, other than in the saved list."""
    home = source.get_single_link("via")
    href = redact(home.href) if home else f"./{SOURCES}"
    return {"rel": "derived_from", "href": href, "type": _ITEM_TYPE, "title": source.id}
