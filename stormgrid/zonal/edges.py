"""Polygons as the straight edges that the kernels take."""

import numpy as np
import shapely


def ring_edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every ring's (x0, y0, x1, y1) edges, and where each shape's begin."""
    members, shape_of_member = shapely.get_parts(shapes, return_index=True)  # of collections
    parts, member_of_part = shapely.get_parts(members, return_index=True)
    rings, part_of_ring = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    joined = ring[:-1] == ring[1:]
    owner = shape_of_member[member_of_part[part_of_ring[ring[:-1][joined]]]]
    edges = np.hstack([points[:-1], points[1:]])[joined]
    return edges, np.searchsorted(owner, np.arange(len(shapes) + 1))
