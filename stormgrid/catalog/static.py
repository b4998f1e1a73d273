"""Items from STAC JSON files: a catalog, a collection, an item or a list of items."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import pystac
import shapely
from pystac.utils import make_absolute_href

from stormgrid.catalog.criteria import span_of
from stormgrid.errors import InputError, listing, warn
from stormgrid.io.storage.archives import member_link, split_member
from stormgrid.io.storage.files import read_text
from stormgrid.io.storage.signing import REMOTE_SCHEMES
from stormgrid.io.storage.urls import is_url, join_url, redact

MOST_ITEMS = 50_000
COLLECTION_PROPERTY = "stormgrid:collection"  # where there is no link to go with `collection`
_MOST_MB = 500
_MALFORMED = (pystac.STACError, pystac.STACTypeError, shapely.errors.ShapelyError)
_MALFORMED += (LookupError, TypeError, ValueError, AttributeError)  # type: ignore[assignment]


Trim = Callable[[Any], Any]  # it is given each item's JSON as soon as that is read


def whole_item(document: Any) -> Any:
    return document


def read_json(href: str, trim: Trim = whole_item) -> dict[str, Any]:
    text = read_text(href, "STAC file", _MOST_MB)
    if text.count('"assets"') > MOST_ITEMS:  # before parsing, which takes ten times the memory
        raise too_many(href)
    try:
        # Items are trimmed while it is parsed, so that a long list is never whole in memory.
        hook = None if trim is whole_item else lambda part: trim(part) if "assets" in part else part
        document = json.loads(text, object_hook=hook)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{redact(href)} is not JSON ({error}). Give a STAC catalog, or a folder of USGS "
            "products. For your own GeoTIFFs, make a catalog with `stormgrid index`."
        ) from None
    if isinstance(document, list):
        return {"type": "FeatureCollection", "features": document}
    if not isinstance(document, dict):
        raise InputError(f"{redact(href)} is not STAC. Give a STAC catalog or item.")
    return document


def links(document: dict[str, Any], *relations: str) -> Iterator[dict[str, Any]]:
    for link in document.get("links") or ():
        if isinstance(link, dict) and link.get("rel") in relations and "href" in link:
            yield link


def walk(
    href: str, first: dict[str, Any] | None = None, trim: Trim = whole_item
) -> Iterator[pystac.Item]:
    """Every item at or below a file, with absolute links to its assets."""
    pending, seen = [href], {href}
    while pending:
        here = pending.pop()
        document = first if first and here == href else read_json(here, trim)
        if document.get("type") == "Feature":
            yield to_item(document, here)
            continue
        if "features" not in document and not isinstance(document.get("links"), list):
            raise InputError(f"{redact(here)} is not STAC. Give a STAC catalog or item.")
        yield from (to_item(f, here, keep_own_link=True) for f in document.get("features") or ())
        # A saved page of search results is a whole catalog; a served one goes on.
        relations = ("child", "item", "items", "next") if is_url(here) else ("child", "item")
        below = {absolute(link["href"], here) for link in links(document, *relations)}
        pending.extend(sorted(below - seen))
        seen |= below
        if len(seen) > MOST_ITEMS:
            raise too_many(href)


def too_many(catalog: str) -> InputError:
    return InputError(
        f"{redact(catalog)} offers over {MOST_ITEMS:,} items, which is the limit. "
        "Narrow the area or the dates, or give a smaller catalog."
    )


def absolute(href: str, base: str | None) -> str:
    """Resolve a link. One from a remote catalog can only lead to something remote."""
    if href.startswith(("https://", "http://")) and "/." not in href:  # most, and as they stand
        return href
    if base and is_url(base):
        joined = join_url(base, href)
        is_path = href.startswith("/vsi") or (href.startswith("/") and Path(href).is_file())
        if is_path or not is_url(joined) or urlsplit(joined).scheme not in REMOTE_SCHEMES:
            raise InputError(
                f"The remote catalog {redact(base)} links to {redact(href)!r}. It may link only to "
                f"{', '.join(REMOTE_SCHEMES)} addresses, never to local files. Correct the catalog."
            )
        return joined
    if member := split_member(href):
        return member_link(make_absolute_href(member[0], base), member[1])
    if href.startswith("file://"):
        return _file_path(href)
    return href if is_url(href) or href.startswith("/vsi") else make_absolute_href(href, base)


def _file_path(url: str) -> str:
    """The path of a file URL. On Windows, file:///C:/x is C:/x, and file://host/x is a share."""
    _, host, path, *_ = urlsplit(url)
    whole = unquote(path if host in ("", "localhost") else f"//{host}{path}")
    return re.sub(r"^/+(?=[A-Za-z]:/)", "", whole)


def to_item(document: Any, found_at: str, keep_own_link: bool = False) -> pystac.Item:
    """Parse an item. Links count from where it is now, as a move makes its "self" link stale."""
    try:
        own = next(links(document, "self"), {}).get("href", "")
        home = own if keep_own_link and own.startswith(("http://", "https://")) else found_at
        assets = {
            key: asset | {"href": absolute(asset["href"], home if is_url(found_at) else found_at)}
            for key, asset in document["assets"].items()
            if "href" in asset
        }
        if linkless := sorted(document["assets"].keys() - assets.keys()):
            warn(
                f"The item {document['id']} has no link for {listing(linkless, most=3)}, left out."
            )
        # pystac would follow the other links, and its migrations fail on USGS's older items.
        fields = {"stac_version": "1.0.0", **document, "assets": assets, "links": []}
        item = pystac.Item.from_dict(fields, migrate=False, preserve_dict=False)
        span_of(item)  # a malformed date shows here
        if item.geometry:
            shapely.geometry.shape(item.geometry)
    except InputError:
        raise
    except _MALFORMED as error:
        raise InputError(
            f"{redact(found_at)} holds an item that is not valid STAC "
            f"({type(error).__name__}: {redact(str(error))[:200]}). Correct or remove the item."
        ) from None
    item.add_link(pystac.Link("via", home))
    item.collection_id = item.properties.pop(COLLECTION_PROPERTY, item.collection_id)
    collection = str(next(links(document, "collection"), {}).get("href"))
    if item.collection_id and collection.startswith(("http://", "https://")):
        item.add_link(pystac.Link("collection", collection, "application/json"))
    return item
