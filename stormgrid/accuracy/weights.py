"""How much a mistake matters, by the load that it misplaces (Abellera and Stenstrom 2005)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from stormgrid.accuracy.matrix import kappa

WATER_AND_LEVELS = ("water", "low", "medium", "high")


def linear_weights(loads: np.ndarray) -> np.ndarray:
    """Agreement weights: 1 for equal loads, down to 0 for the lowest against the highest."""
    return 1 - np.abs(loads[:, None] - loads) / (np.ptp(loads) or 1)


def neighbour_weights(loads: np.ndarray) -> np.ndarray:
    """The paper's weights: linear along the matrix's edges; inside, the mean of 4 neighbours."""
    levels, level = np.unique(loads, return_inverse=True)
    size = len(levels)
    is_free = np.zeros((size, size), bool)
    is_free[1:-1, 1:-1] = True
    np.fill_diagonal(is_free, False)
    beside = sparse.eye(size, k=1) + sparse.eye(size, k=-1) if size > 1 else sparse.eye(1)
    means = sparse.diags(is_free.ravel() / 4) @ sparse.kronsum(beside, beside)
    fixed = np.where(is_free, 0, linear_weights(levels)).ravel()
    weights = spsolve(sparse.csc_array(sparse.eye(size**2) - means), fixed).reshape(size, size)
    return weights[np.ix_(level, level)]


def weighted_agreement(matrix: np.ndarray, loads: np.ndarray) -> dict[str, Any]:
    rules = {"neighbours": neighbour_weights(loads), "linear": linear_weights(loads)}
    return {
        rule: {
            "overall_accuracy": float((matrix * weights).sum() / matrix.sum()),
            "kappa": kappa(matrix, weights),
            "weights": weights.tolist(),
        }
        for rule, weights in rules.items()
    }


def level_agreement(
    matrix: np.ndarray, rows: np.ndarray, levels: np.ndarray, loads: np.ndarray
) -> dict[str, Any]:
    """The paper's matrix of water, low, medium and high, from a matrix of classes.

    `rows` gives each class's row of the table. Each row has a load, and a level that indexes
    `WATER_AND_LEVELS`. A level's load is the mean of its rows', and that of water is 0.
    """
    held = [level for level in range(len(WATER_AND_LEVELS)) if level == 0 or level in levels]
    means = np.array([loads[levels == level].mean() if level else 0.0 for level in held])
    is_of_level = (levels[rows][:, None] == held).astype(matrix.dtype)
    merged = is_of_level.T @ matrix @ is_of_level
    weighted = weighted_agreement(merged, means)["neighbours"]
    return {
        "classes": [WATER_AND_LEVELS[level] for level in held],
        "loads": means.tolist(),
        "matrix": merged.tolist(),
        "weights": weighted["weights"],
        "overall_accuracy": float(np.trace(merged) / merged.sum()),
        "kappa": kappa(merged),
        "weighted_accuracy": weighted["overall_accuracy"],
        "weighted_kappa": weighted["kappa"],
    }
