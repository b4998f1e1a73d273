"""How far a class's spread along its first component is from three smooth shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy  # it loads each of its parts on first use

BINS, WIDEST = 1_024, 8.0  # over this many standard deviations each way
FIGURES = ("ks_gaussian", "ks_polygon_4", "ks_polygon_8")
P_VALUES = ("p_gaussian", "p_polygon_4", "p_polygon_8")
SIGNIFICANCE = 0.05  # the paper tests at the 95 % level


def to_bins(positions: np.ndarray) -> np.ndarray:
    return ((positions / WIDEST + 1) * (BINS / 2)).clip(0, BINS - 1).astype(np.int64)


def purity(counts: np.ndarray) -> dict[str, float]:
    """Kolmogorov-Smirnov distances (equation 5) of a histogram. A mixture fits only polygons."""
    if np.count_nonzero(counts) < 2:
        return dict.fromkeys(FIGURES, np.nan)
    counts = np.trim_zeros(counts)
    edges = np.arange(len(counts) + 1)
    observed = np.append(0, counts.cumsum()) / counts.sum()
    mean = np.average(edges[1:] - 0.5, weights=counts)
    deviation = np.sqrt(np.average((edges[1:] - 0.5 - mean) ** 2, weights=counts))
    expected = (
        scipy.special.ndtr((edges - mean) / deviation),
        _polygon(observed, 4),
        _polygon(observed, 8),
    )
    distances = (float(np.abs(observed - own).max()) for own in expected)
    return dict(zip(FIGURES, distances, strict=True))


def significance(distances: Mapping[str, float], n_pixels: int) -> dict[str, Any]:
    """The three Kolmogorov-Smirnov tests. A class is pure unless the Gaussian is rejected."""
    if np.isnan(distances[FIGURES[0]]):
        return dict.fromkeys(("ks_critical", *P_VALUES), np.nan) | {"pure": None}
    p_values = scipy.stats.kstwo.sf([distances[name] for name in FIGURES], n_pixels).tolist()
    return {
        "ks_critical": float(scipy.stats.kstwo.isf(SIGNIFICANCE, n_pixels)),
        **dict(zip(P_VALUES, p_values, strict=True)),
        "pure": p_values[0] >= SIGNIFICANCE,
    }


def _polygon(observed: np.ndarray, n_points: int) -> np.ndarray:
    """The distribution of a frequency polygon over the middle 99 %, with that many corners."""
    edges = np.arange(len(observed))
    low = np.searchsorted(observed, 0.005) - 1
    high = np.searchsorted(observed, 0.995)
    width = (high - low) / n_points
    corners = low + width * (np.arange(-1, n_points + 1) + 0.5)
    heights = np.diff(np.interp(np.linspace(low, high, n_points + 1), edges, observed))
    below = np.append(0, np.interp(edges[1:] - 0.5, corners, np.pad(heights, 1)).cumsum())
    return np.asarray(below / below[-1])
