"""Polygons and points as users save them, and their place on a grid."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from odc.geo.crs import CRS
from pyogrio.errors import DataLayerError, DataSourceError

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.coordinates import describe_bounds
from stormgrid.io.remote.buckets import check_reachable
from stormgrid.io.storage.archives import zipped_layers
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.signing import Access, gdal_path
from stormgrid.io.storage.urls import is_url, redact
from stormgrid.io.tables import points
from stormgrid.io.vector_text import layer_numbers, read_layer

_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".zip", ".gdb", ".kml", ".gml"}


def has_vector_suffix(name: str) -> bool:
    return Path(name).suffix.lower() in {*_SUFFIXES, *points.SUFFIXES}


def read_vector(
    source: Any, role: str, layer: str | None = None, numbers: Collection[str] = ()
) -> gpd.GeoDataFrame:
    """A file or a frame, with a CRS and valid 2-D shapes. `attrs["name"]` names it.

    In a table of points, the columns of `numbers` are read with the table's own decimal mark.
    """
    if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries):
        frame = source.to_frame("geometry") if source.ndim == 1 else source
        name = "given"
    elif isinstance(source, pd.DataFrame):
        name = "given"
        _, frame = points.read_point_table(source, role, numbers)
    else:
        href = source if is_url(str(source)) else require_file(source, role, folder_too=True)
        name = redact(str(href))
        if name.lower().endswith(points.SUFFIXES):
            _, frame = points.read_point_table(href, role, numbers)
        else:
            frame = _read_file(str(href), f"The {role} {name}", layer)
    if not isinstance(frame, gpd.GeoDataFrame) or not shapely.is_geometry(frame.geometry).any():
        raise InputError(f"The {role} {name} has no shapes. Give a layer that has some.")
    if frame.crs is None or not (frame.crs.is_geographic or frame.crs.is_projected):
        raise InputError(
            f"The {role} {name} has no coordinate reference system (CRS). "
            "Assign its own in a GIS; a shapefile needs its .prj file beside it."
        )
    if frame.crs.is_geographic and np.abs(frame.total_bounds[1::2]).max() > 90:
        raise InputError(
            f"The {role} {name} is marked as degrees, but its latitudes pass 90. Assign its true "
            "CRS, or save it as a GeoPackage: GeoJSON that names no CRS is taken for degrees."
        )
    shapes = shapely.force_2d(frame.geometry.to_numpy())
    broken = shapely.is_geometry(shapes) & ~shapely.is_valid(shapes)
    if broken.any():
        shapes[broken] = shapely.make_valid(shapes[broken], method="structure")
        warn(f"The {role} {name} has {broken.sum():,} invalid shapes, which were repaired.")
    frame = frame.set_geometry(
        gpd.GeoSeries(shapes, frame.index, frame.crs, name=frame.geometry.name)
    )
    frame, index_column = _index_as_column(frame)
    frame.attrs = {"name": name, "index_column": index_column}
    return frame


def _index_as_column(frame: gpd.GeoDataFrame) -> tuple[gpd.GeoDataFrame, str | None]:
    """An index that has a name or holds text is data, as after `dissolve` or `set_index`."""
    index = frame.index.get_level_values(-1)
    column = str(index.name or "index")
    is_data = index.name is not None or not pd.api.types.is_numeric_dtype(index)
    frame = frame.reset_index(drop=True)
    if not is_data or column in frame:
        return frame, None
    return frame.assign(**{column: index.to_numpy()}), column


def _read_file(href: str, subject: str, layer: str | None) -> Any:
    check_reachable(href)
    if is_url(href):
        options = Access().gdal_config(href) | {
            "CPL_VSIL_CURL_NON_CACHED": gdal_path(href).split("://")[0]
        }
        options.pop("GDAL_DISABLE_READDIR_ON_OPEN", None)  # a shapefile needs its other parts
        pyogrio.set_gdal_config_options(options)
        is_zipped = redact(href).lower().endswith(".zip")
        href = f"/vsizip/{gdal_path(href)}" if is_zipped else gdal_path(href)
    elif href.lower().endswith(".zip"):
        href = zipped_layers(Path(href))
    try:
        layers = layer_numbers(href)
        if layer is not None and layer not in layers:
            raise InputError(f"{subject} has no layer {layer!r}. {suggestion(layer, layers)}")
        if layer is None and len(layers) > 1:
            raise InputError(
                f"{subject} has several layers: {listing(layers)}. Name one with `layer`."
            )
        return read_layer(href, layers.get(layer or next(iter(layers), ""), 0), subject)
    except (DataSourceError, DataLayerError) as error:
        raise InputError(
            f"{subject} cannot be opened: {redact(str(error)).split(';')[0]} "
            "Give a GeoPackage, a shapefile with all its parts, or GeoJSON."
        ) from None


def attribute_names(frame: gpd.GeoDataFrame) -> list[str]:
    return [str(name) for name in frame.columns if name != frame.geometry.name]


def find_column(frame: gpd.GeoDataFrame, wanted: str, role: str) -> pd.Series:
    """A column by name, in any letter case."""
    names = attribute_names(frame)
    matches = [name for name in names if name.casefold() == wanted.casefold()]
    if not matches:
        hint = suggestion(wanted, names) if names else "It has no columns at all."
        raise InputError(f"The {role} {frame.attrs['name']} has no column {wanted!r}. {hint}")
    return frame[wanted if wanted in matches else matches[0]]


def describe_place(frame: gpd.GeoDataFrame) -> str:
    return describe_bounds(tuple(frame.total_bounds), CRS(frame.crs))


def warn_of_vector_keys(raster_name: str, **keys: str | None) -> None:
    """Warn of each key that was given for a raster, but that only a vector file has a use for."""
    for key, value in keys.items():
        if value is not None:
            warn(f"{key} = {value!r} is not used, because {raster_name} is a raster.")
