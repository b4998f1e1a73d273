"""The error matrix, with mapped classes in rows and reference classes in columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_CONFIDENCE_BINS = 10


def error_matrix(mapped: np.ndarray, reference: np.ndarray, n_classes: int) -> np.ndarray:
    cells = np.ravel_multi_index((mapped, reference), (n_classes, n_classes))
    return np.bincount(cells, minlength=n_classes**2).reshape(n_classes, n_classes)


def kappa(matrix: np.ndarray, weights: np.ndarray | None = None) -> float | None:
    """Agreement beyond chance (Cohen 1960, 1968); None where chance alone agrees fully."""
    fractions = matrix / matrix.sum()
    weights = np.eye(len(matrix)) if weights is None else weights
    by_chance = float(fractions.sum(axis=1) @ weights @ fractions.sum(axis=0))
    return _beyond_chance(float((fractions * weights).sum()), by_chance)


def _beyond_chance(agreement: float | None, by_chance: float) -> float | None:
    if agreement is None or by_chance > 1 - 1e-12:
        return None
    return float((agreement - by_chance) / (1 - by_chance))


def _accuracies(correct: np.ndarray, totals: np.ndarray) -> list[float | None]:
    pairs = zip(correct, totals, strict=True)
    return [float(right / total) if total else None for right, total in pairs]


def describe_totals(
    correct: np.ndarray, mapped: np.ndarray, reference: np.ndarray, labels: Sequence[Any]
) -> dict[str, Any]:
    """All that follows from a matrix's diagonal and margins. What is undefined is None."""
    total = reference.sum()
    users, producers = _accuracies(correct, mapped), _accuracies(correct, reference)
    return {
        "overall_accuracy": float(correct.sum() / total),
        "kappa": _beyond_chance(correct.sum() / total, (mapped / total) @ (reference / total)),
        "majority_baseline": float(reference.max() / total),
        "classes": list(labels),
        "users_accuracy": users,
        "producers_accuracy": producers,
        "conditional_kappa": list(map(_beyond_chance, users, reference / total)),
    }


def describe_matrix(matrix: np.ndarray, labels: Sequence[Any]) -> dict[str, Any]:
    return describe_totals(matrix.diagonal(), matrix.sum(axis=1), matrix.sum(axis=0), labels) | {
        "matrix": matrix.tolist(),
        "matrix_layout": "rows are mapped classes, and columns reference classes",
    }


def check_figures(figures: dict[str, Any], n_classes: int) -> None:
    """Raise ValueError or TypeError for stored figures that a report could not show."""
    shapes: dict[str, tuple[int, ...]]
    shapes = dict.fromkeys(("overall_accuracy", "kappa", "majority_baseline"), ())
    if figures["matrix"] is not None:
        shapes |= dict.fromkeys(("users_accuracy", "producers_accuracy"), (n_classes,))
        shapes["matrix"] = n_classes, n_classes
    for name, shape in shapes.items():
        values = np.array(figures[name], object)
        if values.shape != shape or not all(v is None or abs(v) < 1e18 for v in values.flat):
            raise ValueError(f"its {name} does not match its classes")


def calibration_error(confidence: np.ndarray, is_right: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, over ten equal bins (Naeini et al. 2015)."""
    bins = np.minimum(confidence * _CONFIDENCE_BINS, _CONFIDENCE_BINS - 1).astype(int)
    return float(np.abs(np.bincount(bins, confidence - is_right)).sum() / len(bins))
