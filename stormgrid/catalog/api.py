"""Search a STAC API. The search yields every match or fails: a part is never taken for all."""

import json
from collections.abc import Iterator
from typing import Any

import pystac
from pystac_client import ItemSearch
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from requests import RequestException

from stormgrid.catalog.criteria import Criteria, Period
from stormgrid.catalog.static import MOST_ITEMS, Trim, absolute, links, read_json, to_item, too_many
from stormgrid.errors import InputError, StormgridError, listing
from stormgrid.grid.coordinates import Bounds
from stormgrid.io.remote.limits import timeout_seconds
from stormgrid.io.remote.outages import Busy, patiently
from stormgrid.io.remote.replies import describe_failure, raise_if_busy
from stormgrid.io.storage.http import one_attempt
from stormgrid.io.storage.urls import redact

_PAGE_SIZE = 100  # busy servers fail on large pages
_LANDSAT_LEVEL_2 = ("landsat-c2-l2", "landsat-c2l2-sr", "landsat-c2l2-st")


class _Pages(StacApiIO):
    """Reads pages. pystac-client would end quietly at an empty one, or an error sent as 200."""

    def request(self, href: str, *args: Any, **kwargs: Any) -> str:
        """Fetch a page. It waits out an outage, so that the pages before it are not lost."""
        send = super().request
        self.session.hooks["response"] = [lambda r, **_: raise_if_busy(r.status_code, r.headers)]

        def attempt() -> str:
            try:
                return send(href, *args, **kwargs)
            except APIError as error:  # pystac-client wraps whatever went wrong in this
                if isinstance(error.__context__, Busy | RequestException):
                    with one_attempt(href):
                        raise error.__context__ from None
                raise

        return patiently(href, attempt)

    def get_pages(self, url: str, method: Any = None, parameters: Any = None) -> Iterator[Any]:
        page = self.read_json(url, method=method, parameters=parameters)
        followed = set()
        while True:
            if not isinstance(page, dict) or not isinstance(page.get("features"), list):
                raise APIError(f"a reply has no features: {json.dumps(page)[:200]}")
            yield page
            following = next(links(page, "next"), None)
            if following is None:
                return
            if (step := json.dumps(following, sort_keys=True)) in followed:
                if not page["features"]:
                    return  # some servers point an empty last page at itself
                raise APIError("its pages go round in a circle")
            followed.add(step)
            link = pystac.Link.from_dict(following | {"href": absolute(following["href"], url)})
            page = self.read_json(link, parameters=parameters)


class Api:
    def __init__(
        self, url: str, landing: dict[str, Any], collections: tuple[str, ...], trim: Trim
    ) -> None:
        self.url, self.trim = url, trim
        searches = list(links(landing, "search"))
        link = next((found for found in searches if found.get("method") == "POST"), searches[0])
        self.endpoint = absolute(link["href"], url)
        self.method = link.get("method", "GET")
        self.collections = collections or self._default_collections(landing)

    def _default_collections(self, landing: dict[str, Any]) -> tuple[str, ...]:
        link = next(links(landing, "data"), None)
        listed = read_json(absolute(link["href"], self.url)) if link else {}
        names = [str(collection.get("id")) for collection in listed.get("collections", [])]
        likely = [name for name in names if "landsat" in name.lower()]
        chosen = [name for name in names if name in _LANDSAT_LEVEL_2]
        if not chosen and len(likely or names) > 1:
            raise InputError(
                f"{redact(self.url)} has the collections {listing(likely or names)}. "
                "Name those to search with `collections`."
            )
        return tuple(chosen or likely or names)

    def find(self, criteria: Criteria) -> list[pystac.Item]:
        """Search by area and dates. Not by cloud, as a server would drop items that state none."""
        found: dict[tuple[Any, str], pystac.Item] = {}
        for period in criteria.periods or (None,):
            for item in self._items(criteria.bbox, period):
                if not self.collections or item.collection_id in (None, *self.collections):
                    found[item.collection_id, item.id] = item
        if not found:
            raise InputError(f"No scene in {redact(self.url)} is left: {self._why_none(criteria)}")
        return list(found.values())

    def _has_any_item(self, bbox: Bounds | None) -> bool:
        first_page = next(self._pages(bbox, period=None, size=1))
        return bool(first_page["features"])

    def _why_none(self, criteria: Criteria) -> str:
        if criteria.periods and self._has_any_item(bbox=criteria.bbox):
            return f"the area has scenes, but {criteria.the_dates} removed them all. Widen `dates`."
        if criteria.bbox and self._has_any_item(bbox=None):
            return f"{criteria.the_area} misses them all. Check the bbox or the watersheds."
        names = listing(self.collections)
        return f"the collections {names} are empty or absent. Check their names."

    def _items(self, bbox: Bounds | None, period: Period | None) -> list[pystac.Item]:
        features: dict[tuple[Any, Any], pystac.Item] = {}
        promised = None
        for number, page in enumerate(self._pages(bbox, period, _PAGE_SIZE)):
            if promised is None:
                context = page.get("context") or {}  # where older servers state the count
                promised = page.get("numberMatched") or context.get("matched") or 0
            if max(promised, len(features) + len(page["features"]), number) > MOST_ITEMS:
                raise too_many(self.url)
            for feature in page["features"]:
                item = to_item(self.trim(feature), self.endpoint, keep_own_link=True)
                features[item.collection_id, item.id] = item
        if len(features) < (promised or 0):
            raise self._incomplete(f"it matched {promised:,} items but sent {len(features):,}")
        return list(features.values())

    def _pages(self, bbox: Bounds | None, period: Period | None, size: int) -> Iterator[Any]:
        reader = _Pages(timeout=timeout_seconds(), max_retries=None)
        search = ItemSearch(
            self.endpoint,
            method=self.method,
            stac_io=reader,
            limit=size,
            collections=list(self.collections) or None,
            bbox=bbox,
            datetime=(period.start, period.end) if period else None,
        )
        try:
            with reader.session:
                yield from reader.get_pages(search.url, self.method, search.get_parameters())
        except (APIError, json.JSONDecodeError) as error:
            raise self._incomplete(describe_failure(error)) from None

    def _incomplete(self, reason: str) -> StormgridError:
        return StormgridError(
            f"The search of {redact(self.url)} did not finish: {reason}. "
            "None of its scenes was used. Try again later."
        )
