"""Sums over polygons, by the exact share of each pixel that they cover.

exactextract gives the same shares and is the tests' twin, but at about 10 Mpx/s it would take as
long as all the reading and writing of a run.
"""

import numpy as np

from stormgrid.jit import kernel


@kernel
def covered_shares(edges: np.ndarray, top: int, left: int, height: int, width: int) -> np.ndarray:
    """The share of each pixel inside the rings that the (x0, y0, x1, y1) edges form.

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
    shares = np.empty((height, width))
    largest = 0.0
    for row in range(height):
        running = 0.0
        for column in range(width):
            running += change[row, column]
            shares[row, column] = abs(running)
        largest = max(largest, shares[row].max())
    noise = max(1e-9 * largest, 1e-13)  # what rounding leaves outside the polygon is not overlap
    return np.where(shares > noise, shares, 0.0)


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
    runoff: np.ndarray,
    impervious: np.ndarray,
    load: np.ndarray,
) -> np.ndarray:
    """Per zone: area, mapped area, then area times runoff, impervious and each load.

    A last row holds the same for all the zones together, counting overlaps once.
    """
    n_zones = len(first_edges) - 1
    sums, together = np.zeros((n_zones + 1, 4 + len(load))), np.zeros(areas.shape, np.float32)
    for zone in range(n_zones):
        own = edges[first_edges[zone] : first_edges[zone + 1]]
        if len(own) == 0:
            continue
        top, bottom = _span(own[:, 1], areas.shape[0])
        left, right = _span(own[:, 0], areas.shape[1])
        if top == bottom or left == right:
            continue
        shares = covered_shares(own, top, left, bottom - top, right - left)
        for row in range(top, bottom):
            so_far = together[row, left:right]
            for at in range(len(so_far)):
                so_far[at] += shares[row - top, at]
        _sum_layers(shares, top, left, areas, runoff, impervious, load, sums[zone])
        sums[n_zones] += sums[zone]
    if (together > 1.001).any():
        _sum_layers(np.minimum(together, 1.0), 0, 0, areas, runoff, impervious, load, sums[n_zones])
    return sums


@kernel
def _sum_layers(
    shares: np.ndarray,
    top: int,
    left: int,
    areas: np.ndarray,
    runoff: np.ndarray,
    impervious: np.ndarray,
    load: np.ndarray,
    out: np.ndarray,
) -> None:
    """A pixel is mapped if it has runoff. Any other NaN on a mapped pixel makes its sum NaN."""
    right = left + shares.shape[1]
    by_column = np.zeros((len(out), right - left))  # so that the additions vectorise
    weight, ones = np.empty(right - left), np.ones(right - left)
    for row in range(top, top + len(shares)):
        share, area, depth = shares[row - top], areas[row, left:right], runoff[row, left:right]
        _add_weighted(by_column[0], share, area)
        for at in range(len(weight)):
            ground = share[at] * area[at]
            weight[at] = ground if np.isfinite(depth[at]) else 0.0
        _add_weighted(by_column[1], weight, ones)
        _add_weighted(by_column[2], weight, depth)
        _add_weighted(by_column[3], weight, impervious[row, left:right])
        for pollutant in range(len(load)):
            _add_weighted(by_column[4 + pollutant], weight, load[pollutant, row, left:right])
    for quantity in range(len(out)):
        out[quantity] = by_column[quantity].sum()


@kernel
def _span(positions: np.ndarray, size: int) -> tuple[int, int]:
    low, high = np.floor(positions.min()), np.ceil(positions.max())
    return int(min(max(low, 0.0), size)), int(min(max(high, 0.0), size))


@kernel
def _add_weighted(total: np.ndarray, weight: np.ndarray, values: np.ndarray) -> None:
    for at in range(len(total)):
        term = weight[at] * values[at]
        total[at] += term if weight[at] > 0 else 0.0
