"""A collection's own record: its credit, and any zarr store that it holds in place of items."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import pystac

from stormgrid.catalog.profiles import find_profile
from stormgrid.catalog.sources import remember_catalog
from stormgrid.catalog.static import absolute, links, read_json, to_item
from stormgrid.errors import StormgridError
from stormgrid.io.storage.urls import BUCKET_SCHEMES, local_path

CREDIT_PROPERTY = "stormgrid:credit"
_MOST_CHILDREN = 500


def find_collection(catalog: str, name: str | None) -> tuple[dict[str, Any], str] | None:
    """A collection's record and its link. None if the catalog keeps none, as in a list of items."""
    profile = find_profile(catalog)
    root = profile.url if profile else str(local_path(catalog).absolute())
    if not profile and Path(root).is_dir():
        root = str(Path(root) / "catalog.json")
    is_folder = root.startswith(BUCKET_SCHEMES) or not profile
    if is_folder and not (root.endswith("json") and (profile or Path(root).is_file())):
        return None
    pending = [root]
    for here in pending:
        document = read_json(here)
        if document.get("type") == "Collection" and name in (None, document.get("id")):
            return (document, here) if name or here == root else None
        if name and any(links(document, "search")):
            listed = next((absolute(link["href"], here) for link in links(document, "data")), None)
            href = f"{listed or here.rstrip('/') + '/collections'}/{quote(name)}"
            return read_json(href), href
        below = (absolute(link["href"], here) for link in links(document, "child") if name)
        pending += [href for href in below if href not in pending][: _MOST_CHILDREN - len(pending)]
    return None


def credit_of(record: dict[str, Any]) -> str:
    makers = [
        str(provider.get("name"))
        for provider in record.get("providers") or ()
        if {"producer", "licensor"} & set(provider.get("roles") or ())
    ]
    terms = record.get("license")
    if terms in (None, "proprietary", "various", "other"):
        terms = next((link.get("title") or link["href"] for link in links(record, "license")), None)
    parts = (record.get("title") or record.get("id"), ", ".join(makers), terms)
    return "; ".join(str(part) for part in parts if part)


def add_credit(items: Sequence[pystac.Item], catalog: str) -> None:
    """Name the makers and the licence. A catalog that states neither still serves its data."""
    if (name := items[0].collection_id) is None or CREDIT_PROPERTY in items[0].properties:
        return
    with suppress(StormgridError):
        if found := find_collection(catalog, name):
            for item in items:
                item.properties[CREDIT_PROPERTY] = credit_of(found[0])


def is_store(asset: dict[str, Any]) -> bool:
    href = urlsplit(str(asset.get("href"))).path
    return "zarr" in str(asset.get("type")) or href.rstrip("/").endswith(".zarr")


def store_item(record: dict[str, Any], found_at: str, catalog: str) -> pystac.Item | None:
    """An item that stands for the collection's zarr stores, so that they are listed like tiles."""
    stores = {key: asset for key, asset in (record.get("assets") or {}).items() if is_store(asset)}
    if not stores:
        return None
    document = {
        "type": "Feature",
        "id": record.get("id"),
        "collection": record.get("id"),
        "geometry": None,
        "links": [{"rel": "collection", "href": found_at}],
        # The dates are replaced by those of the steps that are read.
        "properties": {"datetime": "1970-01-01T00:00:00Z", CREDIT_PROPERTY: credit_of(record)},
        "assets": {key: _over_https(asset) for key, asset in stores.items()},
    }
    item = to_item(document, found_at)
    if find_profile(catalog):
        remember_catalog([item], catalog)
    return item


def _over_https(asset: dict[str, Any]) -> dict[str, Any]:
    """An Azure asset under an https link, which is the kind that Azure's tokens sign.

    Of a catalog's storage options, only the account counts.
    """
    parts = urlsplit(str(asset.get("href")))
    options = (asset.get("xarray:open_kwargs") or {}).get("storage_options")
    account = (options or asset.get("xarray:storage_options") or {}).get("account_name")
    container, _, host = parts.netloc.partition("@")
    account = account or host.partition(".")[0]
    if parts.scheme not in ("abfs", "abfss", "az") or not str(account).isalnum():
        return asset
    href = f"https://{account}.blob.core.windows.net/{container}{parts.path}"
    return asset | {"href": href, "stormgrid:listed_as": asset["href"]}
