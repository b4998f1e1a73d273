"""What a search asks for, and whether an item meets it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import pystac
import shapely
from dateutil.relativedelta import relativedelta
from shapely.affinity import translate
from shapely.geometry import shape

from stormgrid.catalog.missions import platform_of, tier_of
from stormgrid.errors import InputError, listing, suggestion
from stormgrid.grid.coordinates import Bounds

WIDEN = 'Widen `dates`. One range is written with a slash: "2023-05-01/2023-09-30".'
EARLIEST, LATEST = datetime(1900, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)  # open ends
# A run's list of items holds its scenes and any land-cover tiles. This marks the tiles.
ROLE_PROPERTY, LAND_COVER = "stormgrid:role", "land cover"
_TRAILING = re.compile(r"last (\d{1,4}) (day|week|month|year)s?")


@dataclass(frozen=True)
class Period:
    """The time from `start` up to but not including `end`, in UTC."""

    start: datetime
    end: datetime

    def __contains__(self, time: datetime) -> bool:
        return self.start <= time < self.end

    def overlaps(self, first: datetime, last: datetime) -> bool:
        """Whether the period meets a range, which includes both its ends as in the STAC API."""
        return first < self.end and last >= self.start

    def __str__(self) -> str:
        return f"{self.start.date()}/{(self.end - timedelta(microseconds=1)).date()}"


def parse_period(text: Any) -> Period:
    """A year, a month, a day, or two of them round a slash. Both ends count whole."""
    if isinstance(text, Period):
        return text
    if trailing := _TRAILING.fullmatch(str(text).strip().lower()):
        today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        count, unit = int(trailing[1]), trailing[2]
        length: Any = {f"{unit}s": min(count, 100) if unit == "year" else count}
        return Period(today - relativedelta(**length), today + timedelta(days=1))
    ends = [part.strip() for part in str(text).split("/")]
    try:
        if len(ends) > 2 or not any(ends):
            raise ValueError
        period = Period(_span(ends[0]).start, _span(ends[-1]).end)
    except (ValueError, OverflowError):
        raise InputError(
            f"The dates {str(text)!r} are not understood. Write year, month, day, with a slash "
            'between the first and the last: "2023-05-01/2023-09-30", "2023-07" or "2023". '
            'For cron there are "2023-05-01/.." and "last 90 days".'
        ) from None
    if period.end <= period.start:
        raise InputError(f"The dates {str(text)!r} end before they start. Swap them.")
    return period


def _span(text: str) -> Period:
    if text in ("", ".."):
        return Period(EARLIEST, LATEST)
    if match := re.fullmatch(r"(\d{4})(?:[-.](\d\d?))?(?:[-.](\d\d?))?", text):
        year, month, day = (int(part or 1) for part in match.groups())
        start = datetime(year, month, day, tzinfo=UTC)
        length = relativedelta(days=1) if match[3] else relativedelta(months=1 if match[2] else 12)
        return Period(start, start + length)
    start = as_utc(datetime.fromisoformat(text))
    return Period(start, start + (timedelta(seconds=1) if ":" in text else timedelta(days=1)))


def parse_periods(dates: Any) -> tuple[Period, ...]:
    if dates is None:
        return ()
    single = isinstance(dates, str | int | date | Period)
    return tuple(map(parse_period, [dates] if single else dates))


def as_utc(time: datetime) -> datetime:
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def time_of(item: pystac.Item) -> datetime:
    time = item.datetime or item.common_metadata.start_datetime
    if time is None:
        raise InputError(f"The item {item.id} has no datetime. Give it one.")
    return as_utc(time)


def span_of(item: pystac.Item) -> tuple[datetime, datetime]:
    """An item's first and last instant, which are the same unless it states a range."""
    time, stated = time_of(item), item.common_metadata
    return as_utc(stated.start_datetime or time), as_utc(stated.end_datetime or time)


def is_within(item: pystac.Item, period: Period | None) -> bool:
    return period is None or period.overlaps(*span_of(item))


def cloud_cover(item: pystac.Item) -> float | None:
    """The cloud cover in percent; None where unknown, which USGS writes as -1."""
    cover = item.properties.get("eo:cloud_cover")
    return float(cover) if isinstance(cover, int | float) and cover >= 0 else None


def parse_bbox(bbox: Sequence[float]) -> Bounds:
    rule = "Give [west, south, east, north] in degrees of longitude and latitude."
    try:
        west, south, east, north = map(float, bbox)
    except (TypeError, ValueError):
        raise InputError(f"The bbox {bbox!r} is not four numbers. {rule}") from None
    if not (-180 <= west <= 180 and -180 <= east <= 180 and -90 <= south < north <= 90):
        raise InputError(f"The bbox {list(bbox)} is not a box on the globe. {rule}")
    if west >= east:
        raise InputError(
            f"The bbox {list(bbox)} has its west edge at or past its east edge. {rule} "
            "Split an area that crosses the antimeridian (180 degrees) into two runs."
        )
    return west, south, east, north


def touches(item: pystac.Item, bbox: Bounds) -> bool:
    """Whether the footprint meets the box. An item that states none is kept."""
    if not item.geometry:
        return True
    west, south, east, north = bbox
    if (point := point_of(item)) and west <= point[0] <= east and south <= point[1] <= north:
        return True
    boxes = [shapely.box(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]
    parts = [_unwrapped(part) for part in shapely.get_parts(shape(item.geometry))]
    return bool(shapely.intersects(np.array(parts)[:, None], boxes).any())


def point_of(item: pystac.Item) -> tuple[float, float] | None:
    """The first corner of a footprint that is one polygon. It takes no geometry to find."""
    geometry = item.geometry or {}
    rings = geometry.get("coordinates") if geometry.get("type") == "Polygon" else None
    return tuple(rings[0][0][:2]) if rings and rings[0] else None


def footprint(item: pystac.Item) -> shapely.Geometry:
    """An item's outline in degrees, on both sides of 180 if it crosses. Empty if it has none."""
    if not item.geometry:
        return shapely.Polygon()
    parts = [_unwrapped(part) for part in shapely.get_parts(shape(item.geometry))]
    parts += [translate(part, -360) for part in parts if part.bounds[2] > 180]
    return shapely.union_all(shapely.make_valid(parts))


def _unwrapped(part: shapely.Geometry) -> shapely.Geometry:
    """A footprint without its jump from 180 to -180 degrees, which would go round the globe."""
    west, _, east, _ = part.bounds
    if not 180 < east - west < 360 or np.abs(shapely.get_coordinates(part)[:, 0]).min() < 90:
        return part
    return shapely.transform(part, lambda x, y: (x % 360, y), interleaved=False).convex_hull


@dataclass(frozen=True)
class Criteria:
    bbox: Bounds | None = None
    periods: tuple[Period, ...] = ()
    max_cloud: float | None = None
    collections: tuple[str, ...] = ()
    platforms: tuple[str, ...] = ()
    tiers: tuple[str, ...] = ()
    role: str | None = None  # scenes have none

    @property
    def the_area(self) -> str:
        """The area as a message names it. Empty if there is none."""
        return f"the area {[round(edge, 3) for edge in self.bbox]}" if self.bbox else ""

    @property
    def the_dates(self) -> str:
        """The dates as a message names them. Empty if there are none."""
        return f"the dates {', '.join(map(str, self.periods))}" if self.periods else ""

    def select(self, items: list[pystac.Item], catalog: str) -> list[pystac.Item]:
        """The items that meet every criterion. If none do, say which removed the last of them."""
        items = [i for i in items if i.properties.get(ROLE_PROPERTY) == self.role] or items
        for keep, explain in self._tests():
            kept = [item for item in items if keep(item)]
            if not kept:
                raise InputError(f"No scene in {catalog} is left: {explain(items)}")
            items = kept
        return items

    def _tests(self) -> Iterator[tuple[Callable[..., bool], Callable[..., str]]]:
        """Each criterion's test of an item, and what explains it if no item passes."""
        if names := self.collections:
            yield (lambda item: item.collection_id in (None, *names)), self._explain_collections
        if bbox := self.bbox:
            yield (lambda item: touches(item, bbox)), self._explain_area
        if periods := self.periods:
            yield (lambda item: any(is_within(item, p) for p in periods)), self._explain_dates
        if self.platforms:
            explain = partial(_explain_kind, "platforms", self.platforms, platform_of)
            yield (lambda item: platform_of(item) in self.platforms), explain
        if self.tiers:
            explain = partial(_explain_kind, "tiers", self.tiers, tier_of)
            yield (lambda item: tier_of(item) in self.tiers), explain
        if (limit := self.max_cloud) is not None:
            yield (lambda item: (cloud_cover(item) or 0) <= limit), self._explain_cloud

    def _explain_collections(self, items: list[pystac.Item]) -> str:
        hint = suggestion(self.collections[0], {str(item.collection_id) for item in items})
        return f"none is in the collections {listing(self.collections)}. {hint}"

    def _explain_area(self, items: list[pystac.Item]) -> str:
        covered = shapely.total_bounds([shape(item.geometry) for item in items if item.geometry])
        return (
            f"{self.the_area} misses all {len(items)}, which cover {covered.round(3).tolist()}. "
            "Check the bbox or the watersheds, and their CRS."
        )

    def _explain_dates(self, items: list[pystac.Item]) -> str:
        days = [time.date() for item in items for time in span_of(item)]
        return (
            f"{self.the_dates} removed the last {len(items)}, "
            f"which run from {min(days)} to {max(days)}. {WIDEN}"
        )

    def _explain_cloud(self, items: list[pystac.Item]) -> str:
        return (
            f"max_cloud = {self.max_cloud:g} removed the last {len(items)}, of which the clearest "
            f"has {min(cloud_cover(item) or 0 for item in items):g} % cloud. Raise `max_cloud`."
        )


def _explain_kind(
    key: str,
    wanted: tuple[str, ...],
    kind_of: Callable[[pystac.Item], str | None],
    items: list[pystac.Item],
) -> str:
    found = sorted({kind for item in items if (kind := kind_of(item))})
    what = f"are of {listing(found)}" if found else "do not state theirs"
    return (
        f"{key} = {list(wanted)} removed the last {len(items)}, which {what}. "
        f"Change `{key}`, or leave it out."
    )
