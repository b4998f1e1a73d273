"""Totals per watershed, from loads on xarray objects."""

from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import geopandas as gpd
import numpy as np
import xarray as xr

from stormgrid.engine.run_record import RunResult
from stormgrid.errors import InputError
from stormgrid.grid.encoding import FLOAT32
from stormgrid.grid.resample import Pixels
from stormgrid.grid.target import window_of
from stormgrid.io.xarray import blocks_of, chunks_of, grid_of
from stormgrid.io.zarr.open import check_source, naming_damage
from stormgrid.io.zarr.schema import NOTE, Total, Variable
from stormgrid.landuse.legend import Legend, to_classes
from stormgrid.lazy.maps import ShapeSource
from stormgrid.lazy.steps import sum_chunks
from stormgrid.loads.class_properties import SCENARIO, ClassProperties
from stormgrid.loads.layers import VARIABLES
from stormgrid.loads.site.rain import YEAR, warn_if_unlikely
from stormgrid.loads.sums import sum_mapped
from stormgrid.loads.totals import Totals
from stormgrid.stages.land_use.open_run import open_mosaic
from stormgrid.stages.loads.totals import add_up
from stormgrid.treatment.patches import warn_of_mixed_pixels
from stormgrid.zonal.sums import ZonalStats, ZonalSums
from stormgrid.zonal.zones import read_zones, zones_on

_MM_PER_M3_HA = 0.1


def watershed_totals(
    loads: xr.Dataset | str | Path | RunResult,
    watersheds: ShapeSource | None = None,
    *,
    name_column: str | None = None,
    layer: str | None = None,
    downstream_column: str | None = None,
    cell_size_m: float | None = None,
    by_land_use: bool = False,
) -> gpd.GeoDataFrame:
    """Total the loads per watershed, by true ground area and fractional pixel overlap.

    Parameters
    ----------
    loads : Dataset, str, Path or RunResult
        From `estimate_loads`, or a run's `mosaic.zarr`, opened or not.
    watersheds : str, Path or GeoDataFrame, optional
        Polygons in any CRS. Without them, totals are per square planning cell.
    name_column, layer : str, optional
        The column of names, and the layer of a file that has several.
    downstream_column : str, optional
        The column that names the watershed which each drains into. It adds upstream totals.
    cell_size_m : float, optional
        The side of a planning cell, in metres. By default, about 1,000.
    by_land_use : bool
        Give a plain table of area and load per watershed and land use instead.

    Returns
    -------
    geopandas.GeoDataFrame
        The columns of a run's `watersheds.csv`, or else of its `sources.csv`. Areas are in
        hectares, runoff in m3 and loads in kg, per year or per storm.

    Examples
    --------
    >>> import stormgrid
    >>> loads = stormgrid.estimate_loads("labels.tif", "nlcd", rainfall_mm=1000)
    >>> totals = stormgrid.watershed_totals(loads, cell_size_m=5000)
    >>> len(totals), round(float(totals.area_ha[0]))
    (1, 1037)
    """
    totals = totals_of(
        dataset_of(loads),
        watersheds,
        name_column=name_column,
        layer=layer,
        downstream_column=downstream_column,
        cell_size_m=cell_size_m,
    )
    return totals.sources.reset_index(drop=True) if by_land_use else totals.outlined.whole()


def totals_of(
    loads: xr.Dataset,
    watersheds: Any,
    *,
    name_column: str | None,
    layer: str | None,
    cell_size_m: float | None,
    downstream_column: str | None = None,
) -> Totals:
    grid, chunks = grid_of(loads, "load dataset"), chunks_of(loads.runoff)
    given = read_zones(
        watersheds,
        name_column=name_column,
        layer=layer,
        cell_size_m=cell_size_m,
        downstream_column=downstream_column,
    )
    if given:
        window_of(grid, [given.region], "the loads")
    zones, variables = zones_on(grid, given, cell_size_m), _totalled(loads)
    properties = ClassProperties.from_attributes(
        loads.attrs if "land_use" in loads else {}, tuple(map(str, loads["pollutant"].to_numpy()))
    )
    names = [name for name in ("land_use", *variables) if name in loads]
    check_source(loads, names)
    layers = {name: blocks_of(loads[name], chunks) for name in names}
    layers = dict.fromkeys(variables, da.full_like(layers["runoff"], np.nan)) | layers
    with naming_damage(loads):
        parts = sum_chunks(partial(_sum_chunk, Legend(properties.labels)), zones, layers)
    totals = add_up(
        parts=parts,
        unmapped=(),
        zones=zones,
        variables=variables,
        properties=properties,
        note=loads.attrs.get(NOTE),
    )
    if SCENARIO in loads.attrs:
        warn_of_mixed_pixels(zones)
    if properties.local_factors:
        properties.local_factors.warn_of_blurred_edges(zones)
    if properties.period == "yr":
        _check_rainfall(totals.overall)
    return totals


def dataset_of(loads: Any) -> xr.Dataset:
    loads = loads.path if isinstance(loads, RunResult) else loads
    loads = open_mosaic(loads, chunks={}) if isinstance(loads, str | Path) else loads
    if not isinstance(loads, xr.Dataset) or not {"runoff", "load"} <= set(loads):
        raise InputError("The loads must be a Dataset from `estimate_loads`, or a mosaic.zarr.")
    if "pollutant" not in loads.dims:
        return loads.assign(load=loads["load"].expand_dims("pollutant"))
    return loads


def _totalled(loads: xr.Dataset) -> dict[str, Variable]:
    """The usual layers, and any other whose attributes say how it is totalled."""
    always = {"impervious", "runoff", "retained", "load"}
    found = {n: v for n, v in VARIABLES.items() if v.total and (n in always or n in loads)}
    for name, array in loads.items():
        if name not in found and (total := Total.from_attributes(array.attrs)):
            across = "pollutant" if "pollutant" in array.dims else None
            found[str(name)] = Variable(FLOAT32, {}, across, total)
    return found


def _sum_chunk(legend: Legend, stats: ZonalStats, layers: dict[str, np.ndarray]) -> ZonalSums:
    layers, classes = dict(layers), np.zeros(layers["runoff"].shape, np.uint16)
    codes = layers.pop("land_use", None)
    if codes is not None and len(legend) > 1:
        is_mapped = np.isfinite(layers["runoff"]) & np.isfinite(codes)
        classes = to_classes(Pixels(codes, is_mapped), legend.codes)
    return sum_mapped(stats, classes, len(legend), layers)


def _check_rainfall(overall: dict[str, Any]) -> None:
    """Warn of unlikely rainfall, which is first seen here if it was a file or a Dask array."""
    if overall["runoff_m3"] is not None and overall["retained_m3"] is not None:
        rain_m3 = overall["runoff_m3"] + overall["retained_m3"]
        warn_if_unlikely(YEAR, rain_m3 / overall["mapped_ha"] * _MM_PER_M3_HA, is_number=True)
