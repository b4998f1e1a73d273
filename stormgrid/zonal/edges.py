"""Polygons as the straight edges that the kernels take."""

import numpy as np
import shapely


def ring_edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every ring's (x0, y0, x1, y1) edges, and where each shape's begin."""
    # Each step copies every vertex, so each copy takes the place of the last.
    pieces, shape_of_member = shapely.get_parts(shapes, return_index=True)  # of collections
    pieces, member_of_part = shapely.get_parts(pieces, return_index=True)
    pieces = shapely.orient_polygons(pieces)
    pieces, part_of_ring = shapely.get_rings(pieces, return_index=True)
    points, ring = shapely.get_coordinates(pieces, return_index=True)
    del pieces
    joined = ring[:-1] == ring[1:]
    owner = shape_of_member[member_of_part[part_of_ring[ring[:-1][joined]]]]
    edges = np.hstack([points[:-1], points[1:]])[joined]
    return edges, np.searchsorted(owner, np.arange(len(shapes) + 1))
