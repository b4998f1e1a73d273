"""Shapes in a grid's pixel coordinates."""

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import metres_per_unit, nominal_pixel_size_m, to_pixels

_LONGEST_EDGE_M = 500.0  # an edge this short stays within a centimetre of straight on any map
_DATUM_STEP_M = 5.0  # a change of datum can jump by a few metres from one region to the next
_BOXES_AT_ONCE = 100_000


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
