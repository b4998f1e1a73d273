"""Points from a table of coordinates."""

from collections.abc import Collection
from typing import Any

import geopandas as gpd
import numpy as np

from stormgrid.errors import InputError
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import Table, TableSource, read_table

SUFFIXES = (".csv", ".tsv", ".xlsx")
_LONGITUDE, _LATITUDE = ("longitude", "lon", "long", "lng", "x"), ("latitude", "lat", "y")
_RULE = "It needs the columns `longitude` and `latitude`, in degrees."


def _coordinate_columns(cells: list[str]) -> tuple[int, ...] | None:
    keys = [normalise_name(cell).split("_")[0] for cell in cells]
    longitudes = [keys.index(name) for name in _LONGITUDE if name in keys]
    latitudes = [keys.index(name) for name in _LATITUDE if name in keys]
    return (longitudes[0], latitudes[0]) if longitudes and latitudes else None


def read_point_table(
    source: TableSource, role: str, numbers: Collection[str] = ()
) -> tuple[Table, gpd.GeoDataFrame]:
    """The table, and its points, whose other columns are text unless `numbers` names them."""
    table = read_table(source, role, lambda cells: _coordinate_columns(cells) is not None, _RULE)
    columns = _coordinate_columns(table.header) or ()
    table = table.without_summaries(columns)
    places = np.array(
        [[table.number(row, at, below_1000=True) for at in columns] for row in table.rows]
    )
    for (line, cells), place in zip(table.rows, places, strict=True):
        if not (np.abs(place) <= (180, 90)).all():
            given = " and ".join(repr(cells[at]) for at in columns)
            raise InputError(
                f"{table.subject}, line {line}, is at {given}. {_RULE} For another CRS, "
                "save the points as a GeoPackage."
            )
    others: dict[str, list[Any]] = {
        name: [cells[at] or None for _, cells in table.rows]
        for at, name in enumerate(table.header)
        if at not in columns
    }
    for at, name in enumerate(table.header):
        if normalise_name(name) in numbers:
            others[name] = [table.number(row, at) for row in table.rows]
    return table, gpd.GeoDataFrame(others, geometry=gpd.points_from_xy(*places.T), crs="EPSG:4326")
