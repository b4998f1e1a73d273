"""Outlets: the user's points moved onto streams, or else every place where flow leaves the grid."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from odc.geo.crs import CRS

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import describe_extent, pixel_sides_m, to_pixels
from stormgrid.io.names import normalise_name, whole_if_possible
from stormgrid.io.vectors import attribute_names, describe_place, find_column, read_vector
from stormgrid.terrain.flow import Flow
from stormgrid.zonal.zones import likely_name_column

MOST_OUTLETS = 20_000
_ROLE = "outlet layer"
_NAME_COLUMNS = ("outlet", "outfall", "name", "site", "site_no", "station", "gauge", "gage")
_SNAP_M, _SNAP_CELLS = 150.0, 2
_MUCH_LARGER = 10  # times the drained area
_ABOUT_AS_NEAR = 2  # times the distance
_SAME_AREA = math.log(1.1)
_OTHER_AREA = math.log(2)


@dataclass(frozen=True)
class Outlets:
    names: list[str]
    cells: np.ndarray  # indices into the flat grid
    moved_m: np.ndarray | None = None  # None for the places where flow leaves the grid


class _Nearby(NamedTuple):
    """The stream cells round a point, nearest first."""

    cells: np.ndarray
    distance_m: np.ndarray
    drained_ha: np.ndarray


def read_outlets(source: Any, name_column: str | None = None) -> gpd.GeoDataFrame:
    """Points with a unique `name`, and the `known_ha` that they drain, which may be NaN."""
    frame = read_vector(source, _ROLE, numbers=("drained_ha",))
    subject, names = f"The {_ROLE} {frame.attrs['name']}", _names(frame, name_column)
    if len(frame) > MOST_OUTLETS:
        raise InputError(
            f"{subject} has {len(frame):,} points, and the limit is {MOST_OUTLETS:,}. "
            "Keep those that matter, or cut the area up with `subbasin_ha`."
        )
    shapes = frame.geometry.to_numpy()
    is_point = (shapely.get_dimensions(shapes) == 0) & (shapely.get_num_coordinates(shapes) == 1)
    if not is_point.all():
        raise InputError(
            f"{subject} has no single point for {listing(names[~is_point])}. Give one point for "
            "each outlet. Outlines go under [area], as `watersheds`."
        )
    if names.duplicated().any():
        raise InputError(
            f"{subject} has several outlets named {listing(names[names.duplicated()].unique())}. "
            "Give each its own name, or choose another column with `outlet_column`."
        )
    columns = {"name": names, "known_ha": _known_ha(frame, subject)}
    points = gpd.GeoDataFrame(columns, geometry=shapely.centroid(shapes), crs=frame.crs)
    points.attrs = {"subject": subject}
    return points


def _names(frame: gpd.GeoDataFrame, column: str | None) -> pd.Series:
    columns = {normalise_name(name): name for name in attribute_names(frame)}
    likely = (columns[name] for name in _NAME_COLUMNS if name in columns)
    others = frame.drop(columns=columns.get("drained_ha", []))
    column = column or next(likely, None) or likely_name_column(others)
    values = find_column(frame, column, _ROLE) if column else [None] * len(frame)
    return pd.Series(
        f"outlet {number}" if pd.isna(value) or value == "" else str(whole_if_possible(value))
        for number, value in enumerate(values, start=1)
    )


def _known_ha(frame: gpd.GeoDataFrame, subject: str) -> np.ndarray:
    column = next((c for c in attribute_names(frame) if normalise_name(c) == "drained_ha"), None)
    if column is None:
        return np.full(len(frame), np.nan)
    known_ha = pd.to_numeric(frame[column], errors="coerce").astype(float)
    if (is_bad := frame[column].notna() & ~(known_ha > 0)).any():
        raise InputError(
            f"{subject} has {listing(frame[column][is_bad])} under {column!r}. "
            "Give hectares above zero, or leave the cell empty."
        )
    return known_ha.to_numpy()


def grid_outlets(flow: Flow) -> Outlets:
    """Every cell that drains to no other, the largest first. All flow ends in one of them."""
    cells = np.asarray(flow.network.idxs_pit, np.int64)
    cells = cells[np.argsort(-flow.drained_ha.ravel()[cells], kind="stable")]
    return Outlets([f"outlet {number}" for number in range(1, len(cells) + 1)], cells)


def snap_outlets(
    points: gpd.GeoDataFrame, flow: Flow, stream_ha: float, snap_m: float | None = None
) -> Outlets:
    """Move each of `read_outlets`' points to a stream cell within `snap_m`."""
    snap_m = snap_m or max(_SNAP_M, _SNAP_CELLS * max(pixel_sides_m(flow.grid)))
    x, y = shapely.get_coordinates(points.geometry.to_numpy()).T
    places = list(zip(*to_pixels(x, y, CRS(points.crs), flow.grid), strict=True))
    nearby = [_streams_near(*place, flow, stream_ha, snap_m) for place in places]
    if lost := [at for at, near in enumerate(nearby) if not len(near.cells)]:
        raise _far_from_streams(points.iloc[lost], places[lost[0]], flow, stream_ha, snap_m)

    cells, moved_m, doubts = [], [], []
    for name, known_ha, place, near in zip(
        points["name"], points["known_ha"], places, nearby, strict=True
    ):
        chosen = _choose(near, known_ha, _holds(near.cells[0], *place, flow.grid.width))
        cells.append(near.cells[chosen])
        moved_m.append(near.distance_m[chosen])
        if doubt := _doubt(near, chosen, known_ha):
            doubts.append(f"{name!r} {doubt}")
    if doubts:
        more = f"; and {len(doubts) - 5:,} more" if len(doubts) > 5 else ""
        warn(
            f"Check these outlets against streams.gpkg: {'; '.join(doubts[:5])}{more}. To settle "
            "one, move its point onto the stream, or give its area in a column `drained_ha`."
        )
    return Outlets(list(points["name"]), np.array(cells), np.array(moved_m))


def _holds(cell: int, column: float, row: float, width: int) -> bool:
    return divmod(cell, width) == (math.floor(row), math.floor(column))


def _streams_near(
    column: float, row: float, flow: Flow, stream_ha: float, within_m: float
) -> _Nearby:
    if not math.isfinite(column + row):  # beyond what the grid's projection can reach
        return _Nearby(np.array([], int), np.array([]), np.array([]))
    height_m, width_m = pixel_sides_m(flow.grid)
    down, across = within_m / height_m, within_m / width_m
    top, bottom = (max(0, math.floor(edge)) for edge in (row - down, row + down + 1))
    left, right = (max(0, math.floor(edge)) for edge in (column - across, column + across + 1))
    rows, columns = np.nonzero(flow.drained_ha[top:bottom, left:right] >= stream_ha)
    rows, columns = rows + top, columns + left
    distance_m = np.hypot((rows + 0.5 - row) * height_m, (columns + 0.5 - column) * width_m)
    cells = rows * flow.grid.width + columns
    is_own = (rows == math.floor(row)) & (columns == math.floor(column))
    order = np.argsort(distance_m, kind="stable")
    order = order[((distance_m <= within_m) | is_own)[order]]
    return _Nearby(cells[order], distance_m[order], flow.drained_ha[rows, columns][order])


def _choose(near: _Nearby, known_ha: float, is_on_stream: bool) -> int:
    """The nearest cell, unless a known area or a much larger stream about as near says otherwise.

    The usual rule takes the largest cell in range. That slides every outlet downstream, and
    carries one that lies just above a confluence past it.
    """
    if known_ha > 0:
        misfit = np.abs(np.log(near.drained_ha / known_ha))
        return int(np.argmax(misfit <= misfit.min() + _SAME_AREA))
    if is_on_stream:
        return 0
    is_larger = near.drained_ha >= _MUCH_LARGER * near.drained_ha[0]
    is_as_near = near.distance_m <= _ABOUT_AS_NEAR * near.distance_m[0]
    return int(np.argmax(is_larger & is_as_near))  # the nearest of all, if there is none


def _doubt(near: _Nearby, chosen: int, known_ha: float) -> str | None:
    drained_ha = near.drained_ha[chosen]
    if known_ha > 0:
        is_off = abs(math.log(drained_ha / known_ha)) > _OTHER_AREA
        return f"drains {drained_ha:,.0f} ha, not the {known_ha:,.0f} given" if is_off else None
    larger = np.flatnonzero(near.drained_ha >= _MUCH_LARGER * drained_ha)
    if not chosen and not len(larger):
        return None
    other = 0 if chosen else larger[0]
    return (
        f"drains {drained_ha:,.0f} ha, but a stream of {near.drained_ha[other]:,.0f} ha is "
        f"{near.distance_m[other]:,.0f} m from its point"
    )


def _far_from_streams(
    lost: gpd.GeoDataFrame, first: tuple[float, float], flow: Flow, stream_ha: float, snap_m: float
) -> InputError:
    (column, row), name = first, lost["name"].iloc[0]
    start = f"No stream is within {snap_m:,.0f} m of the outlets {listing(lost['name'])}."
    if not (0 <= row < flow.grid.height and 0 <= column < flow.grid.width):
        return InputError(
            f"{start} {name!r} is at {describe_place(lost.iloc[:1])}, off the terrain, which "
            f"covers {describe_extent(flow.grid)}. Check its coordinates and their order, or "
            "widen the DEM and the area."
        )
    wider = _streams_near(column, row, flow, stream_ha, 20 * snap_m)
    nearest = f"{wider.distance_m[0]:,.0f}" if len(wider.cells) else f"over {20 * snap_m:,.0f}"
    return InputError(
        f"{start} {name!r} is {nearest} m from the nearest. A stream is a cell that drains "
        f"{stream_ha:.3g} ha or more. Move the point, raise `snap_m`, or lower `stream_ha` for an "
        "outfall with a small catchment."
    )
