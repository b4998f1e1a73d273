"""Routing, from loads on xarray objects."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stormgrid.config.loader import validate
from stormgrid.engine.checkpoints import Job
from stormgrid.engine.run_record import RunResult
from stormgrid.grid.target import Region
from stormgrid.grid.windows import whole
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.xarray import Records, decoded, fits_in_memory, grid_of
from stormgrid.io.zarr.open import check_source
from stormgrid.io.zarr.schema import NOTE
from stormgrid.lazy.maps import ShapeSource
from stormgrid.lazy.totals import dataset_of
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.stages.terrain.basins import OutletsConfig, Streams
from stormgrid.stages.terrain.dem import Terrain, TerrainConfig
from stormgrid.stages.terrain.routing import Routed, RoutingTask, unrouted_shares
from stormgrid.stages.terrain.streams import outlet_table

RasterSource = str | Path | xr.DataArray | Mapping[str, Any]


def route_loads(
    loads: xr.Dataset | str | Path | RunResult,
    dem: RasterSource | None = None,
    *,
    flow_direction: RasterSource | None = None,
    streams: ShapeSource | None = None,
    outlets: ShapeSource | pd.DataFrame | None = None,
    outlet_column: str | None = None,
    snap_m: float | None = None,
    stream_ha: float | None = None,
) -> xr.Dataset:
    """Follow runoff and loads downhill. A cell depends on its whole catchment, so this computes.

    Parameters
    ----------
    loads : Dataset, str, Path or RunResult
        From `estimate_loads`, or a run's `mosaic.zarr`, opened or not.
    dem : str, Path, DataArray or dict, optional
        Heights, in any CRS. Give this or `flow_direction`.
    flow_direction, streams, outlets, outlet_column, snap_m, stream_ha
        As under a pipeline's `[terrain]`.

    Returns
    -------
    xarray.Dataset
        The layers of a run's `routed.zarr`, on the DEM's grid, such as `upstream_runoff` in m3 and
        `upstream_load` in kg. The attribute `outlets` holds the rows of `outlets.csv`.

    Examples
    --------
    >>> import stormgrid
    >>> loads = stormgrid.estimate_loads("labels.tif", "nlcd", rainfall_mm=1000)
    >>> slope = (loads.y - loads.y.min() + 10 + abs(loads.x - loads.x.mean())) / 100
    >>> routed = stormgrid.route_loads(loads, slope)
    >>> routed["upstream_load"].units
    'kg/yr'
    """
    surface = {"dem": dem, "flow_direction": flow_direction, "streams": streams}
    points: dict[str, Any] = {"outlets": outlets, "outlet_column": outlet_column}
    points |= {"snap_m": snap_m, "stream_ha": stream_ha}
    forget_remote_files()
    loads = dataset_of(loads)
    grid, pollutants = grid_of(loads, "load dataset"), tuple(map(str, loads["pollutant"].values))
    config = validate(surface, TerrainConfig, "route_loads")
    terrain = Terrain.open(config, Region.of_grid("The area", grid))
    network = Streams.of(validate(points, OutletsConfig, "route_loads"), terrain)
    terrain.check_covers(grid)

    check_source(loads, ["runoff", "load"])
    amounts = loads[["runoff", "load"]].transpose(..., loads.rio.y_dim, loads.rio.x_dim)
    amounts = amounts.compute() if fits_in_memory(amounts) else amounts  # they are read twice
    with TemporaryDirectory(prefix="stormgrid-") as scratch:
        task = RoutingTask(terrain, pollutants, None, grid, amounts, Path(scratch))
        arrays, totals = task(Job(whole(terrain.grid), None))
    unrouted_shares(totals, ("runoff", *pollutants))  # warns of what lies off the DEM

    period = ClassProperties.from_attributes(loads.attrs, pollutants).period
    schema = task.schema(period, loads.attrs.get(NOTE))
    layers = {
        name: (each.dimensions, np.require(arrays[name], requirements="W"), each.cf_attributes())
        for name, each in schema.layers.items()
    }
    routed = decoded(xr.Dataset(layers, schema.coordinates(), schema.attributes)).load()
    table = outlet_table(network, Routed(terrain.flow, pollutants, routed))
    return routed.assign_attrs(outlets=Records(table.to_dict("records")))
