"""The area delineated above each New Hope Creek gauge, beside the area that USGS publishes.

The gauges are snapped with the defaults, and their published areas play no part in that.
"""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
from real_data import DATA

from stormgrid.errors import InputError
from stormgrid.io.rasters import open_raster
from stormgrid.terrain import inputs
from stormgrid.terrain.basins import delineate
from stormgrid.terrain.directions import flow_from_codes
from stormgrid.terrain.outlets import read_outlets, snap_outlets
from stormgrid.terrain.reaches import default_stream_ha

warnings.simplefilter("ignore")
raster = open_raster(DATA / "new-hope/flowdir.tif", "flow_direction")
codes = inputs.read_codes(inputs.Surface(raster, "The directions", None), raster.grid)
flow = flow_from_codes(codes, raster.grid, None)
gauges = gpd.read_file(DATA / "new-hope/nhdplus.gpkg", layer="Gage").sort_values("DASqKm")
points = read_outlets(gauges, "SOURCE_FEA")

rows = []
for at, published_km2 in enumerate(gauges["DASqKm"]):
    try:
        outlet = snap_outlets(points.iloc[[at]], flow, default_stream_ha(flow))
    except InputError as error:
        print(f"Left out: {error}")
        continue
    km2 = delineate(flow, outlet, None).region.shapes[0].area / 1e6  # the grid is equal-area
    is_cut_off = flow.is_cut_off.ravel()[outlet.cells[0]]
    percent = 100 * (km2 / published_km2 - 1)
    rows.append((outlet.names[0], published_km2, km2, percent, outlet.moved_m[0], is_cut_off))

columns = ["gauge", "DASqKm", "delineated_km2", "difference_%", "moved_m", "is_cut_off"]
table = pd.DataFrame(rows, columns=columns)
print(table.round(2).to_string(index=False))
off = np.abs(table["difference_%"])
print(f"Median difference {off.median():.1f} %; {(off <= 5).sum()} of {len(off)} within 5 %.")
