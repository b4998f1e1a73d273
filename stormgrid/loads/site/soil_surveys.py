"""Soil groups from polygons, including a SSURGO survey as it is downloaded."""

import io
import re
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.errors import DataSourceError

from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.members import all_members
from stormgrid.io.layers.open import read_shapes, value_column
from stormgrid.io.layers.polygons import PolygonRaster
from stormgrid.io.scratch import current_scope
from stormgrid.io.storage.archives import zipped_layers
from stormgrid.io.storage.files import read_bytes
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url
from stormgrid.io.unpacking import local_copy
from stormgrid.io.vectors import attribute_names, find_column
from stormgrid.loads.site.soils import codes_of_column

_ROLE = "soil layer"
_USUAL_COLUMN = re.compile(r"hydgrp(dcd)?|hydrolgrp|hsg|hydro?_?(soil_?)?gr(ou)?p|soil_?group")
_MAP_UNITS = re.compile(r"soilmu_a_\w+\.shp$", re.IGNORECASE)
_GROUP_FIELD = 17  # of muaggatt.txt, which has no header. Its last is the map unit's key


def soil_polygons(layer: Layer) -> PolygonRaster:
    layer, groups = _survey_in_files(layer) or _survey_in_database(layer) or (layer, None)
    frame = read_shapes(layer, _ROLE)
    usual = [name for name in attribute_names(frame) if _USUAL_COLUMN.fullmatch(name.lower())]
    if groups is not None and not usual:
        column = find_column(frame, "mukey", _ROLE).astype(str).map(groups)
    else:
        column = _column(frame, layer.column, usual)
    codes = codes_of_column(column, f"The {_ROLE} {frame.attrs['name']}")
    return PolygonRaster.of(frame, codes, _ROLE)


def _column(frame: gpd.GeoDataFrame, named: str | None, usual: list[str]) -> pd.Series:
    wanted = named or (usual[0] if len(usual) == 1 else None)
    return value_column(frame, wanted, _ROLE, "the hydrologic soil group")


def _survey_in_files(layer: Layer) -> tuple[Layer, dict[str, str]] | None:
    """Find Web Soil Survey's shapes in spatial/, and their groups in tabular/muaggatt.txt."""
    if not layer.is_file or layer.column or layer.layer:
        return None
    if _MAP_UNITS.search(str(layer.path)) and not is_url(str(layer.path)):
        shapes = [str(layer.path)]
        tables = list(map(str, Path(layer.path).parents[1].glob("tabular/muaggatt.txt")))
    else:
        links = (all_members(layer, _ROLE, depth=3) or {}).values()
        shapes = [link for link in links if _MAP_UNITS.search(link)]
        tables = [link for link in links if link.lower().endswith("muaggatt.txt")]
    if len(shapes) != 1 or len(tables) != 1:
        return None
    text = read_bytes(local_copy(tables[0], Access(), current_scope()), "soil table", most_mb=200)
    table = pd.read_csv(io.BytesIO(text), sep="|", header=None, dtype=str, encoding="latin-1")
    groups = dict(zip(table.iloc[:, -1], table.get(_GROUP_FIELD, ()), strict=False))
    return replace(layer, path=shapes[0]), groups


def _survey_in_database(layer: Layer) -> tuple[Layer, dict[str, str]] | None:
    """Find the shapes and their groups in gSSURGO's geodatabase or SSURGO Portal's GeoPackage."""
    href = str(layer.path)
    if not layer.is_file or layer.column or is_url(href):
        return None
    href = zipped_layers(Path(href)) if href.lower().endswith(".zip") else href
    try:
        names = {name.lower(): name for name, _ in pyogrio.list_layers(href)}
    except (DataSourceError, UnicodeError):  # reading the shapes says what is wrong
        return None
    if not {"mupolygon", "muaggatt"} <= names.keys():
        return None
    table = pyogrio.read_dataframe(href, names["muaggatt"]).rename(columns=str.lower)
    groups = dict(zip(table["mukey"].astype(str), table["hydgrpdcd"], strict=True))
    return replace(layer, layer=layer.layer or names["mupolygon"]), groups
