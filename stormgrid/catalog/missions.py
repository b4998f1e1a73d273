"""Which satellite took a scene, and the tier that USGS gave it."""

import re
from collections.abc import Callable
from typing import Any

import pystac

from stormgrid.catalog.landsat import PRODUCT_ID
from stormgrid.errors import InputError, suggestion
from stormgrid.io.names import one_or_many

_SENTINELS = ("sentinel-2", "sentinel-2a", "sentinel-2b", "sentinel-2c")
PLATFORMS = ("landsat-4", "landsat-5", "landsat-7", "landsat-8", "landsat-9", *_SENTINELS)
TIERS = ("T1", "T2", "RT")


def parse_platforms(given: Any) -> tuple[str, ...]:
    named = _parsed(given, _as_platform, PLATFORMS, "platforms")
    return tuple(dict.fromkeys(named + _SENTINELS)) if "sentinel-2" in named else named


def parse_tiers(given: Any) -> tuple[str, ...]:
    return _parsed(given, _as_tier, TIERS, "tiers")


def platform_of(item: pystac.Item) -> str | None:
    if stated := _as_platform(item.properties.get("platform")):
        return stated
    if product := _product_id(item):
        return f"landsat-{product['satellite']}"
    if match := re.match(r"S2[A-D](?=_)", item.id):
        return _as_platform(match[0])
    is_s30 = item.id.startswith("HLS.S30")
    return "sentinel-2" if is_s30 else _as_platform(item.properties.get("constellation"))


def tier_of(item: pystac.Item) -> str | None:
    if stated := _as_tier(item.properties.get("landsat:collection_category")):
        return stated
    product = _product_id(item)
    return product["tier"].upper() if product and product["tier"] else None


def path_row_of(item: pystac.Item) -> str | None:
    product = _product_id(item)
    return product["path_row"] if product else None


def _product_id(item: pystac.Item) -> re.Match[str] | None:
    """The USGS product identifier in an item's name, or else in the names of its files."""
    files = (asset.href.rpartition("/")[2] for asset in item.assets.values())
    return PRODUCT_ID.search(item.id) or next(filter(None, map(PRODUCT_ID.search, files)), None)


def _as_platform(text: Any) -> str | None:
    if sentinel := re.fullmatch(r"(?:sentinel|s)(2[a-d]?)", _bare(text)):
        return f"sentinel-{sentinel[1]}"
    match = re.fullmatch(r"(?:landsat|l[cotes]?)?0?(\d)", _bare(text))
    return f"landsat-{match[1]}" if match else None


def _as_tier(text: Any) -> str | None:
    if _bare(text) in ("rt", "realtime"):
        return "RT"
    match = re.fullmatch(r"(?:tier|t)?(\d)", _bare(text))
    return f"T{match[1]}" if match else None


def _bare(text: Any) -> str:
    return re.sub(r"[\s_-]", "", str(text).casefold())


def _parsed(
    given: Any, spell: Callable[[Any], str | None], known: tuple[str, ...], key: str
) -> tuple[str, ...]:
    if given is None:
        return ()
    values = one_or_many(given)
    for value in values:
        if spell(value) not in known:
            raise InputError(f"`{key}` cannot hold {value!r}. {suggestion(str(value), known)}")
    return tuple(name for name in known if name in map(spell, values))
