"""Areas corrected for map error, from a stratified sample (Olofsson et al. 2014)."""

from typing import Any

import numpy as np

_Z = 1.96
_FEWEST_PER_STRATUM = 30


def adjusted_areas(matrix: np.ndarray, mapped_area: np.ndarray) -> dict[str, Any] | None:
    """Areas and accuracies with 95 % half-widths, or None if a stratum has under two points."""
    counts = matrix.sum(axis=1, keepdims=True)
    mapped_fraction = (mapped_area / mapped_area.sum())[:, None]
    if (counts[mapped_fraction > 0] < 2).any():
        return None
    within = matrix / np.maximum(counts, 1)
    spread = within * (1 - within) / np.maximum(counts - 1, 1)
    cells, variances = mapped_fraction * within, mapped_fraction**2 * spread
    true_fraction, own = cells.sum(axis=0), variances.diagonal()
    divisor = np.where(true_fraction > 0, true_fraction, np.nan)
    producers = cells.diagonal() / divisor
    others = np.maximum(variances.sum(axis=0) - own, 0)
    producers_variance = (1 - producers) ** 2 * own + producers**2 * others
    is_sampled = counts[:, 0] > 0
    figures = {
        "mapped_area": mapped_area,
        "area": true_fraction * mapped_area.sum(),
        "area_ci95": _Z * np.sqrt(variances.sum(axis=0)) * mapped_area.sum(),
        "users_accuracy": np.where(is_sampled, within.diagonal(), np.nan),
        "users_accuracy_ci95": np.where(is_sampled, _Z * np.sqrt(spread.diagonal()), np.nan),
        "producers_accuracy": producers,
        "producers_accuracy_ci95": _Z * np.sqrt(producers_variance) / divisor,
    }
    overall = {
        "overall_accuracy": float(cells.trace()),
        "overall_accuracy_ci95": float(_Z * np.sqrt(own.sum())),
    }
    return overall | {
        name: [None if np.isnan(v) else float(v) for v in values]
        for name, values in figures.items()
    }


def allocate(n_points: int, pixels: np.ndarray) -> np.ndarray:
    """Points per class: a floor for each, so that rare ones can be judged, and the rest by area."""
    n_points = min(n_points, int(pixels.sum()))
    points = np.minimum(pixels, min(_FEWEST_PER_STRATUM, max(2, n_points // (2 * len(pixels)))))
    room = pixels - points
    edges = np.rint(np.cumsum(room) / max(room.sum(), 1) * (n_points - points.sum()))
    return points + np.diff(edges, prepend=0).astype(int)
