"""Counts of states, and the mutual information in them, in bits."""

import numpy as np


def cross_count(columns: list[np.ndarray], shape: tuple[int, ...] | None = None) -> np.ndarray:
    shape = shape or tuple(int(column.max(initial=0)) + 1 for column in columns)
    cells = np.ravel_multi_index(columns, shape)
    return np.bincount(cells, minlength=int(np.prod(shape))).reshape(shape)


def shared_bits(joint: np.ndarray) -> float:
    """The mutual information of `first` and `second`, from (given, first, second) counts."""
    if not joint.any():
        return 0.0
    of_given = np.maximum(joint.sum(axis=(1, 2), keepdims=True), 1e-300)
    independent = joint.sum(axis=2, keepdims=True) * joint.sum(axis=1, keepdims=True) / of_given
    seen = joint > 0
    bits = (joint[seen] * np.log2(joint[seen] / independent[seen])).sum() / joint.sum()
    return max(0.0, float(bits))


def pair_counts(first: np.ndarray, second: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Count two inputs' states where both are present, as (given, first, second)."""
    return cross_count([given, first, second])[:, 1:, 1:]


def class_bits(states: np.ndarray, classes: np.ndarray, prior: np.ndarray) -> float:
    """What one input tells about the class, with the classes weighted to their priors."""
    joint = cross_count([classes, states], (len(prior), int(states.max()) + 1))[:, 1:]
    class_weights = prior / np.maximum(joint.sum(axis=1), 1)
    return shared_bits((joint * class_weights[:, None])[None])
