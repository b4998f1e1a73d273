"""A run's results, and the items that went into it, as STAC."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path, PurePath
from typing import Any

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import LAND_COVER, ROLE_PROPERTY, span_of
from stormgrid.catalog.items import class_objects, extension, new_catalog, new_collection, new_item
from stormgrid.catalog.scenes import NOTE_PROPERTY
from stormgrid.catalog.static import COLLECTION_PROPERTY
from stormgrid.io.storage.urls import redact
from stormgrid.io.zarr.schema import noted

CATALOG, RESULTS, SOURCES = "catalog.json", "results.json", "scenes.json"
COLLECTION = "collection.json"
INDEX_ID = "stormgrid-index"  # of a catalog of scenes, which `index` writes under the same name
UNDATED = "stormgrid:undated"  # the inputs state no date, so an item has that of its making
_MEDIA_TYPES = {
    ".geojson": "application/geo+json",
    ".zarr": "application/vnd.zarr",  # xpystac fails on one that states the version
    ".parquet": "application/vnd.apache.parquet",
    ".csv": "text/csv",
    ".gpkg": "application/geopackage+sqlite3",
    ".json": "application/json",
    ".html": "text/html",
}


def item_list(items: Sequence[pystac.Item]) -> dict[str, Any]:
    """The items, without any token in their links. The list serves as a `catalog` again."""
    return {"type": "FeatureCollection", "features": [json.loads(_text(item)) for item in items]}


def write_item_list(path: Path, items: Sequence[pystac.Item], note: str | None) -> None:
    """Write `item_list` one item at a time, so that a continent's is never held whole."""
    opening, _, closing = json.dumps(item_list([]) | noted(note)).partition("[]")
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(f"{opening}[")
        file.writelines(f"{',' if at else ''}\n{_text(item)}" for at, item in enumerate(items))
        file.write(f"\n]{closing}\n")


def _text(item: pystac.Item) -> str:
    return redact(json.dumps(_feature(item), separators=(", ", ":")))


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


def run_id(record: Mapping[str, Any]) -> str:
    """A name for a run's results, the same whenever that pipeline is run into that folder.

    Empty keys do not count, so a release that adds some keeps the name. Nor does the chunk size.
    """
    settings = dict(record.get("settings", {}))
    settings["output"] = settings.get("output", {}) | {"chunk": None}
    text = json.dumps([_without_empty(settings), record.get("grid")], sort_keys=True)
    digest = hashlib.sha256(text.encode()).hexdigest()
    return f"stormgrid-{record.get('command', 'run')}-{digest[:12]}"


def _without_empty(settings: Any) -> Any:
    if not isinstance(settings, dict):
        return settings
    pruned = {key: _without_empty(value) for key, value in settings.items()}
    return {key: value for key, value in pruned.items() if value not in (None, [], {})}


def dated(start: datetime, end: datetime) -> dict[str, Any]:
    """The properties of an item that spans these times. stackstac needs a `datetime` too."""
    first, last = (time.astimezone(UTC).isoformat().replace("+00:00", "Z") for time in (start, end))
    return {"datetime": first, "start_datetime": first, "end_datetime": last}


def undated(made: datetime) -> dict[str, Any]:
    """The properties of an item whose inputs have no date, such as a finished map from a file."""
    made = made.replace(microsecond=0)
    return dated(made, made) | {UNDATED: True}


def described(text: str, note: str | None) -> str:
    return f"{text} Note: {note}." if note else text


def results_files(
    name: str,
    grid: GeoBox,
    files: Sequence[str],
    classes: Mapping[int, str],
    sources: Sequence[pystac.Item],
    note: str | None,
) -> dict[str, dict[str, Any]]:
    """A run's item, Collection and Catalog, by file name. Links are relative, so they can move."""
    # The results date from the scenes, and not from the land cover that labelled them.
    scenes = [item for item in sources if item.properties.get(ROLE_PROPERTY) is None]
    maps = [item for item in sources if item.properties.get(ROLE_PROPERTY) == LAND_COVER]
    times = [time for item in scenes or maps for time in span_of(item)]
    span = dated(min(times), max(times)) if times else undated(datetime.now(UTC))
    properties = span | ({NOTE_PROPERTY: note} if note else {})
    stems = Counter(PurePath(file).stem for file in files)
    assets: dict[str, dict[str, Any]] = {}
    for path in map(PurePath, files):
        key = path.stem if stems[path.stem] == 1 else path.name.replace(".", "_")
        role = "metadata" if path.suffix == ".json" else "data"
        assets[key] = {"href": f"./{path}", "type": _MEDIA_TYPES[path.suffix], "roles": [role]}
    assets["mosaic"]["classification:classes"] = class_objects(classes)
    item = new_item(f"{name}-results", grid, properties, assets)
    item["stac_extensions"].append(extension("classification", "2.0.0"))
    item["links"] = [_derived_from(source) for source in sources]
    description = described("Land use and stormwater pollutant loads from stormgrid.", note)
    collection, items = new_collection(name, description, {RESULTS: item}, COLLECTION)
    # Programs open catalog.json as a Catalog, and pystac would refuse a Collection there.
    for link in items[RESULTS]["links"]:
        if link["rel"] in ("root", "parent"):
            link["href"] = f"./{CATALOG}"
    catalog = new_catalog(f"{name}-catalog", description, [f"./{RESULTS}"])
    return items | {COLLECTION: collection, CATALOG: catalog}


def _derived_from(source: pystac.Item) -> dict[str, str]:
    """A link to a source item. That of a product found in a folder leads to the saved list."""
    home = source.get_single_link("via")
    # Asked for a link's plain `href`, pystac would fetch the item's root catalog.
    href = redact(home.get_href(transform_href=False) or "") if home else f"./{SOURCES}"
    return {"rel": "derived_from", "href": href, "type": "application/geo+json", "title": source.id}
