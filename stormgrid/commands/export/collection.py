"""An export as a STAC Collection: an item for each store, time step and tile."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, time
from typing import Any, NamedTuple

import xarray as xr

from stormgrid.catalog import publish
from stormgrid.catalog.items import COG, class_objects, extension, new_collection, new_item
from stormgrid.catalog.scenes import NOTE_PROPERTY
from stormgrid.commands.export.planes import TIME, YEAR, Plane, StorePlace, store_name
from stormgrid.commands.export.tiles import Tile
from stormgrid.grid.windows import subgrid
from stormgrid.io.storage.paths import LocalPath, StoragePath
from stormgrid.io.xarray import listed
from stormgrid.io.zarr.schema import NOTE, joined_notes

ID_SUFFIX = "-export"  # which tells an export's Collection from its run's
ITEM_FILE = r"items/stormgrid-[^/]+\.json"
_EXTENSIONS = [extension("raster", "1.1.0"), extension("classification", "2.0.0")]
_LAST_SECOND = time(23, 59, 59)


class ExportedStore(NamedTuple):
    """A store that is exported, and the record of the command that wrote it."""

    store: xr.Dataset
    record: Mapping[str, Any]


def stac_files(
    tiles: Sequence[Tile], sources: Mapping[StorePlace, ExportedStore], catalog: str
) -> dict[str, dict[str, Any]]:
    """An export's STAC documents by file name, with the Collection last."""
    groups = defaultdict(list)
    for tile in tiles:
        store, period = sources[tile.plane.place].store, tile.plane.period
        if period is None and YEAR in store.dims:  # `last_change` is as of the last year
            period = store.sizes[YEAR] - 1
        groups[tile.plane.place, period, tile.label].append(tile)
    run_ids = {place: publish.run_id(source.record) for place, source in sources.items()}
    dated = {
        (p, period): _dates(p, sources[p].store, period) for p, period in {g[:2] for g in groups}
    }
    items = {}
    for (place, period, label), own in groups.items():
        store = sources[place].store
        dates, note = dated[place, period], store.attrs.get(NOTE)
        when = "" if period is None else dates["datetime"][: 4 if YEAR in store.dims else 10]
        parts = run_ids[place], store_name(place), when, label
        assets = {
            tile.plane.asset: {"href": f"../{tile.file}", **_asset(tile.plane)} for tile in own
        }
        properties = dates | ({NOTE_PROPERTY: note} if note else {})
        grid = subgrid(own[0].plane.grid, own[0].window)
        item = new_item("-".join(filter(None, parts)), grid, properties, assets)
        item["stac_extensions"] += _EXTENSIONS
        items[f"items/{item['id']}.json"] = item
    note = joined_notes(source.store.attrs.get(NOTE) for source in sources.values())
    description = publish.described("Layers from stormgrid, as Cloud-Optimised GeoTIFFs.", note)
    name = next(iter(run_ids.values())) + ID_SUFFIX
    collection, items = new_collection(name, description, items, catalog)
    planes = {tile.plane.asset: tile.plane for tile in tiles}
    item_assets = {key: _asset(plane) for key, plane in planes.items()}
    return items | {
        catalog: collection | {"stac_extensions": _EXTENSIONS, "item_assets": item_assets}
    }


def _asset(plane: Plane) -> dict[str, Any]:
    band, encoding = plane.band, plane.band.encoding
    values = {
        "data_type": encoding.dtype,
        "nodata": "nan" if math.isnan(encoding.fill) else encoding.fill,
        **({"unit": band.units} if band.units else {}),
    }
    is_scaled = (encoding.scale, encoding.offset) != (1, 0)
    scaling = {"scale": encoding.scale, "offset": encoding.offset} if is_scaled else {}
    asset: dict[str, Any] = {"type": COG, "roles": ["data"], "title": plane.title or plane.asset}
    asset |= values
    asset["raster:bands"] = [values | scaling]  # stackstac looks for a scale only here
    if band.classes:
        named = class_objects({code: name for code, (name, _) in band.classes.items()})
        asset["classification:classes"] = [
            each | {"title": name, "color_hint": bytes(rgb).hex()}
            for each, (name, rgb) in zip(named, band.classes.values(), strict=True)
        ]
    return asset


def _dates(place: StorePlace, store: xr.Dataset, period: int | None) -> dict[str, Any]:
    """The properties that say when a store's maps, or those of one of its periods, are from."""
    if period is not None and YEAR in store.dims:
        year = int(store[YEAR][period])
        return publish.dated(
            datetime(year, 1, 1, tzinfo=UTC),
            datetime.combine(date(year, 12, 31), _LAST_SECOND, UTC),
        )
    if spans := listed(store.attrs.get("dates", ())):  # of a cube's periods, or of water's scenes
        first, last = map(date.fromisoformat, spans[period or 0].split("/"))
        start = datetime.combine(first, time(), UTC)
        if TIME in store.dims:
            start = store.indexes[TIME][period].to_pydatetime().replace(tzinfo=UTC)
        return publish.dated(start, max(start, datetime.combine(last, _LAST_SECOND, UTC)))
    if place is None:
        return publish.undated(datetime.now(UTC))
    return _dates_in_results(place) or publish.undated(_written_at(place / "zarr.json"))


def _dates_in_results(place: StoragePath) -> dict[str, Any] | None:
    """The dates of the run's own STAC item, if that lists this store."""
    try:
        results = json.loads((place.parent / publish.RESULTS).read() or b"")
        if all(asset["href"] != f"./{place.name}" for asset in results["assets"].values()):
            return None
        stated = results["properties"]
        start, end = (datetime.fromisoformat(stated[f"{k}_datetime"]) for k in ("start", "end"))
    except (ValueError, LookupError, TypeError):
        return None
    return publish.undated(start) if stated.get(publish.UNDATED) else publish.dated(start, end)


def _written_at(file: StoragePath) -> datetime:
    if isinstance(file, LocalPath):
        return datetime.fromtimestamp(file.path.stat().st_mtime, UTC)
    return datetime.astimezone(file.head()["last_modified"], UTC)
