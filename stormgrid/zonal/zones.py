"""What loads are totalled over: the user's watersheds, or square planning cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import apply, crs_of, pixel_size_m
from stormgrid.grid.ground import shape_areas_m2
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.target import Region
from stormgrid.grid.windows import Window, box_of, chunk_windows, whole
from stormgrid.io.names import whole_if_possible
from stormgrid.io.vectors import attribute_names, find_column, read_vector

_NAME_COLUMNS = ("watershed", "name", "basin", "catchment", "huc12", "huc10", "huc8", "id")
_CELL_M = 1_000.0
_FEWEST_CELLS, _MOST_CELLS = 16, 2_500
_MANY_VERTICES = 2_000  # a shape with more is clipped before it is sent to a chunk's task


class ChunkZones(NamedTuple):
    """The zones that reach one chunk, in the grid's pixel coordinates."""

    indices: np.ndarray
    shapes: np.ndarray

    @property
    def key(self) -> tuple[np.ndarray, np.ndarray]:
        """Numbers that differ if the pieces do."""
        return self.indices, shapely.get_coordinates(self.shapes)


@dataclass(frozen=True)
class Watersheds:
    names: list[str]
    region: Region


@dataclass(frozen=True)
class Zones:
    names: list[str]
    outlines: gpd.GeoSeries
    in_pixels: np.ndarray
    beyond_grid_m2: np.ndarray  # the whole area of a zone that leaves the grid, else NaN
    are_cells: bool = False

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.in_pixels)

    def pieces(self, window: Window) -> ChunkZones:
        box = box_of(window)
        indices = np.sort(self._tree.query(box, predicate="intersects"))
        shapes = self.in_pixels[indices]
        intricate = shapely.get_num_coordinates(shapes) > _MANY_VERTICES
        shapes[intricate] = shapely.intersection(shapes[intricate], box)
        return ChunkZones(indices, shapes)


def read_watersheds(source: Any, name_column: str | None, layer: str | None) -> Watersheds:
    frame = read_vector(source, "watershed layer", layer)
    subject = f"The watershed layer {frame.attrs['name']}"
    shapes = frame.geometry.to_numpy().copy()
    names = _names(frame, name_column)
    flat = (shapely.get_dimensions(shapes) < 2) | shapely.is_empty(shapes)
    if flat.all():
        raise InputError(f"{subject} holds no polygons. Give outlines, not outlets or streams.")
    if flat.any():
        without = listing(np.array(names, object)[flat])
        warn(f"The watersheds {without} are not polygons, so they have no totals.")
        shapes[flat] = shapely.Polygon()
    if repeated := sorted(set(pd.Series(names)[pd.Series(names).duplicated()])):
        warn(f"Several watersheds are named {listing(repeated)}. Each keeps a row of its own.")
    return Watersheds(names, Region(subject, shapes, CRS(frame.crs)))


def likely_name_column(frame: gpd.GeoDataFrame) -> str | None:
    columns = attribute_names(frame)
    likely = [c for wanted in _NAME_COLUMNS for c in columns if c.casefold() == wanted]
    texts = [column for column in columns if pd.api.types.is_string_dtype(frame[column])]
    return next(iter(likely + texts), None)


def _names(frame: gpd.GeoDataFrame, name_column: str | None) -> list[str]:
    name_column = name_column or likely_name_column(frame)
    if name_column is None:
        return [str(number) for number in range(1, len(frame) + 1)]
    values = find_column(frame, name_column, "watershed layer")
    return [
        f"unnamed {number}" if pd.isna(value) or value == "" else str(whole_if_possible(value))
        for number, value in enumerate(values, start=1)
    ]


def watershed_zones(watersheds: Watersheds, grid: GeoBox) -> Zones:
    shapes, crs = watersheds.region.shapes, watersheds.region.crs
    in_pixels = shapes_to_pixels(shapes, crs, grid)
    broken = shapely.is_geometry(in_pixels) & ~shapely.is_valid(in_pixels)
    in_pixels[broken] = shapely.make_valid(in_pixels[broken], method="structure")
    leaves = ~shapely.covers(box_of(whole(grid)).buffer(1e-6), in_pixels)
    beyond_m2 = np.full(len(shapes), np.nan)
    beyond_m2[leaves] = shape_areas_m2(shapes[leaves], crs, grid)
    return Zones(watersheds.names, gpd.GeoSeries(shapes, crs=crs.proj), in_pixels, beyond_m2)


def planning_cells(grid: GeoBox, cell_size_m: float | None = None) -> Zones:
    """Squares of whole pixels: about 1 km, unless that makes too few or too many to be of use."""
    n_pixels = grid.width * grid.height
    if cell_size_m is None:
        limits = np.sqrt(n_pixels / _MOST_CELLS), np.sqrt(n_pixels / _FEWEST_CELLS)
        side = float(np.clip(_CELL_M / pixel_size_m(grid), *limits))
    elif (
        not 0 < cell_size_m < 1e9 or n_pixels / max(1, cell_size_m / pixel_size_m(grid)) ** 2 > 1e6
    ):
        raise InputError(
            f"cell_size_m is {cell_size_m!r}. Give a size that makes at most a million cells."
        )
    else:
        side = cell_size_m / pixel_size_m(grid)
    stretch = np.sqrt(abs(grid.affine.a / grid.affine.e))  # pixels need not be square
    height, width = max(1, round(side * stretch)), max(1, round(side / stretch))
    windows = list(chunk_windows(grid, height, width))
    names = [f"r{r.start // height + 1:03}c{c.start // width + 1:03}" for r, c in windows]
    in_pixels = np.array([box_of(window) for window in windows])
    on_map = shapely.transform(in_pixels, lambda x, y: apply(grid.affine, x, y), interleaved=False)
    outlines = gpd.GeoSeries(on_map, crs=crs_of(grid).proj)
    return Zones(names, outlines, in_pixels, np.full(len(names), np.nan), are_cells=True)
