"""Rainfall from a collection's items: climate normals, or a series of years, months or days."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

import pystac

from stormgrid.catalog.criteria import Period, span_of
from stormgrid.catalog.tile_mosaic import TileMosaic, tile_of
from stormgrid.catalog.whole_years import whole_years
from stormgrid.errors import InputError, listing, warn
from stormgrid.io.layers.layer import Stack
from stormgrid.io.rasters import read_units
from stormgrid.io.remote.pools import concurrently

RAIN_NAME = r"pr|ppt|prcp(_norm)?|precip(itation)?|rain(fall)?"
YEARS_PROPERTY = "stormgrid:years"
_FREQUENCY, _MONTH = "noaa_climate_normals:frequency", "noaa_climate_normals:time_index"
_LEAST_YEAR_DAYS = 360


def open_rain_tiles(
    items: Sequence[pystac.Item], asset: str | None, periods: Sequence[Period], requester_pays: bool
) -> tuple[Stack, list[pystac.Item]]:
    """One band for each step of time, and the items that were used."""
    name = items[0].collection_id or items[0].id
    subject, step_days, first_month = f"The rainfall {name}", None, 1
    spans = {span_of(item) for item in items}
    shortest = min((last - first).days for first, last in spans)
    if shortest > 2 * _LEAST_YEAR_DAYS or (len(spans) == 1 and shortest >= _LEAST_YEAR_DAYS):
        steps = _normals(items, periods, subject)
        used = [Period(*span_of(steps[0][0]))]
    else:
        by_start = defaultdict(list)
        for item in items:
            by_start[span_of(item)[0]].append(item)
        times = sorted(by_start)
        years = whole_years(times, periods, subject)
        steps = [by_start[times[at]] for at in years.steps]
        used, step_days, first_month = years.periods, years.step_days, times[years.steps[0]].month
    kept = [item for step in steps for item in step]
    key = asset or _likely_rain(kept[0])
    opened = concurrently("files", lambda i: tile_of(i, key, requester_pays, "rainfall"), kept)
    rasters = iter(raster for raster, _ in opened)
    bands = tuple(TileMosaic.of_quantity(name, [next(rasters) for _ in step]) for step in steps)
    for item in kept:
        item.properties[YEARS_PROPERTY] = ", ".join(map(str, used))
    units = opened[0][1].fields.get("unit") or read_units(opened[0][0])
    return Stack(bands, units, step_days, first_month), kept


def _normals(
    items: Sequence[pystac.Item], periods: Sequence[Period], subject: str
) -> list[list[pystac.Item]]:
    """The year's tiles, or each month's, of the period that fits best or else ends last."""
    spans = {(first.year, last.year) for first, last in map(span_of, items)}
    asked = {
        y for p in periods for y in range(p.start.year, (p.end - timedelta(seconds=1)).year + 1)
    }

    def fit(span: tuple[int, int]) -> tuple[float, int, int]:
        years = set(range(span[0], span[1] + 1))
        return len(years & asked) / len(years | asked), span[1], len(years)

    best = max(spans, key=fit)
    if asked and fit(best)[0] < 1:
        warn(f"{subject} holds means of fixed periods. That of {best[0]} to {best[1]} is used.")
    items = [item for item in items if tuple(time.year for time in span_of(item)) == best]
    if not any(_FREQUENCY in item.properties for item in items):
        if len({tuple(item.bbox or ()) for item in items}) == len(items):
            return [list(items)]
    elif yearly := [item for item in items if item.properties.get(_FREQUENCY) == "annual"]:
        return [yearly]
    monthly = [item for item in items if item.properties.get(_FREQUENCY) == "monthly"]
    months = [[i for i in monthly if i.properties.get(_MONTH) == month] for month in range(1, 13)]
    if not all(months):
        raise InputError(
            f"{subject} has neither one yearly mean nor twelve monthly ones for {best[0]} to "
            f"{best[1]}, among {listing([item.id for item in items])}. Choose other `dates`."
        )
    return months


def _likely_rain(item: pystac.Item) -> str | None:
    keys = [key for key in item.assets if re.fullmatch(RAIN_NAME, key.lower())]
    return keys[0] if len(keys) == 1 else None
