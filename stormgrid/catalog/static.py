"""Items from STAC JSON files: a catalog, a collection, an item or an item collection."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote, urlparse

import pystac
from pystac.utils import make_absolute_href

from stormgrid.errors import InputError
from stormgrid.io.files import read_text, redact

_MOST_MB = 500


def read_json(href: str) -> dict[str, Any]:
    try:
        document = json.loads(read_text(href, "STAC file", _MOST_MB))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"The STAC file {redact(href)} is not JSON ({error}). Give a STAC catalog or item."
        ) from None
    if not isinstance(document, dict):
        raise InputError(f"{redact(href)} is not STAC. Give a STAC catalog or item.")
    return document


def walk(href: str) -> Iterator[pystac.Item]:
    """Every item at or below a file, with absolute links to its assets."""
    pending, seen = [href], {href}
    while pending:
        here = pending.pop()
        document = read_json(here)
        if document.get("type") == "Feature":
            yield to_item(document, here)
        elif document.get("type") == "FeatureCollection":
            yield from (to_item(feature, here) for feature in document.get("features", []))
        elif isinstance(document.get("links"), list):
            below = {
                absolute(link["href"], here)
                for link in document["links"]
                if isinstance(link, dict)
                and link.get("rel") in ("child", "item")
                and "href" in link
            }
            pending.extend(sorted(below - seen))
            seen |= below
        else:
            raise InputError(f"{redact(here)} is not STAC. Give a STAC catalog or item.")


def absolute(href: str, base: str | None) -> str:
    if href.startswith("file://"):
        return unquote(urlparse(href).path)
    return make_absolute_href(href, base)


def to_item(document: dict[str, Any], found_at: str) -> pystac.Item:
    """Links count from where the file is now: its "self" link goes stale when it is moved."""
    try:
        item = pystac.Item.from_dict({"stac_version": "1.0.0", "links": [], **document})
        for asset in item.assets.values():
            asset.href = absolute(asset.href, found_at)
    except (
        pystac.STACError,
        pystac.STACTypeError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
    ) as error:
        raise InputError(
            f"{redact(found_at)} holds an item that is not valid STAC "
            f"({type(error).__name__}: {redact(str(error))[:200]}). Correct or remove the item."
        ) from None
    item.set_self_href(found_at)
    return item
