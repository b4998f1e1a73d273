"""Totals per watershed, from loads on xarray objects."""

from functools import partial
from typing import Any

import dask
import dask.array as da
import geopandas as gpd
import numpy as np
import xarray as xr

from stormgrid.errors import InputError
from stormgrid.grid.resample import Pixels
from stormgrid.grid.target import window_of
from stormgrid.grid.windows import chunk_windows
from stormgrid.io.xarray import blocks_of, chunks_of, grid_of
from stormgrid.io.zarr.schema import NOTE
from stormgrid.landuse.legend import Legend, to_classes
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.totals import summarise
from stormgrid.zonal.sums import DEPTHS, Sums, ZonalStats
from stormgrid.zonal.zones import planning_cells, read_watersheds, watershed_zones


def watershed_totals(
    loads: xr.Dataset,
    watersheds: Any = None,
    *,
    name_column: str | None = None,
    layer: str | None = None,
    cell_size_m: float | None = None,
    by_land_use: bool = False,
) -> gpd.GeoDataFrame:
    """Totals per watershed, by true ground area and fractional pixel overlap.

    Parameters
    ----------
    loads
        From `estimate_loads`, or an opened `mosaic.zarr`.
    watersheds
        Polygons in any CRS, as a path or a GeoDataFrame. Without them, totals are per square
        planning cell, of about `cell_size_m`.
    name_column, layer
        The column of names, and the layer of a file that has several.
    by_land_use
        Give a plain table of area and load per watershed and land use instead.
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

    profile = ClassProperties.from_attributes(
        loads.attrs if "land_use" in loads else {}, tuple(map(str, loads["pollutant"].to_numpy()))
    )
    layers = {
        name: blocks_of(loads[name], chunks)
        for name in ("land_use", *DEPTHS, "load")
        if name in loads
    }
    layers = (
        dict.fromkeys(("retained", "impervious"), da.full_like(layers["runoff"], np.nan)) | layers
    )
    # Optimising each layer apart would fuse, and so repeat, the work that they share.
    blocks = {name: data.to_delayed(optimize_graph=False) for name, data in layers.items()}
    tasks = []
    for window in chunk_windows(grid, *chunks):
        if len((pieces := zones.pieces(window)).indices):
            at = window[0].start // chunks[0], window[1].start // chunks[1]
            own = {name: parts[(..., *at)].item() for name, parts in blocks.items()}
            tasks.append(
                dask.delayed(partial(_sum_chunk, ZonalStats(grid, window, pieces), profile))(own)
            )
    sums = Sums.of(
        dask.compute(*tasks), len(zones.names), len(profile.labels), len(profile.pollutants)
    )
    totals = summarise(zones, sums, profile, loads.attrs.get(NOTE))
    return totals.sources.reset_index(drop=True) if by_land_use else totals.table


def _sum_chunk(
    footprint: ZonalStats, profile: ClassProperties, layers: dict[str, np.ndarray]
) -> np.ndarray:
    classes = np.zeros(layers["runoff"].shape, np.uint16)
    if len(profile.labels) > 1:
        is_mapped = np.isfinite(layers["runoff"]) & np.isfinite(layers["land_use"])
        classes = to_classes(Pixels(layers["land_use"], is_mapped), Legend(profile.labels).codes)
    return footprint.sum_loads(classes, len(profile.labels), layers)
