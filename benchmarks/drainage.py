"""Drainage areas in north-east Puerto Rico, beside OpenNSPECT's: python benchmarks/drainage.py."""

import numpy as np
from real_data import DATA

from stormgrid.grid.windows import whole
from stormgrid.io.rasters import open_raster
from stormgrid.terrain.directions import flow_from_codes, flow_from_heights
from stormgrid.terrain.flow import cell_areas_ha
from stormgrid.terrain.inputs import Surface, read_codes, read_heights_m

STREAM_CELLS, UPLAND_M = 100, 50

dem, codes, counts = (
    open_raster(DATA / "puerto-rico" / name, "file")
    for name in ("Elevation_30m_NEC.tif", "terrain/flowdir.tif", "terrain/flowacc.tif")
)
grid = codes.grid
cells = counts.encoding.decode(*counts.read(grid, whole(grid)))
heights_m = read_heights_m(Surface(dem, "The DEM"), grid)
is_stream = cells >= STREAM_CELLS
flows = {
    "its directions": flow_from_codes(read_codes(Surface(codes, "The raster"), grid), grid),
    "the DEM": flow_from_heights(heights_m.copy(), grid),
}
for source, flow in flows.items():
    errors = np.nan_to_num(abs(flow.drained_ha / (cells * cell_areas_ha(grid)) - 1), nan=1)
    for name, chosen in {"all": is_stream, "upland": is_stream & (heights_m > UPLAND_M)}.items():
        found = errors[chosen]
        print(
            f"From {source}, {name} ({len(found):,} cells): median {np.median(found):.2%}, "
            f"within 0.1 % {np.mean(found < 0.001):.1%}, within 5 % {np.mean(found < 0.05):.1%}"
        )
