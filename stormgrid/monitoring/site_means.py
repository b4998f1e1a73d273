"""What one site's storms say of its long-run mean."""

from collections.abc import Iterable

import numpy as np
from scipy.special import log_ndtr, softmax

# Sites differ in how much their storms vary: this is the spread of that deviation's logarithm.
_DEVIATION_SPREAD = 0.35
_DEVIATION_STEPS = np.linspace(-3.5, 1.4, 50)[:, None]
_MEAN_STEPS = np.linspace(-9, 9, 73)
_VAGUE_VARIANCE = 9.0
# Bacteria vary more than this, but with lighter tails than a lognormal's, whose mean is too high.
_WIDEST_LOGNORMAL = 1.6
_PRIOR_STORMS = 8  # what the table's deviation counts as
_LEAST_VARIANCE = 0.02**2  # no laboratory is better


def pooled_deviation(by_site: Iterable[np.ndarray], usual: float) -> float:
    """How much the logarithms of storms vary at a place's sites, starting from what is usual."""
    squares, n_free = _PRIOR_STORMS * usual**2, _PRIOR_STORMS
    for values in by_site:
        squares += len(values) * np.log(values).var()
        n_free += len(values) - 1
    return float(np.sqrt(squares / n_free))


def log_mean_concentration(
    ratios: np.ndarray, censored: np.ndarray, storm_deviation: float, prior_variance: float
) -> tuple[float, float]:
    """The logarithm of the mean of lognormal samples, and its variance.

    `ratios` are samples over the table's value. `censored` is -1 for one that lay below its ratio,
    and 1 for one above. Such limits alone fix no mean, so they are read against the prior.
    """
    logs, measured = np.log(ratios), np.log(ratios[censored == 0])
    variance = _VAGUE_VARIANCE if len(measured) else prior_variance
    centre = measured.mean() if len(measured) else -prior_variance / 2
    deviation = storm_deviation * np.exp(_DEVIATION_STEPS)
    # For each deviation, means are tried round the one that the measured values suggest.
    width = (1 / variance + len(measured) / deviation**2) ** -0.5
    median_to_mean = np.minimum(deviation, _WIDEST_LOGNORMAL) ** 2 / 2
    mean = centre + width * _MEAN_STEPS + (median_to_mean if len(measured) else 0)
    median = mean - median_to_mean

    weights = np.log(width) - (mean - centre) ** 2 / (2 * variance)
    weights -= (_DEVIATION_STEPS + _DEVIATION_SPREAD**2) ** 2 / (2 * _DEVIATION_SPREAD**2)
    squares = ((measured - centre) ** 2).sum() + len(measured) * (median - centre) ** 2
    weights -= squares / (2 * deviation**2) + len(measured) * np.log(deviation)
    for side in (-1, 1):
        for limit, count in zip(
            *np.unique(logs[censored == side], return_counts=True), strict=True
        ):
            weights += count * log_ndtr(side * (median - limit) / deviation)

    weights = softmax(weights)
    found = (weights * mean).sum()
    found_variance = max((weights * (mean - found) ** 2).sum(), _LEAST_VARIANCE)
    # Take the prior out again, and leave what the samples say.
    precision = max(1 / found_variance - 1 / variance, 0.05 / variance)
    return centre + (found - centre) * (1 + 1 / (variance * precision)), 1 / precision


def log_runoff_ratio(
    rain_mm: np.ndarray, runoff_mm: np.ndarray, storm_deviation: float
) -> tuple[float, float]:
    """The logarithm of all the runoff over all the rain, and its variance."""
    n_storms = rain_mm.sum() ** 2 / (rain_mm**2).sum()
    variance = max(float(np.log1p(storm_deviation**2 / n_storms)), _LEAST_VARIANCE)
    ratio = np.clip(runoff_mm.sum() / rain_mm.sum(), 0.001, 1)  # no gauge can tell less from none
    return float(np.log(ratio)) + variance / 2, variance
