"""Polygons with a value each, which read like a raster."""

from dataclasses import dataclass
from typing import Self

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.coordinates import metres_per_unit
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.rasterize import Shapes
from stormgrid.grid.resample import Pixels
from stormgrid.grid.windows import Window

_FINE_M, _COARSE_M = 10, 30
_MOST_FINE_PIXELS = 25_000_000


@dataclass(frozen=True)
class PolygonRaster:
    """A pixel takes the value of the smallest polygon that holds its centre."""

    shapes: Shapes
    values: np.ndarray  # one per polygon, with NaN for a blank
    smallness: np.ndarray
    grid: GeoBox  # for when nothing else gives the run a grid
    name: str
    encoding: Encoding = Encoding("float64")  # noqa: RUF009

    @classmethod
    def of(cls, frame: gpd.GeoDataFrame, values: np.ndarray, role: str) -> Self:
        shapes, name = frame.geometry.to_numpy(), frame.attrs["name"]
        is_polygon = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
        if not is_polygon.any():
            raise InputError(f"The {role} {name} has only points or lines. Give polygons.")
        shapes = shapes[is_polygon]
        return cls(
            shapes=Shapes(shapes, CRS(frame.crs), keeps_slivers=False),
            values=values[is_polygon].astype(float),
            smallness=-shapely.area(shapes),
            grid=_grid_over(frame[is_polygon]),
            name=name,
        )

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        on_top = self.shapes.rasterize(grid, window, self.smallness)
        values = np.append(self.values, np.nan)[on_top]
        return Pixels(np.nan_to_num(values), np.isfinite(values))


def _grid_over(frame: gpd.GeoDataFrame) -> GeoBox:
    frame = frame.to_crs(frame.estimate_utm_crs()) if frame.crs.is_geographic else frame
    crs, (left, bottom, right, top) = CRS(frame.crs), frame.total_bounds
    side = _FINE_M / metres_per_unit(crs)
    if (right - left) * (top - bottom) > _MOST_FINE_PIXELS * side**2:
        side *= _COARSE_M / _FINE_M
    spans = top - bottom, right - left
    height, width = (max(int(np.ceil(span / side - 0.01)), 1) for span in spans)
    return GeoBox((height, width), Affine(side, 0, left, 0, -side, top), crs)
