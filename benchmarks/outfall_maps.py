"""Runs the product on monitored sites, each drawn as a strip of its true area and land uses."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import xarray as xr
from shapely import box

import stormgrid
from fitting.data import LAND_USES

PIXEL_M, STRIP_PIXELS = 100, 100
RAIN_MM = 1000
ROWS = {
    "nsqd": LAND_USES,
    "nurp": ("residential", "commercial", "commercial", "mixed", "commercial", "open"),
}


def predict(sites, table, samples=None):
    """The product's totals per site, for `RAIN_MM`. Strips are at most 199 ha."""
    shares = sites[list(LAND_USES)].to_numpy().cumsum(axis=1)
    uses = (shares[:, None, :] < (np.arange(STRIP_PIXELS)[:, None] + 0.5) / STRIP_PIXELS).sum(2)
    paved = sites.impervious.fillna(0.5).to_numpy()[:, None].repeat(STRIP_PIXELS, axis=1)
    if table == "nlcd":  # its developed classes are defined by imperviousness
        labels, classes = 21 + np.digitize(paved, [0.2, 0.5, 0.8]), None
    else:
        labels = uses + 1
        classes = dict(enumerate(ROWS["nurp" if table == "nurp" else "nsqd"], start=1))
    catchments = _catchments(sites)
    monitoring = None if samples is None else {"samples": samples, "catchments": catchments}
    with warnings.catch_warnings(action="ignore"):
        loads = stormgrid.estimate_loads(
            _raster(labels.astype("uint8")),
            table,
            RAIN_MM,
            classes=classes,
            impervious=_raster(paved.astype("float32")),
            monitoring=monitoring,
        )
        totals = stormgrid.watershed_totals(loads, catchments, name_column="watershed")
    totals = pd.DataFrame(totals).set_index("watershed").loc[catchments.watershed]
    return totals.set_axis(sites.index)


def _raster(values):
    """Each row of values takes every other row of pixels, so that no two catchments touch."""
    values = values.repeat(2, axis=0)
    y, x = ((np.arange(size) + 0.5) * PIXEL_M for size in values.shape)
    return xr.DataArray(values, {"y": 2e6 - y, "x": x}, ("y", "x")).rio.write_crs("EPSG:5070")


def _catchments(sites):
    """A strip crosses all of its site's pixels, and is as wide as the site's area needs."""
    length = PIXEL_M * STRIP_PIXELS
    widths = (sites.area_m2.fillna(sites.area_m2.median()).fillna(2e5) / length).clip(upper=199)
    tops = 2e6 - 2 * PIXEL_M * np.arange(len(sites))
    strips = box(0, tops - widths.to_numpy(), length, tops)
    names = [f"site {number}" for number in sites.index]
    return gpd.GeoDataFrame({"watershed": names}, geometry=strips, crs="EPSG:5070")
