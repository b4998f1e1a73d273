"""The error matrix, with mapped classes in rows and reference classes in columns."""

import numpy as np


def error_matrix(mapped: np.ndarray, reference: np.ndarray, n_classes: int) -> np.ndarray:
    cells = np.ravel_multi_index((mapped, reference), (n_classes, n_classes))
    return np.bincount(cells, minlength=n_classes**2).reshape(n_classes, n_classes)


def overall_accuracy(matrix: np.ndarray) -> float:
    return float(np.trace(matrix) / matrix.sum())


def kappa(matrix: np.ndarray) -> float | None:
    """Agreement beyond chance (Cohen 1960); None where chance alone agrees fully."""
    shares = matrix / matrix.sum()
    by_chance = float(shares.sum(axis=0) @ shares.sum(axis=1))
    return (overall_accuracy(matrix) - by_chance) / (1 - by_chance) if by_chance < 1 else None
