"""Shapes in a grid's pixel coordinates."""

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import metres_per_unit, to_pixels

_LONGEST_EDGE_M = 500.0  # an edge this short stays within a centimetre of straight on any map


def densified(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Shapes with enough vertices to keep their course in another CRS."""
    return shapely.segmentize(shapes, _LONGEST_EDGE_M / metres_per_unit(crs))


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


def outline(source: GeoBox, grid: GeoBox) -> shapely.Polygon | None:
    """The edge of one grid in the pixel coordinates of another."""
    return shapes_to_pixels(np.array([source.extent.geom]), CRS(source.crs), grid)[0]
