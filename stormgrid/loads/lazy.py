"""Loads and totals on xarray objects."""

from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import geopandas as gpd
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.cube.area import window_of
from stormgrid.errors import InputError
from stormgrid.io.encoding import Encoding
from stormgrid.io.grid import DEFAULT_CHUNK, Window, chunk_windows, whole
from stormgrid.io.layout import NOTE
from stormgrid.io.lazy import (
    ArrayRaster,
    blocks_of,
    chunks_of,
    decoded,
    grid_of,
    lazy_dataset,
    plane,
)
from stormgrid.io.rasters import open_raster
from stormgrid.io.resample import Pixels
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import CONFIDENCE, Legend, to_classes
from stormgrid.loads.coefficients import Coefficients, load_coefficients
from stormgrid.loads.join import Classes, join_classes, joinable_codes, missing_codes
from stormgrid.loads.rainfall import Rainfall, open_rainfall
from stormgrid.loads.runoff import LoadModel
from stormgrid.loads.totals import add_up, sum_chunk
from stormgrid.loads.zones import planning_cells, read_watersheds, watershed_zones


def estimate_loads(
    land_use: xr.Dataset | xr.DataArray | str | Path,
    coefficients: str | Path,
    rainfall_mm: float | str | Path | xr.DataArray,
    *,
    classes: Classes | None = None,
    nodata: float | None = None,
) -> xr.Dataset:
    """Lazy `land_use`, `impervious`, `runoff` (mm/yr) and `load` (kg/ha/yr, by pollutant).

    Parameters
    ----------
    land_use
        From `classify`, or a finished map as a DataArray or a path.
    coefficients
        "nlcd", "santa-monica", or a CSV or xlsx file.
    rainfall_mm
        Per year: a number, or a raster on any grid, as a path or a DataArray.
    classes
        Labels to the names or codes of the table's rows, where they differ. The attribute
        `join` of the result lists the row that each label got.
    nodata
        A value of the map that means "no data", besides its own tag.
    """
    table = load_coefficients(coefficients)
    gaps = (*missing_codes(table, classes), *(() if nodata is None else (nodata,)))
    note = getattr(land_use, "attrs", {}).get(NOTE)
    confidence = land_use.get("confidence") if isinstance(land_use, xr.Dataset) else None
    if isinstance(land_use, str | Path):
        raster = open_raster(land_use, "land-use map")
        grid, chunks, encoding = raster.grid, (DEFAULT_CHUNK, DEFAULT_CHUNK), raster.encoding
        legend, names = joinable_codes(table, classes), None
        read, inputs = partial(raster.read, grid), []
    else:
        array = _land_use_array(land_use)
        grid, chunks = grid_of(array, "land use"), chunks_of(array)
        encoding = Encoding.from_cf(array.dtype, array.attrs)
        legend, names = _legend(array, table, classes, gaps)
        read, inputs = partial(_given_pixels, encoding), [blocks_of(array, chunks)]

    join = join_classes(legend, table, classes, names)
    join.warn_of_blanks()
    model = LoadModel.of(join)
    rainfall = None
    if isinstance(rainfall_mm, xr.DataArray):
        inputs.append(ArrayRaster(rainfall_mm, "rainfall").lazy_values(grid, chunks))
    else:
        rainfall = open_rainfall(rainfall_mm, grid)
    layout = model.layout(grid, note, land_use=legend.layer(join.row_names))
    function = partial(_loads, read, gaps, legend, model, grid, rainfall)
    loads = decoded(lazy_dataset(layout, function, chunks, *inputs))
    if confidence is not None:
        data = blocks_of(plane(confidence, "confidence"), chunks)
        loads["confidence"] = (("y", "x"), data, CONFIDENCE.cf_attributes())
    return loads.assign_attrs(join=join.records())


def _land_use_array(land_use: Any) -> xr.DataArray:
    if isinstance(land_use, xr.Dataset):
        land_use = land_use.set_coords([n for n, v in land_use.items() if v.ndim == 0])
        land_use = land_use.get(
            "land_use", next(iter(land_use.values())) if len(land_use) == 1 else None
        )
    if not isinstance(land_use, xr.DataArray):
        raise InputError("The land use must be the result of `classify`, a DataArray or a path.")
    grid_of(land_use, "land use")
    return plane(land_use, "land use")


def _legend(
    array: xr.DataArray, table: Coefficients, classes: Classes | None, gaps: tuple[float, ...]
) -> tuple[Legend, list[str] | None]:
    """The map's classes and their names, without reading a lazy map."""
    attributes = array.attrs
    if "flag_values" in attributes:
        labels = np.atleast_1d(attributes.get("labels", attributes["flag_values"])).tolist()
        names = attributes.get("flag_meanings", "").split()
        kept = [at for at, label in enumerate(labels) if label not in gaps]
        legend = Legend(
            tuple(
                label if isinstance(label, str) else int(label)
                for label in np.array(labels, object)[kept]
            )
        )
        return legend, [names[at] for at in kept] if len(names) == len(labels) else None
    if array.chunks is None and array.variable._in_memory:
        source = RasterLabels(ArrayRaster(array, "land use"), "The land use", gaps)
        if counts := source.count(source.raster.grid, whole(source.raster.grid)):
            return Legend(tuple(sorted(counts))), None
    return joinable_codes(table, classes), None


def _given_pixels(encoding: Encoding, _: Window, codes: np.ndarray) -> Pixels:
    return Pixels(codes, encoding.valid(codes))


def _loads(
    read: Any,
    gaps: tuple[float, ...],
    legend: Legend,
    model: LoadModel,
    grid: GeoBox,
    rainfall: Rainfall | None,
    window: Window,
    *blocks: np.ndarray,
) -> dict[str, np.ndarray]:
    """`blocks` are the land use, unless it is a file, and then the rainfall, if it is an array."""
    rainfall_mm = rainfall.read_mm(grid, window) if rainfall else blocks[-1]
    codes, valid = read(window, *(blocks if rainfall else blocks[:-1]))
    classes = to_classes(Pixels(codes, valid & ~np.isin(codes, gaps)), legend.codes)
    return {"land_use": legend.to_codes(classes), **model(classes, rainfall_mm)}


def watershed_totals(
    loads: xr.Dataset,
    watersheds: Any = None,
    *,
    name_column: str | None = None,
    layer: str | None = None,
    cell_size_m: float | None = None,
) -> gpd.GeoDataFrame:
    """Annual totals per watershed, by true ground area and fractional pixel overlap.

    Parameters
    ----------
    loads
        From `estimate_loads`, or an opened `mosaic.zarr`.
    watersheds
        Polygons in any CRS, as a path or a GeoDataFrame. Without them, totals are per square
        planning cell, of about `cell_size_m`.
    name_column, layer
        The column of names, and the layer of a file that has several.
    """
    if not isinstance(loads, xr.Dataset) or not {"runoff", "load"} <= set(loads):
        raise InputError("The loads must be a Dataset from `estimate_loads`, or a mosaic.zarr.")
    if "pollutant" not in loads.dims:
        loads = loads.assign(load=loads["load"].expand_dims("pollutant"))
    grid, chunks = grid_of(loads, "load dataset"), chunks_of(loads.runoff)
    if watersheds is None:
        zones = planning_cells(grid, cell_size_m)
    else:
        given = read_watersheds(watersheds, name_column, layer)
        window_of(grid, [given.region], "the loads")
        zones = watershed_zones(given, grid)

    layers = {name: blocks_of(loads[name], chunks) for name in ("runoff", "load")}
    unknown = da.full_like(layers["runoff"], np.nan)
    layers["impervious"] = (
        blocks_of(loads["impervious"], chunks) if "impervious" in loads else unknown
    )
    # Optimising each layer apart would fuse, and so repeat, the work that they share.
    blocks = {name: data.to_delayed(optimize_graph=False) for name, data in layers.items()}
    tasks = []
    for window in chunk_windows(grid, *chunks):
        if len((pieces := zones.pieces(window)).indices):
            at = window[0].start // chunks[0], window[1].start // chunks[1]
            own = {name: parts[(..., *at)].item() for name, parts in blocks.items()}
            tasks.append(dask.delayed(partial(sum_chunk, grid, window, pieces))(own))
    pollutants = [str(name) for name in loads["pollutant"].to_numpy()]
    return add_up(zones, dask.compute(*tasks), pollutants, loads.attrs.get(NOTE)).table
