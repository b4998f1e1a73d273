"""What loads are totalled over: the user's watersheds, or square planning cells."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import apply, crs_of, pixel_sides_m, pixel_size_m
from stormgrid.grid.ground import shape_areas_m2
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.target import Region
from stormgrid.grid.windows import Window, box_of, chunk_windows, shape_of, whole
from stormgrid.io.names import whole_if_possible
from stormgrid.io.vectors import attribute_names, find_column, read_vector
from stormgrid.zonal.drainage import Drainage, check_overlaps
from stormgrid.zonal.edges import ring_edges
from stormgrid.zonal.kernels import coverage_fraction
from stormgrid.zonal.links import read_links, with_leading_zeros

_NAME_COLUMNS = ("watershed", "name", "basin", "catchment", "huc12", "huc10", "huc8", "id")
_WHOLE = 1 - 1e-6  # rounding leaves a covered pixel's fraction just short of 1
_CELL_M = 1_000.0
_FEWEST_CELLS, _MOST_CELLS = 16, 2_500
_MANY_VERTICES = 2_000  # a shape with more is clipped before it is sent to a chunk's task


@dataclass(frozen=True)
class ChunkZones:
    """The zones that reach one window, in the grid's pixel coordinates."""

    window: Window
    indices: np.ndarray
    shapes: np.ndarray
    are_disjoint: bool  # False where they may overlap

    @cached_property
    def union(self) -> shapely.Geometry:
        box = box_of(self.window)
        return box if shapely.covers(self.shapes, box).any() else shapely.union_all(self.shapes)

    def covered_fraction(self) -> np.ndarray:
        """Of each pixel, by any of the zones."""
        edges, _ = ring_edges(self.shapes if self.are_disjoint else np.array([self.union]))
        top, left = (span.start for span in self.window)
        return coverage_fraction(edges, top, left, *shape_of(self.window))

    def hold_centres(self) -> np.ndarray:
        """Whether each pixel's centre lies in any of the zones."""
        fraction = self.covered_fraction()
        inside = fraction >= _WHOLE
        rows, columns = np.nonzero((fraction > 0) & ~inside)
        if len(rows):
            top, left = (span.start for span in self.window)
            x, y = left + columns + 0.5, top + rows + 0.5
            inside[rows, columns] = shapely.contains_xy(self.union, x, y)
        return inside


@dataclass(frozen=True)
class Watersheds:
    names: list[str]
    region: Region
    downstream: list[str | None] | None = None  # the name that each drains into; None at an outlet

    @cached_property
    def drainage(self) -> Drainage | None:
        return None if self.downstream is None else Drainage.of(self.names, self.downstream)


@dataclass(frozen=True)
class Zones:
    grid: GeoBox
    names: list[str]
    outlines: gpd.GeoSeries = field(compare=False)  # the same shapes, in their own CRS
    in_pixels: np.ndarray
    whole_m2: np.ndarray  # the area of a zone that leaves the grid, else NaN
    are_cells: bool = False
    uncut: np.ndarray | None = None  # the shapes in pixels, if `in_pixels` holds only parts of them
    drainage: Drainage | None = field(default=None, compare=False)  # no chunk depends on it

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.in_pixels)

    def under(self, window: Window) -> ChunkZones:
        box = box_of(window)
        indices = np.sort(self._tree.query(box, predicate="intersects"))
        shapes = self.in_pixels[indices]
        intricate = shapely.get_num_coordinates(shapes) > _MANY_VERTICES
        shapes[intricate] = shapely.intersection(shapes[intricate], box)
        return ChunkZones(window, indices, shapes, are_disjoint=self.are_cells or len(shapes) < 2)

    def most_under(self, windows: list[Window]) -> int:
        """The most zones whose bounds reach any one of the windows."""
        boxes = np.array([box_of(window) for window in windows], object)
        return int(np.bincount(self._tree.query(boxes)[0]).max(initial=0))

    def outside_m2(self, on_grid_m2: np.ndarray) -> np.ndarray:
        """Each zone's area beyond the grid. Like `on_grid_m2`, it ends with that of them all."""
        each = np.fmax(self.whole_m2 - on_grid_m2[:-1], 0)
        return np.append(each, max(each.sum() - self._shared_outside_m2, 0))

    @cached_property
    def _shared_outside_m2(self) -> float:
        """What a plain sum of the areas beyond the grid counts more than once."""
        leaves = np.isfinite(self.whole_m2) & shapely.is_geometry(self.in_pixels)
        if leaves.sum() < 2:
            return 0.0
        counted = shapely.intersection(self.in_pixels[leaves], box_of(whole(self.grid)))
        uncut = self.in_pixels if self.uncut is None else self.uncut
        outside = shapely.difference(uncut[leaves], counted)
        shapes = on_map(np.append(outside, shapely.union_all(outside)), self.grid)
        *each, together = shape_areas_m2(shapes, crs_of(self.grid), self.grid)
        return float(sum(each) - together)


def on_map(in_pixels: np.ndarray, grid: GeoBox) -> np.ndarray:
    return shapely.transform(in_pixels, lambda x, y: apply(grid.affine, x, y), interleaved=False)


def read_zones(
    watersheds: Any,
    *,
    name_column: str | None,
    layer: str | None,
    cell_size_m: float | None,
    downstream_column: str | None = None,
) -> Watersheds | None:
    """None stands for planning cells. A key that serves only the other kind earns a warning."""
    if watersheds is not None:
        if cell_size_m is not None:
            warn("`cell_size_m` is not used, because totals are by the `watersheds`.")
        return read_watersheds(watersheds, name_column, layer, downstream_column)
    keys = {"name_column": name_column, "layer": layer, "downstream_column": downstream_column}
    for key, value in keys.items():
        if value is not None:
            warn(f"`{key}` is not used, because there are no `watersheds`.")
    return None


def zones_on(grid: GeoBox, watersheds: Watersheds | None, cell_size_m: float | None) -> Zones:
    return watershed_zones(watersheds, grid) if watersheds else planning_cells(grid, cell_size_m)


def read_watersheds(
    source: Any, name_column: str | None, layer: str | None, downstream_column: str | None = None
) -> Watersheds:
    frame = read_vector(source, "watershed layer", layer)
    subject = f"The watershed layer {frame.attrs['name']}"
    shapes = frame.geometry.to_numpy().copy()
    names, downstream = _names(frame, name_column), None
    if downstream_column is not None:
        names, downstream = _linked_names(frame, name_column, downstream_column)
    flat = (shapely.get_dimensions(shapes) < 2) | shapely.is_empty(shapes)
    if flat.all():
        raise InputError(f"{subject} holds no polygons. Give outlines, not outlets or streams.")
    if flat.any():
        without = listing(np.array(names, object)[flat])
        warn(f"The watersheds {without} are not polygons, so they have no totals.")
        shapes[flat] = shapely.Polygon()
    if repeated := sorted(set(pd.Series(names)[pd.Series(names).duplicated()])):
        warn(f"Several watersheds are named {listing(repeated)}. Each keeps a row of its own.")
    watersheds = Watersheds(names, Region(subject, shapes, CRS(frame.crs)), downstream)
    if watersheds.drainage:
        check_overlaps(watersheds.drainage, names, shapes)
    return watersheds


def _linked_names(
    frame: gpd.GeoDataFrame, name_column: str | None, downstream_column: str
) -> tuple[list[str], list[str | None]]:
    links = find_column(frame, downstream_column, "watershed layer")
    unlinked = frame.drop(columns=links.name)  # so that the links are never taken for names
    if name_column is not None and name_column.casefold() == downstream_column.casefold():
        raise InputError(
            f"`name_column` and `downstream_column` are both {name_column!r}. Give the column of "
            "each watershed's own ID, and that of the ID which it drains into."
        )
    name_column = name_column or likely_name_column(unlinked)
    if name_column is None:  # row numbers could match links by chance
        raise InputError(
            f"The links in {downstream_column!r} need IDs to refer to. Give that column as "
            f"`name_column`. The watershed layer has {listing(attribute_names(frame))}."
        )
    names = with_leading_zeros(_names(unlinked, name_column), name_column)
    return names, read_links(frame, downstream_column, names)


def likely_name_column(frame: gpd.GeoDataFrame) -> str | None:
    columns = attribute_names(frame)
    likely = [c for wanted in _NAME_COLUMNS for c in columns if c.casefold() == wanted]
    texts = [column for column in columns if pd.api.types.is_string_dtype(frame[column])]
    index = [column for column in columns if column == frame.attrs.get("index_column")]
    return next(iter(likely + index + texts), None)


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
    whole_m2 = np.full(len(shapes), np.nan)
    whole_m2[leaves] = shape_areas_m2(shapes[leaves], crs, grid)
    outlines = gpd.GeoSeries(shapes, crs=crs.proj)
    return Zones(
        grid, watersheds.names, outlines, in_pixels, whole_m2, drainage=watersheds.drainage
    )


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
    elif cell_size_m < 0.9 * pixel_size_m(grid):  # a pixel's own size is often given rounded
        raise InputError(
            f"cell_size_m is {cell_size_m:g}, but a cell cannot be smaller than a pixel, which is "
            f"{pixel_size_m(grid):.3g} m. Give the side of a cell in metres, such as 1000 for 1 km."
        )
    else:
        side = cell_size_m / pixel_size_m(grid)
    height_m, width_m = pixel_sides_m(grid)
    stretch = np.sqrt(width_m / height_m)  # pixels need not be square
    height, width = max(1, round(side * stretch)), max(1, round(side / stretch))
    windows = list(chunk_windows(grid, height, width))
    names = [f"r{r.start // height + 1:03}c{c.start // width + 1:03}" for r, c in windows]
    in_pixels = np.array([box_of(window) for window in windows])
    outlines = gpd.GeoSeries(on_map(in_pixels, grid), crs=crs_of(grid).proj)
    return Zones(grid, names, outlines, in_pixels, np.full(len(names), np.nan), are_cells=True)
