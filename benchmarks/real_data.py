"""The real data that benchmarks share. It lies in a folder `shared` beside the checkout."""

import sys
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr

from stormgrid.grid.windows import whole
from stormgrid.io.rasters import open_raster

DATA = Path(__file__).resolve().parents[2] / "shared/data"
BANDS = ("blue", "green", "red", "nir08", "swir16", "swir22")
TO_NLCD = dict(zip(range(1, 8), (22, 82, 71, 52, 41, 11, 31), strict=True))

if not DATA.is_dir():
    print(f"Skipped: {DATA} is absent.")
    sys.exit()


def read(name, like=None):
    array = rioxarray.open_rasterio(DATA / (like or name), masked=True)[0].drop_vars("band")
    raster, grid = open_raster(DATA / name, "file"), open_raster(DATA / (like or name), "file").grid
    return array.copy(data=raster.encoding.decode(*raster.read(grid, whole(grid))))


def raleigh():
    """The six bands, the 1996 map, and the training half of a 64-pixel checkerboard."""
    files = {band: f"raleigh/lsat7_2000_{n}0.tif" for band, n in zip(BANDS, "123457", strict=True)}
    cube = xr.Dataset({band: read(name) for band, name in files.items()})
    truth = read("raleigh/landclass96.tif", like=files["red"])
    rows, columns = np.indices(truth.shape) // 64
    return cube, truth, (rows + columns) % 2 == 0
