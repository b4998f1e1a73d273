"""Polygons and points as users save them, and their place on a grid."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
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
from stormgrid.io.storage.signing import Access, gdal_path, uncached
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
    located, name = locate_vector(source, role)
    subject = f"The {role} {name}"
    if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries):
        frame = source.to_frame("geometry") if source.ndim == 1 else source
    elif is_layer_file(located, name):
        with opened_layer(str(located), subject, layer) as (path, number):
            frame = read_layer(path, number, subject)
    else:
        _, frame = points.read_point_table(located, role, numbers)
    if not isinstance(frame, gpd.GeoDataFrame):
        frame = gpd.GeoDataFrame(geometry=[])
    [shapes] = checked_shapes([frame.geometry.to_numpy()], frame.crs, subject)
    checked = gpd.GeoSeries(shapes, frame.index, frame.crs, name=frame.geometry.name)
    frame, index_column = _index_as_column(frame.set_geometry(checked))
    frame.attrs = {"name": name, "index_column": index_column}
    return frame


def locate_vector(source: Any, role: str) -> tuple[Any, str]:
    """A file's path or URL, or else the frame itself, and its name for a message."""
    if isinstance(source, pd.DataFrame | gpd.GeoSeries):
        return source, "given"
    href = source if is_url(str(source)) else require_file(source, role, folder_too=True)
    return href, redact(str(href))


def is_layer_file(located: Any, name: str) -> bool:
    """Whether `locate_vector` found a file for GDAL, and not a frame or a table of points."""
    is_in_memory = isinstance(located, pd.DataFrame | gpd.GeoSeries)
    return not is_in_memory and not name.lower().endswith(points.SUFFIXES)


def checked_shapes(batches: Iterable[np.ndarray], crs: Any, subject: str) -> Iterator[np.ndarray]:
    """Each batch of a layer's shapes, made 2-D and valid. A layer of no use is refused."""
    has_shapes, n_broken = False, 0
    for given in batches:
        if shapely.is_geometry(given).any():
            has_shapes = True
            _check_crs(given, crs, subject)
        shapes = given.copy()
        is_deep = shapely.get_coordinate_dimension(shapes) > 2
        shapes[is_deep] = shapely.force_2d(shapes[is_deep])
        broken = shapely.is_geometry(shapes) & ~shapely.is_valid(shapes)
        shapes[broken] = shapely.make_valid(shapes[broken], method="structure")
        n_broken += int(broken.sum())
        yield shapes
    if not has_shapes:
        raise InputError(f"{subject} has no shapes. Give a layer that has some.")
    if n_broken:
        warn(f"{subject} has {n_broken:,} invalid shapes, which were repaired.")


def _check_crs(shapes: np.ndarray, crs: Any, subject: str) -> None:
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise InputError(
            f"{subject} has no coordinate reference system (CRS). "
            "Assign its own in a GIS; a shapefile needs its .prj file beside it."
        )
    if crs.is_geographic and (np.abs(shapely.bounds(shapes)[:, 1::2]) > 90).any():
        raise InputError(
            f"{subject} is marked as degrees, but its latitudes pass 90. Assign its true "
            "CRS, or save it as a GeoPackage: GeoJSON that names no CRS is taken for degrees."
        )


def _index_as_column(frame: gpd.GeoDataFrame) -> tuple[gpd.GeoDataFrame, str | None]:
    """Make a column of an index with a name or text, as after `dissolve`, and return its name."""
    index = frame.index.get_level_values(-1)
    column = str(index.name or "index")
    is_data = index.name is not None or not pd.api.types.is_numeric_dtype(index)
    frame = frame.reset_index(drop=True)
    if not is_data or column in frame:
        return frame, None
    return frame.assign(**{column: index.to_numpy()}), column


@contextmanager
def opened_layer(href: str, subject: str, layer: str | None) -> Iterator[tuple[str, int]]:
    """GDAL's path to a file, and the layer's number. A failure to read it is explained."""
    check_reachable(href)
    if is_url(href):
        options = Access().gdal_config(href) | uncached(href)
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
        yield href, layers.get(layer or next(iter(layers), ""), 0)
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
