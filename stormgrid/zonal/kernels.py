"""Sums over polygons, by the exact fraction of each pixel that they cover.

exactextract gives the same fractions and is the tests' twin, but at about 10 Mpx/s it would take
as long as all the reading and writing of a run.
"""

import numpy as np
import shapely

from stormgrid.jit import kernel


@kernel
def coverage_fraction(
    edges: np.ndarray, top: int, left: int, height: int, width: int
) -> np.ndarray:
    """The fraction of each pixel inside the rings that the (x0, y0, x1, y1) edges form.

    Outer rings must run one way and holes the other. Each edge adds the signed area between
    itself and the right side of each pixel that it crosses; a running sum along the row then
    carries its full height on to the pixels beyond.
    """
    change = np.zeros((height, width + 1))
    for index in range(len(edges)):
        x0, y0 = edges[index, 0] - left, edges[index, 1] - top
        x1, y1 = edges[index, 2] - left, edges[index, 3] - top
        if y0 == y1:
            continue
        sign, slope = (1.0 if y1 > y0 else -1.0), (x1 - x0) / (y1 - y0)
        low, high = max(min(y0, y1), 0.0), min(max(y0, y1), height)
        for row in range(int(min(low, height)), int(np.ceil(high))):
            upper, lower = max(low, row), min(high, row + 1)
            a, b = x0 + (upper - y0) * slope, x0 + (lower - y0) * slope
            _add_edge(change[row], min(a, b), max(a, b), sign * (lower - upper))
    fractions = np.empty((height, width))
    largest = 0.0
    for row in range(height):
        running = 0.0
        for column in range(width):
            running += change[row, column]
            fractions[row, column] = abs(running)
        largest = max(largest, fractions[row].max())
    noise = max(1e-9 * largest, 1e-13)  # what rounding leaves outside the polygon is not overlap
    return np.where(fractions > noise, fractions, 0.0)


@kernel
def _add_edge(change: np.ndarray, start: float, end: float, rise: float) -> None:
    """Add the part of an edge that lies within one row, from x = start to x = end."""
    width = len(change) - 1
    if end <= 0:
        change[0] += rise
        return
    if start < 0:
        change[0] += rise * -start / (end - start)
    for column in range(int(min(max(start, 0.0), width)), int(min(end + 1, width))):
        a, b = max(start, column), min(end, column + 1)
        part = rise * (b - a) / (end - start) if end > start else rise
        beyond = (a + b) / 2 - column
        change[column] += part * (1 - beyond)
        change[column + 1] += part * beyond


@kernel
def zone_sums(
    edges: np.ndarray,
    first_edges: np.ndarray,
    areas: np.ndarray,
    classes: np.ndarray,
    n_classes: int,
    layers: np.ndarray,
    more_layers: np.ndarray,
) -> np.ndarray:
    """One row per zone and class met: the two numbers, the area, then area times each layer."""
    n_zones, n_sums = len(first_edges) - 1, 1 + len(layers) + len(more_layers)
    out, n_rows = np.empty((4 * n_zones + 2 * n_classes, 2 + n_sums)), 0
    sums = np.zeros((n_classes, n_sums))
    for zone in range(n_zones):
        own = edges[first_edges[zone] : first_edges[zone + 1]]
        if len(own) == 0:
            continue
        top, bottom = _span(own[:, 1], areas.shape[0])
        left, right = _span(own[:, 0], areas.shape[1])
        if top == bottom or left == right:
            continue
        fractions = coverage_fraction(own, top, left, bottom - top, right - left)
        _sum_layers(fractions, top, left, areas, classes, layers, more_layers, sums)
        if n_rows + n_classes > len(out):
            out = np.concatenate((out, out))
        for index in range(n_classes):
            if sums[index, 0] > 0:
                out[n_rows, 0], out[n_rows, 1] = zone, index
                for quantity in range(n_sums):
                    out[n_rows, 2 + quantity] = sums[index, quantity]
                n_rows += 1
    return out[:n_rows].copy()


@kernel
def _sum_layers(
    fractions: np.ndarray,
    top: int,
    left: int,
    areas: np.ndarray,
    classes: np.ndarray,
    layers: np.ndarray,
    more_layers: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sums run down the columns, which vectorises, and are handed over when the class changes."""
    height, width = fractions.shape
    right, n_sums = left + width, out.shape[1]
    by_column = np.zeros((n_sums, width + 8))  # padded, so that its rows use different cache sets
    weight = np.empty(width)
    out[:] = 0
    for row in range(top, top + height):
        fraction, area, total = fractions[row - top], areas[row, left:right], by_column[0]
        for at in range(width):
            weight[at] = fraction[at] * area[at]
        for at in range(width):
            total[at] += weight[at]
        for index in range(len(layers)):
            _add_weighted(by_column[1 + index], weight, layers[index, row, left:right])
        for index in range(len(more_layers)):
            _add_weighted(
                by_column[1 + len(layers) + index], weight, more_layers[index, row, left:right]
            )
        is_last = row == top + height - 1
        here, below = classes[row, left:right], classes[min(row + 1, top + height - 1), left:right]
        for at in range(width):
            if is_last or here[at] != below[at]:
                for quantity in range(n_sums):
                    out[here[at], quantity] += by_column[quantity, at]
                    by_column[quantity, at] = 0


@kernel
def _span(positions: np.ndarray, size: int) -> tuple[int, int]:
    low, high = np.floor(positions.min()), np.ceil(positions.max())
    return int(min(max(low, 0.0), size)), int(min(max(high, 0.0), size))


@kernel
def _add_weighted(total: np.ndarray, weight: np.ndarray, values: np.ndarray) -> None:
    for at in range(len(weight)):
        term = weight[at] * values[at]
        total[at] += term if weight[at] > 0 else 0.0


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
