"""How far real catchments lie from a table's means, by level of a lognormal model."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

RUNOFF = "runoff"  # its spread is listed beside the pollutants'

# Nine in ten monitored catchments are smaller. A larger watershed counts as several such sites.
SITE_M2 = 1_500_000

TAIL = 0.05  # on each side of an interval
_Z_90 = float(ndtri(1 - TAIL))


class Spread(NamedTuple):
    """Standard deviations of natural logarithms."""

    place: float  # between cities or counties; all of a run's watersheds share it
    site: float  # between the catchments of one place
    storm: float  # between the storms of one catchment


def site_variance(deviation: float, area_m2: np.ndarray) -> np.ndarray:
    """The variance of the logarithm of a mean over the independent sites that an area holds."""
    n_sites = np.maximum(area_m2 / SITE_M2, 1)
    return np.log1p(np.expm1(deviation**2) / n_sites)


def lognormal_bounds(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 90 % interval, given the mean and the variance of the logarithm."""
    median, factor = mean * np.exp(-variance / 2), np.exp(_Z_90 * np.sqrt(variance))
    return median / factor, median * factor


def gamma_bounds(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 90 % interval, given the mean and the variance."""
    shape = np.clip(mean**2 / np.maximum(variance, 1e-80), 0.25, 1e12)
    return mean * gammaincinv(shape, TAIL) / shape, mean * gammaincinv(shape, 1 - TAIL) / shape
