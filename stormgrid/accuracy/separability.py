"""How well the inputs tell two classes apart."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

_RIDGE = 1e-6  # of each input's variance, so that a flat or repeated input does no harm
_MOST_PAIRS = 2_016  # every pair of 64 classes


def jeffries_matusita(
    values: np.ndarray, classes: np.ndarray, labels: Sequence[Any]
) -> list[dict[str, Any]]:
    """Each pair's distance, lowest first: 0 to 2, and good above 1.9 (Richards and Jia 1999).

    It takes each class for a Gaussian, so one with no more pixels than inputs is left out.
    """
    complete = np.isfinite(values).all(axis=1)
    values, classes = values[complete].astype(np.float64), classes[complete]
    if not values.size:
        return []
    values = values / np.where(values.std(axis=0) > 0, values.std(axis=0), 1)
    ridge = _RIDGE * np.eye(values.shape[1])
    gaussians = {
        labels[index]: (own.mean(axis=0), np.cov(own.T) + ridge)
        for index in range(len(labels))
        if len(own := values[classes == index]) > values.shape[1]
    }
    distances = {
        (a, b): _distance(*gaussians[a], *gaussians[b]) for a, b in combinations(gaussians, 2)
    }
    hardest = sorted(distances, key=distances.__getitem__)[:_MOST_PAIRS]
    return [{"classes": list(pair), "jeffries_matusita": distances[pair]} for pair in hardest]


def _distance(
    mean: np.ndarray, covariance: np.ndarray, other_mean: np.ndarray, other_covariance: np.ndarray
) -> float:
    apart, pooled = mean - other_mean, (covariance + other_covariance) / 2
    both, first, second = (np.linalg.slogdet(m)[1] for m in (pooled, covariance, other_covariance))
    bhattacharyya = apart @ np.linalg.solve(pooled, apart) / 8 + (both - (first + second) / 2) / 2
    return float(2 * (1 - np.exp(-max(bhattacharyya, 0))))
