"""Folds for spatial cross-validation. Neighbours are near copies, so they stay together."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads each of its parts on first use

from stormgrid.grid.hash_sampling import random_keys
from stormgrid.landuse.training.sampling import TrainingSamples, TrainingSet

N_FOLDS = 4
_BLOCK_PIXELS = (64, 32, 16, 8)  # the largest that gives enough blocks is used
_ENOUGH_BLOCKS = 16
_FEWEST_SAMPLES = 20
_BUFFER_PIXELS = 2
_SAMPLES_PER_POLYGON, _SAMPLES_PER_BLOCK = 10, 300


class Folds(NamedTuple):
    of_sample: np.ndarray
    groups: np.ndarray  # each sample's block or polygon
    description: dict[str, Any]
    samples_per_group: int  # the most independent samples that one group is worth

    def apart(self, samples: TrainingSamples) -> np.ndarray:
        """The samples that are not next to one of another fold, and so may be scored."""
        places = np.column_stack([samples.rows, samples.columns])
        tree = scipy.spatial.KDTree(places)
        pairs = tree.query_pairs(_BUFFER_PIXELS, p=np.inf, output_type="ndarray")
        apart = np.ones(len(places), bool)
        apart[pairs[self.of_sample[pairs[:, 0]] != self.of_sample[pairs[:, 1]]]] = False
        return apart


class HeldOutSplit(NamedTuple):
    samples: TrainingSamples
    folds: Folds
    scored: np.ndarray  # those of the simple random sample that lie apart from other folds


def held_out_split(training: TrainingSet) -> HeldOutSplit | None:
    folds = split(training.samples)
    if folds is None or not (scored := training.is_random & folds.apart(training.samples)).any():
        return None
    return HeldOutSplit(training.samples, folds, scored)


def split(samples: TrainingSamples) -> Folds | None:
    """Folds of whole polygons or of square blocks; None if the labels are too few for either."""
    if len(samples.classes) < _FEWEST_SAMPLES:
        return None
    if (samples.polygons < 0).any():
        return _by_block(samples, _BLOCK_PIXELS)
    # A few large polygons, such as zoning dissolved by class, can still be cut into blocks.
    return _by_polygon(samples) or _by_block(samples, _BLOCK_PIXELS[:1], _ENOUGH_BLOCKS)


def _by_polygon(samples: TrainingSamples) -> Folds | None:
    _, first, polygon = np.unique(samples.polygons, return_index=True, return_inverse=True)
    classes = samples.classes[first]
    if np.median(np.unique(classes, return_counts=True)[1]) < 2 or len(first) < N_FOLDS:
        return None  # holding out a class's only polygon would test nothing
    # Dealing class by class puts each class in as many folds as it can reach.
    folds = _deal(np.lexsort((samples.random_keys[first], classes)))
    description = {"method": "whole polygons", "polygons": len(first)}
    return Folds(folds[polygon], polygon, description, _SAMPLES_PER_POLYGON)


def _by_block(
    samples: TrainingSamples, sizes: tuple[int, ...], fewest: int = N_FOLDS
) -> Folds | None:
    for size in sizes:
        random_key = random_keys(samples.rows // size, samples.columns // size)
        blocks, block = np.unique(random_key, return_inverse=True)
        if len(blocks) >= _ENOUGH_BLOCKS:
            break
    if len(blocks) < fewest:
        return None
    description = {"method": "spatial blocks", "block_pixels": size, "blocks": len(blocks)}
    return Folds(_deal(np.arange(len(blocks)))[block], block, description, _SAMPLES_PER_BLOCK)


def _deal(order: np.ndarray) -> np.ndarray:
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % N_FOLDS
    return folds
