"""Multi-pass region merging (Woodcock and Harward 1992), at Zhou and Wang's heterogeneity cost.

A region goes by its first pixel. Its statistics are one row, so that a cost reads little memory.
"""

import numpy as np

from stormgrid.jit import kernel

SPECTRAL_WEIGHT, SHAPE_WEIGHT = 0.8, 0.2  # of each channel, and of each measure of shape
# A row's columns. Each channel's mean and sum of squared deviations follow them.
_SIZE, _BORDER, _TOP, _BOTTOM, _LEFT, _RIGHT, _HETEROGENEITY, _CHANNELS = range(8)
_RANKED = 1_024  # regions whose costs stand for all, in finding a pass's threshold
_NO_OFFER = np.iinfo(np.int64).max


@kernel
def segment(
    channels: np.ndarray, active: np.ndarray, threshold: float, merge_coefficient: float
) -> np.ndarray:
    """Each pixel's region in a (y, x, channel) image, from 0; -1 where it is not active."""
    height, width = active.shape
    regions, owner = _single_pixels(channels), np.arange(height * width, dtype=np.int32)
    first, second = _neighbours(active)
    shared, costs = np.ones(len(first), np.float32), np.empty(len(first), np.float32)
    alive = np.flatnonzero(active).astype(np.int32)
    changed, chains = np.ones(len(owner), np.bool_), np.full(len(owner), -1, np.int32)
    offers, links = np.full(len(owner), _NO_OFFER), np.empty(len(first), np.int32)
    n_edges, n_before = len(first), len(alive) + 1
    while len(alive) < n_before:
        _make_offers(regions, first[:n_edges], second, shared, costs, changed, offers)
        limit = min(threshold, _pass_threshold(alive, offers, costs, merge_coefficient))
        n_before = len(alive)
        alive = _merge_mutual(
            regions, alive, offers, first, second, shared, costs, limit, owner, changed
        )
        n_edges = _join_edges(first[:n_edges], second, shared, costs, owner, changed, chains, links)
    return _numbered(owner, active.ravel()).reshape(height, width)


@kernel
def _single_pixels(channels: np.ndarray) -> np.ndarray:
    height, width, count = channels.shape
    regions = np.zeros((height * width, _CHANNELS + 2 * count), np.float32)
    for row in range(height):
        for column in range(width):
            at = row * width + column
            regions[at, _SIZE], regions[at, _BORDER] = 1, 4
            regions[at, _TOP], regions[at, _BOTTOM] = row, row + 1
            regions[at, _LEFT], regions[at, _RIGHT] = column, column + 1
            regions[at, _HETEROGENEITY] = SHAPE_WEIGHT * (4 + 1)
            for channel in range(count):
                regions[at, _CHANNELS + 2 * channel] = channels[row, column, channel]
    return regions


@kernel
def _neighbours(active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    height, width = active.shape
    first, second = np.empty(2 * active.size, np.int32), np.empty(2 * active.size, np.int32)
    count = 0
    for row in range(height):
        for column in range(width):
            at = row * width + column
            if active[row, column] and column + 1 < width and active[row, column + 1]:
                first[count], second[count], count = at, at + 1, count + 1
            if active[row, column] and row + 1 < height and active[row + 1, column]:
                first[count], second[count], count = at, at + width, count + 1
    return first[:count], second[:count]


@kernel
def _make_offers(
    regions: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    shared: np.ndarray,
    costs: np.ndarray,
    changed: np.ndarray,
    offers: np.ndarray,
) -> None:
    """Each region's cheapest edge, in the low half of its offer. Costs are equation 1's."""
    bits = costs.view(np.int32)
    for edge in range(len(first)):
        a, b = np.uint32(first[edge]), np.uint32(second[edge])
        if changed[a] or changed[b]:
            size = regions[a, _SIZE] + regions[b, _SIZE]
            product, spread = regions[a, _SIZE] * regions[b, _SIZE], np.float32(0)
            for at in range(_CHANNELS, regions.shape[1], 2):
                apart = regions[a, at] - regions[b, at]
                spread += np.sqrt(
                    size * (regions[a, at + 1] + regions[b, at + 1]) + product * apart * apart
                )
            height = max(regions[a, _BOTTOM], regions[b, _BOTTOM]) - min(
                regions[a, _TOP], regions[b, _TOP]
            )
            width = max(regions[a, _RIGHT], regions[b, _RIGHT]) - min(
                regions[a, _LEFT], regions[b, _LEFT]
            )
            border = regions[a, _BORDER] + regions[b, _BORDER] - np.float32(2) * shared[edge]
            # Compactness and smoothness, each times the size.
            shape = border * (np.sqrt(size) + size / (np.float32(2) * (height + width)))
            merged = np.float32(SPECTRAL_WEIGHT) * spread + np.float32(SHAPE_WEIGHT) * shape
            costs[edge] = merged - regions[a, _HETEROGENEITY] - regions[b, _HETEROGENEITY]
        # A float's bits sort as it does once the negative ones are flipped.
        rank = np.int64(bits[edge] ^ (bits[edge] >> 31) & 0x7FFFFFFF)
        offer = rank << 32 | _shuffled(edge)
        offers[a], offers[b] = min(offers[a], offer), min(offers[b], offer)


@kernel
def _shuffled(edge: int) -> int:
    """Scatter an edge's number to order ties, or flat ground would merge one pair a pass."""
    return edge * 0x9E3779B1 & 0xFFFFFFFF


@kernel
def _edge_of(offer: int) -> int:
    return (offer & 0xFFFFFFFF) * 0x0E8B2F51 & 0xFFFFFFFF  # the inverse of `_shuffled`


@kernel
def _pass_threshold(
    alive: np.ndarray, offers: np.ndarray, costs: np.ndarray, fraction: float
) -> float:
    """The cost that this fraction of the regions' cheapest edges stay within."""
    ranked = offers[alive[:: 1 + len(alive) // _RANKED]]
    ranked = np.sort(ranked[ranked != _NO_OFFER])
    return costs[_edge_of(ranked[int(fraction * (len(ranked) - 1))])] if len(ranked) else np.inf


@kernel
def _merge_mutual(
    regions: np.ndarray,
    alive: np.ndarray,
    offers: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    shared: np.ndarray,
    costs: np.ndarray,
    limit: float,
    owner: np.ndarray,
    changed: np.ndarray,
) -> np.ndarray:
    """Merge the pairs that are each other's best fit. Returns the regions that are left."""
    count = 0
    for a in alive:
        offer, offers[a], changed[a] = offers[a], _NO_OFFER, owner[a] != a
        if changed[a]:
            continue
        alive[count], count = a, count + 1
        if offer == _NO_OFFER:
            continue
        edge = _edge_of(offer)
        b = second[edge]
        if first[edge] != a or offers[b] != offer or costs[edge] > limit:
            continue
        owner[b], changed[a] = a, True
        size = regions[a, _SIZE] + regions[b, _SIZE]
        fraction = regions[b, _SIZE] / size
        for at in range(_CHANNELS, regions.shape[1], 2):
            apart = regions[b, at] - regions[a, at]
            regions[a, at] += apart * fraction
            regions[a, at + 1] += regions[b, at + 1] + apart * apart * fraction * regions[a, _SIZE]
        for at in (_TOP, _LEFT):
            regions[a, at] = min(regions[a, at], regions[b, at])
            regions[a, at + 1] = max(regions[a, at + 1], regions[b, at + 1])
        regions[a, _SIZE] = size
        regions[a, _BORDER] += regions[b, _BORDER] - 2 * shared[edge]
        regions[a, _HETEROGENEITY] += regions[b, _HETEROGENEITY] + costs[edge]
    return alive[:count]


@kernel
def _join_edges(
    first: np.ndarray,
    second: np.ndarray,
    shared: np.ndarray,
    costs: np.ndarray,
    owner: np.ndarray,
    changed: np.ndarray,
    chains: np.ndarray,
    links: np.ndarray,
) -> int:
    """Drop the edges inside merged regions, and add up those that now join the same two."""
    count = 0
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        if changed[a] or changed[b]:
            a, b = min(owner[a], owner[b]), max(owner[a], owner[b])
            if a == b:
                continue
            twin = chains[b]
            while twin >= 0 and first[twin] != a:
                twin = links[twin]
            if twin >= 0:
                shared[twin] += shared[edge]
                continue
            links[count], chains[b] = chains[b], count
        first[count], second[count], shared[count], costs[count] = a, b, shared[edge], costs[edge]
        count += 1
    for edge in range(count):
        chains[second[edge]] = -1
    return count


@kernel
def _numbered(owner: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Number the regions from 0. It relies on a pixel's owner always coming before the pixel."""
    numbers, count = np.full(len(owner), -1, np.int32), 0
    for at in range(len(owner)):
        if owner[at] != at:
            numbers[at] = numbers[owner[at]]
        elif active[at]:
            numbers[at], count = count, count + 1
    return numbers
