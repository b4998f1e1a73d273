"""Open a layer: a raster in any container, an array, or polygons."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from stormgrid.errors import InputError, listing
from stormgrid.grid.resample import RasterLike
from stormgrid.io.layers.layer import Layer, Stack
from stormgrid.io.layers.members import choose_members, raster_members
from stormgrid.io.rasters import open_bands
from stormgrid.io.scratch import current_scope
from stormgrid.io.storage.signing import Access
from stormgrid.io.unpacking import is_netcdf, is_packed, local_copy
from stormgrid.io.vectors import attribute_names, find_column, has_vector_suffix, read_vector


def is_vector(source: Any) -> bool:
    """Whether a path, a frame or a layer's table names shapes, and not a raster."""
    layer = Layer.of(source)
    if not layer.is_file:
        return isinstance(layer.path, pd.DataFrame | gpd.GeoSeries)
    name = layer.name.lower()
    if name.endswith(".zip") or (Path(layer.path).is_dir() and not name.endswith(".zarr")):
        # A raster's download may also hold outlines, and then a column tells which is meant.
        return layer.column is not None or not raster_members(layer, "layer")
    return has_vector_suffix(name.removesuffix(".gz"))


def read_shapes(layer: Layer, role: str) -> gpd.GeoDataFrame:
    layer.warn_unused("holds shapes", "band")
    if not layer.is_file or not is_packed(str(layer.path)):
        return read_vector(layer.path, role, layer.layer)
    frame = read_vector(local_copy(str(layer.path), Access(), current_scope()), role, layer.layer)
    frame.attrs["name"] = layer.name
    return frame


def value_column(frame: gpd.GeoDataFrame, column: str | None, role: str, holds: str) -> pd.Series:
    """Return the frame's column that is named, or else its only column."""
    columns = attribute_names(frame)
    if len(columns) == 2 and frame.attrs["index_column"]:
        columns.remove(frame.attrs["index_column"])
    if column is None and len(columns) != 1:
        raise InputError(
            f"The {role} {frame.attrs['name']} has the columns {listing(columns) or '(none)'}. "
            f"Name the one that holds {holds} with `column`."
        )
    return find_column(frame, column or columns[0], role)


def open_stack(layer: Layer, role: str) -> Stack:
    """Every band of a raster layer, with the file's own nodata alone."""
    layer.warn_unused("is a raster", "column")
    if not layer.is_file:
        return _stack_in_memory(layer, role)
    members = raster_members(layer, role)
    links = choose_members(members, layer, role) if members else [str(layer.path)]
    if members and len(members) > 1:  # then `layer` has named the member
        layer = replace(layer, layer=None)
    first, *others = (_stack_of_file(link, layer, role) for link in links)
    if any(len(each.bands) > 1 or each.bands[0].grid != first.bands[0].grid for each in others):
        raise InputError(
            f"The {role} {layer.name} holds twelve rasters that do not share one band and one "
            "grid. Name the one that you mean with `layer`."
        )
    return replace(first, bands=(*first.bands, *(each.bands[0] for each in others)))


def open_band(layer: Layer, role: str) -> RasterLike:
    """The one band of a raster layer, with the file's own nodata alone."""
    return open_stack(layer, role).band(layer.band, role)


def _stack_of_file(href: str, layer: Layer, role: str) -> Stack:
    if is_netcdf(href):
        from stormgrid.io.layers.arrays import stack_of_netcdf  # most runs need no xarray

        return stack_of_netcdf(href, layer.layer, role)
    if href.rstrip("/").endswith(".zarr"):
        from stormgrid.io.layers.arrays import stack_of_store

        return stack_of_store(href, layer.layer, role)
    if href == str(layer.path):
        layer.warn_unused("is a raster", "layer")
    bands, units = open_bands(href, role)
    return Stack(tuple(bands), units)


def _stack_in_memory(layer: Layer, role: str) -> Stack:
    if isinstance(layer.path, Stack):  # as a catalog's collection gives
        return layer.path
    if hasattr(layer.path, "read") and hasattr(layer.path, "grid"):
        return Stack((layer.path,))
    if layer.xarray is None:
        raise InputError(
            f"The {role} is a {type(layer.path).__name__}. "
            "Give a path, a GeoDataFrame or a DataArray."
        )
    from stormgrid.io.layers.arrays import array_of, stack_of_array

    return stack_of_array(array_of(layer, role), role)
