"""What loads are totalled over: the user's watersheds, or square planning cells."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import LON_LAT, apply, crs_of, pixel_sides_m, pixel_size_m
from stormgrid.grid.ground import shape_areas_m2
from stormgrid.grid.overlay import joined_by, polygons_in
from stormgrid.grid.packed_outlines import BATCH_BYTES, Outlines
from stormgrid.grid.shapes import boxes_meeting, boxes_within, shapes_to_pixels, thinned
from stormgrid.grid.target import Region
from stormgrid.grid.tile_mask import SKETCH_STEP, TILE, TileMask
from stormgrid.grid.windows import Window, box_of, chunk_windows, shape_of, whole
from stormgrid.io.names import whole_if_possible
from stormgrid.io.vector_batches import streamed_vector
from stormgrid.io.vectors import attribute_names, find_column
from stormgrid.zonal.drainage import Drainage, check_overlaps
from stormgrid.zonal.kernels import coverage_fraction, ring_edges
from stormgrid.zonal.links import read_links, with_leading_zeros

_NAME_COLUMNS = ("watershed", "name", "basin", "catchment", "huc12", "huc10", "huc8", "id")
_WHOLE = 1 - 1e-6  # rounding leaves a covered pixel's fraction just short of 1
_CELL_M = 1_000.0
_FEWEST_CELLS, _MOST_CELLS = 16, 2_500
_MANY_VERTICES = 2_000  # a shape with more is clipped to a chunk before it is summed over
_FEWEST_STEPS = 6  # across a sketch of an outline, however small that is


@dataclass(frozen=True)
class ChunkZones:
    """The zones that reach one window, in the grid's pixel coordinates."""

    window: Window
    indices: np.ndarray
    shapes: np.ndarray
    are_disjoint: bool  # False where they may overlap

    @classmethod
    def of(
        cls, window: Window, indices: np.ndarray, shapes: np.ndarray, are_cells: bool = False
    ) -> "ChunkZones":
        """Take the whole shapes of the zones that reach a window, and clip the intricate ones."""
        intricate, shapes = shapely.get_num_coordinates(shapes) > _MANY_VERTICES, shapes.copy()
        shapes[intricate] = shapely.intersection(shapes[intricate], box_of(window))
        return cls(window, indices, shapes, are_disjoint=are_cells or len(shapes) < 2)

    @cached_property
    def union(self) -> shapely.Geometry:
        box = box_of(self.window)
        if shapely.covers(self.shapes, box).any():
            return box
        return shapely.disjoint_subset_union_all(self.shapes)

    def split_overlaps(self, ranks: np.ndarray) -> tuple["ChunkZones", "ChunkZones | None"]:
        """Each zone's own ground, and any that it shares with a zone of a lower rank.

        `ranks` has a different number for every zone of the grid.
        """
        if self.are_disjoint:
            return self, None
        clipped = shapely.clip_by_rect([*self.shapes, self.union], *box_of(self.window).bounds)
        *each, joined = shapely.area(clipped)
        if sum(each) <= joined * (1 + 1e-9):
            return self, None
        loser, winner = shapely.STRtree(self.shapes).query(self.shapes)
        loses = ranks[self.indices[winner]] < ranks[self.indices[loser]]
        loser, winner = loser[loses], winner[loses]
        overlaps = shapely.relate_pattern(self.shapes[loser], self.shapes[winner], "2********")
        losers, taken = joined_by(loser[overlaps], self.shapes[winner[overlaps]])
        own = self.shapes.copy()
        own[losers] = shapely.difference(own[losers], taken)
        shared, of_loser = polygons_in(shapely.intersection(self.shapes[losers], taken))
        return (
            ChunkZones(self.window, self.indices, own, are_disjoint=True),
            ChunkZones(self.window, self.indices[losers[of_loser]], shared, are_disjoint=True),
        )

    def covered_fraction(self) -> np.ndarray:
        """The fraction of each pixel that any of the zones covers."""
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
    subject: str  # "The watershed layer ...", to begin a message with
    outlines: Outlines
    downstream: list[str | None] | None = None  # the name that each drains into; None at an outlet

    @cached_property
    def region(self) -> Region:
        return Region.of_outlines(self.subject, self.outlines)

    @cached_property
    def drainage(self) -> Drainage | None:
        return None if self.downstream is None else Drainage.of(self.names, self.downstream)


@dataclass(frozen=True)
class Zones:
    """Zones on a grid. Of a large layer it holds only boxes, and projects shapes when asked."""

    grid: GeoBox
    names: list[str]
    outlines: Outlines  # in their own CRS
    boxes: np.ndarray  # bounds in pixels that hold each zone; NaN if it has no place on the grid
    held: np.ndarray | None  # the shapes in pixels, unless they are too many
    whole_m2: np.ndarray  # the area of a zone that leaves the grid, else NaN
    are_cells: bool = False
    uncut: np.ndarray | None = None  # the shapes in pixels, if `held` has only parts of them
    drainage: Drainage | None = field(default=None, compare=False)  # no chunk depends on it

    def in_pixels(self, which: ArrayLike | None = None) -> np.ndarray:
        """The shapes of these zones, or else of all, in the grid's pixel coordinates."""
        which = np.arange(len(self.names)) if which is None else np.asarray(which, int)
        if self.held is not None:
            return self.held[which]
        return placed(self.outlines.shapes(which), self.outlines.crs, self.grid)

    def sketches(self, which: ArrayLike, step_pixels: float) -> np.ndarray:
        """Shapes in pixels. A large layer's keep only vertices that are about a step apart."""
        if self.held is not None:
            return self.in_pixels(which)
        outlines, parts = self.outlines, []
        for batch in outlines.batches(np.asarray(which, int)):
            own, on_grid = (_diagonals(each[batch]) for each in (outlines.bounds, self.boxes))
            steps = np.nan_to_num(own / np.maximum(on_grid / step_pixels, _FEWEST_STEPS))
            parts.append(placed(thinned(outlines.shapes(batch), steps), outlines.crs, self.grid))
        return np.concatenate(parts)

    @cached_property
    def _bands(self) -> dict[tuple[int, int], np.ndarray]:
        """The zones that reach each span of rows that was asked about, as chunks share those."""
        return {}

    def near(self, window: Window) -> np.ndarray:
        """The positions of the zones whose boxes reach the window."""
        rows, columns = window
        if (band := self._bands.get((rows.start, rows.stop))) is None:
            reaches = boxes_meeting(self.boxes, (-np.inf, rows.start, np.inf, rows.stop))
            band = self._bands[rows.start, rows.stop] = np.flatnonzero(reaches)
        bounds = columns.start, rows.start, columns.stop, rows.stop
        return band[boxes_meeting(self.boxes[band], bounds)]

    def under(self, window: Window) -> ChunkZones:
        near, box = self.near(window), box_of(window)
        shapes = self.in_pixels(near)
        shapely.prepare(box)
        reach = shapely.intersects(box, shapes)
        return ChunkZones.of(window, near[reach], shapes[reach], self.are_cells)

    def tiles(self) -> TileMask:
        """The tiles that the zones reach."""
        if self.held is not None:
            return TileMask.of(self.grid, None if self.are_cells else self.held)
        # Sketches settle most tiles, so only the outlines beside the others are projected whole.
        reach = box_of(whole(self.grid)).buffer(TILE).bounds
        on_grid = np.flatnonzero(boxes_meeting(self.boxes, reach))
        tiles = TileMask.of(self.grid, np.empty(0, object))
        for batch in self.outlines.batches(on_grid):
            tiles |= TileMask.of_sketches(self.grid, self.sketches(batch, SKETCH_STEP))
        for batch in self.outlines.batches(on_grid[~tiles.holds(self.boxes[on_grid])]):
            tiles |= TileMask.of(self.grid, self.in_pixels(batch))
        return tiles

    @cached_property
    def areas_in_pixels(self) -> np.ndarray:
        batches = self.outlines.batches(np.arange(len(self.names)))
        return np.concatenate([shapely.area(self.in_pixels(batch)) for batch in batches])

    def union(self, shapes: np.ndarray) -> shapely.Geometry:
        """The union of some of the zones' shapes."""
        return (shapely.coverage_union_all if self.are_cells else shapely.union_all)(shapes)

    @cached_property
    def union_in_pixels(self) -> float:
        """The area of all the zones, with overlaps counted once."""
        pieces = self._pieces(np.flatnonzero(~np.isnan(self.boxes[:, 0])))
        return float(sum(self.union(shapes).area for shapes in pieces))

    def _pieces(self, which: np.ndarray, bounds: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """These zones in pixels. A large layer is cut along rectangles that fit in memory."""
        if self.held is not None or not len(which):
            yield self.in_pixels(which)
            return
        boxes = self.boxes[which]
        if bounds is None:
            bounds = np.append(boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0))
        is_inside = boxes_within(boxes, tuple(bounds))
        if self.outlines.sizes[which[is_inside]].sum() <= BATCH_BYTES or is_inside.sum() < 2:
            shapes = self.in_pixels(which)
            shapes[~is_inside] = shapely.intersection(shapes[~is_inside], shapely.box(*bounds))
            yield shapes
            return
        axis = int(np.argmax(bounds[2:] - bounds[:2]))
        for side in (axis, axis + 2):
            half = bounds.copy()
            half[side] = (bounds[axis] + bounds[axis + 2]) / 2
            yield from self._pieces(which[boxes_meeting(boxes, tuple(half))], half)

    def outside_m2(self, on_grid_m2: np.ndarray) -> np.ndarray:
        """Each zone's area beyond the grid. Like `on_grid_m2`, it ends with that of them all."""
        each = np.fmax(self.whole_m2 - on_grid_m2[:-1], 0)
        return np.append(each, max(each.sum() - self._shared_outside_m2, 0))

    @cached_property
    def _shared_outside_m2(self) -> float:
        """What a plain sum of the areas beyond the grid counts more than once."""
        leaves = np.flatnonzero(np.isfinite(self.whole_m2) & ~np.isnan(self.boxes[:, 0]))
        if len(leaves) < 2:
            return 0.0
        shared_m2 = 0.0
        for piece in self._pieces(leaves):
            counted = shapely.intersection(piece, box_of(whole(self.grid)))
            uncut = piece if self.uncut is None else self.uncut[leaves]
            outside = shapely.difference(uncut, counted)
            shapes = on_map(np.append(outside, shapely.union_all(outside)), self.grid)
            *each, together = shape_areas_m2(shapes, crs_of(self.grid), self.grid)
            shared_m2 += float(sum(each) - together)
        return shared_m2


def _diagonals(boxes: np.ndarray) -> np.ndarray:
    return np.asarray(np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T))


def placed(shapes: np.ndarray, crs: CRS, grid: GeoBox) -> np.ndarray:
    """Outlines as valid shapes in a grid's pixels. The client and the workers both use this."""
    in_pixels = shapes_to_pixels(shapes, crs, grid)
    broken = shapely.is_geometry(in_pixels) & ~shapely.is_valid(in_pixels)
    in_pixels[broken] = shapely.make_valid(in_pixels[broken], method="structure")
    return in_pixels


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
    """The watersheds, or None for planning cells. A key of the other kind earns a warning."""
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
    with streamed_vector(source, "watershed layer", layer) as (frame, batches):
        crs = CRS(frame.crs or LON_LAT)  # a layer that has none is refused at its first shape
        outlines = Outlines.of_batches(map(_polygons_only, batches), crs)
    subject = f"The watershed layer {frame.attrs['name']}"
    names, downstream = _names(frame, name_column), None
    if downstream_column is not None:
        names, downstream = _linked_names(frame, name_column, downstream_column)
    flat = np.isnan(outlines.bounds[:, 0])
    if flat.all():
        raise InputError(f"{subject} holds no polygons. Give outlines, not outlets or streams.")
    if flat.any():
        without = listing(np.array(names, object)[flat])
        warn(f"The watersheds {without} are not polygons, so they have no totals.")
    if repeated := sorted(name for name, count in Counter(names).items() if count > 1):
        warn(f"Several watersheds are named {listing(repeated)}. Each keeps a row of its own.")
    watersheds = Watersheds(names, subject, outlines, downstream)
    if watersheds.drainage:
        check_overlaps(watersheds.drainage, names, outlines)
    return watersheds


def _polygons_only(shapes: np.ndarray) -> np.ndarray:
    """The shapes, with an empty polygon in place of each that has no area."""
    is_flat = (shapely.get_dimensions(shapes) < 2) | shapely.is_empty(shapes)
    return np.where(is_flat, shapely.Polygon(), shapes)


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
    outlines, crs = watersheds.outlines, watersheds.outlines.crs
    held = None if outlines.is_large else placed(outlines.shapes(), crs, grid)
    boxes = outlines.boxes_on(grid) if held is None else shapely.bounds(held)
    whole_m2 = np.full(len(outlines), np.nan)
    zones = Zones(
        grid, watersheds.names, outlines, boxes, held, whole_m2, drainage=watersheds.drainage
    )
    extent = box_of(whole(grid))
    for batch in outlines.batches(np.flatnonzero(~boxes_within(boxes, extent.bounds))):
        leaves = batch[~shapely.covers(extent.buffer(1e-6), zones.in_pixels(batch))]
        whole_m2[leaves] = shape_areas_m2(outlines.shapes(leaves), crs, grid)
    return zones


def planning_cells(grid: GeoBox, cell_size_m: float | None = None) -> Zones:
    """Squares of whole pixels: about 1 km, unless that makes too few or too many to be of use."""
    n_pixels, pixel_m = grid.width * grid.height, pixel_size_m(grid)
    if cell_size_m is None:
        limits = np.sqrt(n_pixels / _MOST_CELLS), np.sqrt(n_pixels / _FEWEST_CELLS)
        side = float(np.clip(_CELL_M / pixel_m, *limits))
    elif not 0 < cell_size_m < 1e9 or n_pixels / max(1, cell_size_m / pixel_m) ** 2 > 1e6:
        raise InputError(
            f"cell_size_m is {cell_size_m!r}. Give a size that makes at most a million cells."
        )
    elif cell_size_m < 0.9 * pixel_m:  # a pixel's own size is often given rounded
        raise InputError(
            f"cell_size_m is {cell_size_m:g}, but a cell cannot be smaller than a pixel, which is "
            f"{pixel_m:.3g} m. Give the side of a cell in metres, such as 1000 for 1 km."
        )
    else:
        side = cell_size_m / pixel_m
    height_m, width_m = pixel_sides_m(grid)
    stretch = np.sqrt(width_m / height_m)  # pixels need not be square
    height, width = max(1, round(side * stretch)), max(1, round(side / stretch))
    windows = list(chunk_windows(grid, height, width))
    names = [f"r{r.start // height + 1:03}c{c.start // width + 1:03}" for r, c in windows]
    in_pixels = np.array([box_of(window) for window in windows])
    outlines = Outlines.of(on_map(in_pixels, grid), crs_of(grid))
    boxes, whole_m2 = shapely.bounds(in_pixels), np.full(len(names), np.nan)
    return Zones(grid, names, outlines, boxes, in_pixels, whole_m2, are_cells=True)
