"""Shapes, boxes and the edges of other grids, in a grid's pixel coordinates."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import crs_of, metres_per_unit, nominal_pixel_size_m, to_pixels

_LONGEST_EDGE_M = 500.0  # an edge this short stays within a centimetre of straight on any map
_DATUM_STEP_M = 5.0  # a change of datum can jump by a few metres from one region to the next
_BOXES_AT_ONCE = 100_000

_POINTS_A_SIDE = 8
_MOST_ERROR_PIXELS = 4.0  # an edge that bends more than this between points is drawn in full
# Round the unit square, with a point halfway between each two that are kept.
_STEPS = np.linspace(0, 4, 8 * _POINTS_A_SIDE + 1)
_ACROSS, _DOWN = (np.interp(_STEPS, range(5), ends) for ends in ([0, 1, 1, 0, 0], [0, 0, 1, 1, 0]))


def densified(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Shapes with enough vertices to keep their course in another CRS."""
    return shapely.segmentize(shapes, _LONGEST_EDGE_M / metres_per_unit(crs))


def thinned(shapes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Shapes with few vertices, whose edges each stay within its step of the true ones."""
    try:
        return np.asarray(shapely.remove_repeated_points(shapes, steps))
    except shapely.errors.GEOSException:  # an island is smaller than a step, and collapsed
        if len(shapes) == 1:
            return np.asarray(shapely.simplify(shapes, steps))  # which is slower, but keeps it
    middle = len(shapes) // 2
    halves = thinned(shapes[:middle], steps[:middle]), thinned(shapes[middle:], steps[middle:])
    return np.concatenate(halves)


def shapes_to_pixels(shapes: np.ndarray, crs: CRS, grid: GeoBox) -> np.ndarray:
    """Shapes in the grid's pixel coordinates; None for those that its CRS cannot reach."""
    if crs != grid.crs:
        shapes = densified(shapes, crs)

    def move(xy: np.ndarray) -> np.ndarray:
        moved = np.column_stack(to_pixels(xy[:, 0], xy[:, 1], crs, grid))
        return np.where(np.isfinite(moved), moved, np.inf)  # NaN would leave rings unclosed

    moved = shapely.transform(shapes, move)
    moved[~np.isfinite(shapely.bounds(moved)).all(axis=1)] = None
    return moved


def boxes_to_pixels(bounds: np.ndarray, crs: CRS, grid: GeoBox) -> np.ndarray:
    """Bounds in the grid's pixels that hold each box, with room for its sides to bend.

    They are NaN for a box that the grid's CRS cannot wholly reach.
    """
    boxes, least = np.empty_like(bounds), _DATUM_STEP_M / nominal_pixel_size_m(grid)
    for start in range(0, len(bounds), _BOXES_AT_ONCE):
        batch = slice(start, start + _BOXES_AT_ONCE)
        corners = bounds[batch].T[[[0, 2, 2, 0], [1, 1, 3, 3]]]  # (axis, corner, box)
        x, y = np.hstack([corners, (corners + np.roll(corners, 1, axis=1)) / 2])
        moved = np.reshape(to_pixels(x.ravel(), y.ravel(), crs, grid), (2, *x.shape))
        moved[:, :, ~np.isfinite(moved).all(axis=(0, 1))] = np.nan
        corners, middles = moved[:, :4], moved[:, 4:]
        bend = np.abs(middles - (corners + np.roll(corners, 1, axis=1)) / 2).max(axis=(0, 1))
        room = 2 * bend + least
        boxes[batch] = np.vstack([moved.min(axis=1) - room, moved.max(axis=1) + room]).T
    return boxes


def boxes_meeting(boxes: np.ndarray, bounds: tuple[float, ...]) -> np.ndarray:
    """Whether each box touches the bounds."""
    left, top, right, bottom = bounds
    across = (boxes[:, 0] <= right) & (boxes[:, 2] >= left)
    return np.asarray(across & (boxes[:, 1] <= bottom) & (boxes[:, 3] >= top))


def boxes_within(boxes: np.ndarray, bounds: tuple[float, ...]) -> np.ndarray:
    """Whether each box lies wholly in the bounds."""
    return np.asarray(((boxes[:, :2] >= bounds[:2]) & (boxes[:, 2:] <= bounds[2:])).all(axis=1))


def outline(source: GeoBox, grid: GeoBox) -> shapely.Polygon | None:
    """The edge of one grid in the pixel coordinates of another."""
    return shapes_to_pixels(np.array([source.extent.geom]), CRS(source.crs), grid)[0]


def rough_outlines(sources: Sequence[GeoBox], grid: GeoBox) -> tuple[np.ndarray, float]:
    """Each source's edge in the grid's pixels, and the most pixels by which any of them errs.

    Each is drawn with a few points, as there may be thousands. It is None where the grid's CRS
    cannot reach it.
    """
    outlines, worst = np.empty(len(sources), object), 0.0
    by_crs = defaultdict(list)
    for at, source in enumerate(sources):
        by_crs[crs_of(source)].append(at)
    for crs, own in by_crs.items():
        a, b, c, d, e, f, height, width = np.array(
            [(*sources[at].affine[:6], *sources[at].shape.yx) for at in own]
        ).T[..., None]
        columns, rows = _ACROSS * width, _DOWN * height
        on_map = a * columns + b * rows + c, d * columns + e * rows + f
        points = np.stack(to_pixels(*on_map, crs, grid), axis=-1)
        with np.errstate(invalid="ignore"):
            bends = points[:, 1::2] - (points[:, :-1:2] + points[:, 2::2]) / 2
        errors = 2 * np.abs(bends).max(axis=(1, 2))  # twice what is seen at the halfway points
        is_near = errors <= _MOST_ERROR_PIXELS
        outlines[np.array(own)[is_near]] = shapely.polygons(points[is_near, ::2])
        worst = max(worst, errors[is_near].max(initial=0))
        for at in np.array(own)[~is_near].tolist():
            outlines[at] = outline(sources[at], grid)
    return outlines, float(worst)


def total_bounds(sources: Sequence[GeoBox], grid: GeoBox) -> tuple[float, ...] | None:
    """The bounds of all the sources, in the grid's pixels. None if its CRS cannot reach one."""
    outlines, error = rough_outlines(sources, grid)
    if shapely.is_missing(outlines).any():
        return None
    is_outermost = np.abs(shapely.bounds(outlines) - shapely.total_bounds(outlines)) <= 2 * error
    deciding = {sources[at] for at in np.flatnonzero(is_outermost.any(axis=1)).tolist()}
    return tuple(shapely.total_bounds([outline(source, grid) for source in deciding]))
