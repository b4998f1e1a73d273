"""Cut a window along the polygons of a scenario, so that each patch is acted on wholly or not.

Treatment belongs to a piece of ground, and not to a pixel. A pixel that a polygon's edge crosses
is in several patches, and each watershed is summed over its own part of each.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from stormgrid.grid.shapes import polygons_of
from stormgrid.grid.windows import Window, box_of, shape_of
from stormgrid.zonal.kernels import coverage_fraction, ring_edges

_LEAST_PIXELS = 1e-9  # a smaller patch is the rounding error of two edges that coincide


class GroundPatch(NamedTuple):
    shape: shapely.Geometry | None  # in pixel coordinates; None for the whole window
    window: Window  # the smallest that holds it
    inside: tuple[int, ...]  # the positions of the areas that it lies in

    def fractions(self) -> np.ndarray:
        """How much of each pixel of its window it covers."""
        if self.shape is None:
            return np.ones(shape_of(self.window), np.float32)
        edges, _ = ring_edges(np.array([self.shape]))
        top, left = (span.start for span in self.window)
        exact = coverage_fraction(edges, top, left, *shape_of(self.window))
        return exact.round(6).astype(np.float32)  # the last digits depend on the window


def cut_into_patches(areas: Sequence[shapely.STRtree | None], window: Window) -> list[GroundPatch]:
    """Return patches that tile the window. An area is polygons with no overlap, or None for all."""
    box = box_of(window)
    shapes: dict[tuple[int, ...], shapely.Geometry] = {(): box}
    for number, parts in enumerate(areas):
        area = box if parts is None else _clipped(parts, box)
        shapely.prepare(area)
        for inside, shape in list(shapes.items()):
            if not shapely.intersects(area, shape):
                continue
            if shapely.covers(area, shape):
                shapes[*inside, number] = shapes.pop(inside)
                continue
            shapes[*inside, number] = polygons_of(shapely.intersection(shape, area))
            shapes[inside] = polygons_of(shapely.difference(shape, area))
        shapes = {inside: shape for inside, shape in shapes.items() if shape.area > _LEAST_PIXELS}
    if len(shapes) == 1:
        return [GroundPatch(None, window, next(iter(shapes)))]
    return [
        GroundPatch(shapes[key], _window_round(shapes[key], window), key) for key in sorted(shapes)
    ]


def _clipped(parts: shapely.STRtree, box: shapely.Geometry) -> shapely.Geometry:
    near = shapely.MultiPolygon(list(parts.geometries[np.sort(parts.query(box))]))
    return polygons_of(shapely.intersection(near, box))


def _window_round(shape: shapely.Geometry, limits: Window) -> Window:
    left, top, right, bottom = shape.bounds
    rows, columns = (
        slice(max(math.floor(start), span.start), min(math.ceil(stop), span.stop))
        for span, start, stop in zip(limits, (top, left), (bottom, right), strict=True)
    )
    return rows, columns
