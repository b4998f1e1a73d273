"""Split samples for validation. Neighbouring pixels are near copies, so they stay together."""

from typing import Any, NamedTuple

import numpy as np

from stormgrid.landuse.samples import Samples, tickets

N_FOLDS = 4
_BLOCK_PIXELS = (64, 32, 16, 8)  # the largest that gives enough blocks is used
_ENOUGH_BLOCKS = 16
_FEWEST_SAMPLES = 20


class Folds(NamedTuple):
    of_sample: np.ndarray
    description: dict[str, Any]


def split(samples: Samples) -> Folds | None:
    """Folds of whole polygons or of square blocks; None if the labels are too few for either."""
    if len(samples.classes) < _FEWEST_SAMPLES:
        return None
    return _by_polygon(samples) if (samples.polygons >= 0).all() else _by_block(samples)


def _by_polygon(samples: Samples) -> Folds | None:
    _, first, polygon = np.unique(samples.polygons, return_index=True, return_inverse=True)
    classes = samples.classes[first]
    if np.median(np.unique(classes, return_counts=True)[1]) < 2:
        return None  # holding out a class's only polygon would test nothing
    # Dealing class by class puts each class in as many folds as it can reach.
    folds = _deal(np.lexsort((samples.tickets[first], classes)))
    return Folds(folds[polygon], {"method": "whole polygons", "polygons": len(first)})


def _by_block(samples: Samples) -> Folds | None:
    for size in _BLOCK_PIXELS:
        ticket = tickets(samples.rows // size, samples.columns // size)
        blocks, block = np.unique(ticket, return_inverse=True)
        if len(blocks) >= _ENOUGH_BLOCKS:
            break
    if len(blocks) < N_FOLDS:
        return None
    description = {"method": "spatial blocks", "block_pixels": size, "blocks": len(blocks)}
    return Folds(_deal(np.arange(len(blocks)))[block], description)


def _deal(order: np.ndarray) -> np.ndarray:
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % N_FOLDS
    return folds
