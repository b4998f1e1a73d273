"""Overlay many polygons, each with just the few others that it overlaps."""

import numpy as np
import shapely

_LEAST_PIXELS = 1e-9  # a smaller polygon is the rounding error of two edges that coincide


def polygons_in(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shapes' single polygons, without lines and specks, and the shape that each is from."""
    members, owner = shapely.get_parts(shapes, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    is_kept = shapely.area(parts) > _LEAST_PIXELS
    return parts[is_kept], owner[member][is_kept]


def overlapping(shapes: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each pair of a shape and another that share more than an edge."""
    at, other = shapely.STRtree(others).query(shapes, "intersects")
    shares_ground = ~shapely.touches(shapes[at], others[other])
    return at[shares_ground], other[shares_ground]


def joined_by(groups: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group that occurs, and the union of its shapes."""
    order = np.argsort(groups, kind="stable")
    found, starts, counts = np.unique(groups[order], return_index=True, return_counts=True)
    unions = shapes[order][starts]
    for at in np.flatnonzero(counts > 1):
        unions[at] = shapely.union_all(shapes[order[starts[at] : starts[at] + counts[at]]])
    return found, unions


def less(
    shapes: np.ndarray, pairs: tuple[np.ndarray, np.ndarray], others: np.ndarray
) -> np.ndarray:
    """The shapes without the others that `pairs` matches them with."""
    at, taken = joined_by(pairs[0], others[pairs[1]])
    left = shapes.copy()
    left[at] = shapely.difference(shapes[at], taken)
    return left


def common(shapes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The intersections of pairs. It is quick where the first of a pair covers the second."""
    shapely.prepare(shapes)
    is_cut, parts = ~shapely.covers(shapes, others), others.copy()
    parts[is_cut] = shapely.intersection(shapes[is_cut], others[is_cut])
    return parts
