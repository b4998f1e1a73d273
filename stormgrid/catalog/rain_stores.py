"""Rainfall from a zarr store. Only the chunks over the area and the years are fetched."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Any

import numpy as np
import pystac
import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.catalog.collections import is_store
from stormgrid.catalog.criteria import Period
from stormgrid.catalog.rain_tiles import RAIN_NAME, YEARS_PROPERTY
from stormgrid.catalog.sources import Listed, Source
from stormgrid.catalog.whole_years import whole_years
from stormgrid.errors import InputError, StormgridError, UnreadableInputError, listing, suggestion
from stormgrid.grid.coordinates import Bounds, describe_extent
from stormgrid.grid.resample import source_window
from stormgrid.grid.windows import pad_window, whole
from stormgrid.io.layers.arrays import choose_variable, place, stack_of_array
from stormgrid.io.layers.layer import MOST_BANDS, Stack
from stormgrid.io.storage.urls import is_url, redact
from stormgrid.io.xarray import grid_of
from stormgrid.io.zarr.remote_store import RemoteStore

_MARGIN_CELLS = 2
_MOST_VALUES = 250_000_000  # a gigabyte


def open_rain_store(
    source: Source, asset: str | None, variable: str | None, bbox: Bounds, periods: Sequence[Period]
) -> Stack:
    """The steps over the area, in memory. The item is given the dates that were read."""
    item, subject = source.item, f"The rainfall {source.item.id}"
    if asset and asset not in item.assets and variable is None:
        asset, variable = None, asset  # a store's variables are what a tile's assets are
    chosen = _store_asset(item, asset)
    href = source.href(Listed(chosen.href, 1, chosen.extra_fields))
    with _reading(href):
        dataset = _open(href, source, chosen.extra_fields.get("xarray:open_kwargs") or {})
    array = dataset[choose_variable(dataset, variable or _likely_rain(dataset, subject), subject)]
    # Daymet's latitudes and longitudes are each as large as a year of its rain.
    array = array.drop_vars([name for name, each in array.coords.items() if each.ndim > 1])
    time = _time_axis(array, subject)
    times = _times(array[time])
    years = whole_years(times, periods, subject)
    per_chunk = array.encoding.get("preferred_chunks", {}).get(time, 1)
    array = _over(place(array, "rainfall"), bbox, subject)
    _check_size(len(years.steps), array.sizes["y"] * array.sizes["x"], subject)
    with _reading(href):  # a chunk of time at once, since one may unpack to hundreds of megabytes
        groups = groupby(years.steps, lambda step: step // per_chunk)
        parts = [array.isel({time: list(steps)}).to_numpy() for _, steps in groups]
    values = np.concatenate(parts).astype(np.float32)
    in_memory = array.isel({time: years.steps}).copy(data=values).rename(item.id)
    stack = stack_of_array(in_memory, "rain")
    item.datetime = None
    item.common_metadata.start_datetime = years.periods[0].start
    item.common_metadata.end_datetime = years.periods[-1].end - timedelta(seconds=1)
    item.properties[YEARS_PROPERTY] = ", ".join(map(str, years.periods))
    return replace(stack, step_days=years.step_days, first_month=times[years.steps[0]].month)


def _store_asset(item: pystac.Item, key: str | None) -> pystac.Asset:
    stores = {name: asset for name, asset in item.assets.items() if is_store(asset.to_dict())}
    if key is not None:
        if key not in stores:
            raise InputError(f"{item.id} has no zarr store {key!r}. {suggestion(key, stores)}")
        return stores[key]
    as_listed = [a for a in stores.values() if "stormgrid:listed_as" not in a.extra_fields]
    on_web = [asset for asset in as_listed if asset.href.startswith("http")]
    likely = on_web or as_listed or list(stores.values())
    if len({asset.href for asset in likely}) > 1:
        raise InputError(f"{item.id} has the zarr stores {listing(stores)}. Name one with `asset`.")
    return likely[0]


def _open(href: str, source: Source, stated: dict[str, Any]) -> xr.Dataset:
    """Open a store, with only those of the catalog's arguments for xarray that find the data."""
    store: Any = RemoteStore(href, source.access) if is_url(href) else href
    return xr.open_zarr(
        store,
        group=stated.get("group"),
        zarr_format=stated.get("zarr_format"),
        consolidated=is_url(href),
        chunks=None,
        decode_coords="all",
        decode_timedelta=False,
    )


@contextmanager
def _reading(href: str) -> Iterator[None]:
    try:
        yield
    except StormgridError:
        raise
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        name = redact(href)
        raise UnreadableInputError(
            f"Could not read the zarr store {name}: {redact(str(error))[:200].rstrip('.')}. It "
            "must be whole, and a remote one needs consolidated metadata. Check the collection.",
            name,
        ) from None


def _likely_rain(dataset: xr.Dataset, subject: str) -> str:
    maps = {str(name): each for name, each in dataset.items() if each.ndim > 1}
    named = [name for name in maps if re.fullmatch(RAIN_NAME, name.lower())]
    stated = [
        n for n, each in maps.items() if "precipitation" in each.attrs.get("standard_name", "")
    ]
    for names in (named, stated):
        if len(names) == 1:
            return names[0]
    raise InputError(f"{subject} holds {listing(maps)}. Name the rain with `variable`.")


def _time_axis(array: xr.DataArray, subject: str) -> Any:
    axes = [name for name in array.dims if array[name].dtype.kind in "MO"]
    if len(axes) != 1 or array.ndim != 3:
        raise InputError(
            f"{subject} has the dimensions {dict(array.sizes)}, and needs one of dates and two of "
            "space. Choose another `variable`, or give the store as a file."
        )
    return axes[0]


def _times(axis: xr.DataArray) -> list[datetime]:
    """An axis's times, counted from each month's start, as a model's calendar has odd days."""
    parts = np.column_stack([axis.dt.year, axis.dt.month, axis.dt.day, axis.dt.hour])
    return [
        datetime(year, month, 1, tzinfo=UTC) + timedelta(days=day - 1, hours=hour)
        for year, month, day, hour in parts.tolist()
    ]


def _over(array: xr.DataArray, bbox: Bounds, subject: str) -> xr.DataArray:
    own, area = grid_of(array, "rainfall"), GeoBox.from_bbox(bbox, "EPSG:4326", shape=(64, 64))
    window = source_window(own, area, whole(area))
    if window is None:
        raise InputError(
            f"{subject} ({describe_extent(own)}) misses the area ({describe_extent(area)}). "
            'Choose a collection that covers it, such as "terraclimate".'
        )
    rows, columns = pad_window(window, _MARGIN_CELLS, own)
    return array.isel(y=rows, x=columns)


def _check_size(n_steps: int, n_cells: int, subject: str) -> None:
    if n_steps > MOST_BANDS or n_steps * n_cells > _MOST_VALUES:
        raise InputError(
            f"{subject} has {n_steps:,} steps of {n_cells:,} cells over the area. The limits are "
            f"{MOST_BANDS:,} steps and {_MOST_VALUES:,} values. Give fewer years in `dates`, or "
            "choose a collection of monthly or yearly totals."
        )
