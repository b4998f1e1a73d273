"""The edges of thousands of grids on another one, drawn with a few points each."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import crs_of, to_pixels
from stormgrid.grid.shapes import outline

_POINTS_A_SIDE = 8
_MOST_ERROR_PIXELS = 4.0  # an edge that bends more than this between points is drawn in full
# Round the unit square, with a point halfway between each two that are kept.
_STEPS = np.linspace(0, 4, 8 * _POINTS_A_SIDE + 1)
_ACROSS, _DOWN = (np.interp(_STEPS, range(5), ends) for ends in ([0, 1, 1, 0, 0], [0, 0, 1, 1, 0]))


def rough_outlines(sources: Sequence[GeoBox], grid: GeoBox) -> tuple[np.ndarray, float]:
    """Each source's edge in the grid's pixels, and the most pixels by which any of them errs.

    An edge is None where the grid's CRS cannot reach it.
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
