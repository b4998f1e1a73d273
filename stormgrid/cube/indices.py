"""Indices and texture, from bands as float values with NaN for nodata."""

from collections.abc import Iterable, Sequence

import numpy as np

from stormgrid.catalog.landsat import BANDS
from stormgrid.catalog.scenes import COUNTS

REFLECTIVE = BANDS[:6]
_SOIL = 0.5  # Huete 1988

# Crist (1985), for every sensor: changing the set by sensor would put a step in a time series.
# Haze is his fifth axis, turned so that it rises with blue.
_CAP_OF_REFLECTANCE = {
    "brightness": (0.2043, 0.4158, 0.5524, 0.5741, 0.3124, 0.2303),
    "greenness": (-0.1603, -0.2819, -0.4934, 0.7940, -0.0002, -0.1446),
    "wetness": (0.0315, 0.2021, 0.3102, 0.1594, -0.6806, -0.6109),
    "haze": (0.8669, 0.1835, -0.3856, -0.0408, 0.1132, -0.2272),
}
# Crist and Cicone (1984), with the fourth axis turned likewise.
_CAP_OF_DIGITAL_NUMBERS = {
    "brightness": (0.3037, 0.2793, 0.4743, 0.5585, 0.5082, 0.1863),
    "greenness": (-0.2848, -0.2435, -0.5436, 0.7243, 0.0840, -0.1800),
    "wetness": (0.1509, 0.1973, 0.3279, 0.3406, -0.7112, -0.4572),
    "haze": (0.8242, -0.0849, -0.4392, 0.0580, -0.2012, 0.2768),
}
TASSELED_CAP = tuple(_CAP_OF_DIGITAL_NUMBERS)


def tasseled_cap_weights(axis: str, quantity: str) -> tuple[tuple[str, float], ...]:
    weights = (_CAP_OF_DIGITAL_NUMBERS if quantity == COUNTS else _CAP_OF_REFLECTANCE)[axis]
    return tuple(zip(REFLECTIVE, weights, strict=True))


def weighted_sum(terms: Iterable[tuple[np.ndarray, float]]) -> np.ndarray:
    return np.asarray(sum(values * np.float32(weight) for values, weight in terms))


def normalised_difference(first: np.ndarray, second: np.ndarray, soil: float = 0) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        index = (first - second) / (first + second + np.float32(soil)) * np.float32(1 + soil)
    return np.where(np.isfinite(index), index, np.float32(np.nan))


def savi(nir: np.ndarray, red: np.ndarray) -> np.ndarray:
    return normalised_difference(nir, red, _SOIL)


def band_ratio(bands: Sequence[np.ndarray]) -> np.ndarray:
    """The first band over the second, times the third over the fourth, and so on."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = np.prod(np.divide(bands[::2], bands[1::2]), axis=0)
    return np.where(np.isfinite(ratio), ratio, np.float32(np.nan))


def variance_3x3(values: np.ndarray, of_sample: bool = False) -> np.ndarray:
    """The variance of the n neighbours with data. Differences from the centre keep it accurate.

    That of a sample divides by n - 1, as in equation 2 of Stefanov et al. (2001).
    """
    height, width = values.shape
    padded = np.pad(values, 1, constant_values=np.nan)
    count, total, squares = np.zeros((3, height, width), np.float32)
    for row, column in np.ndindex(3, 3):
        difference = padded[row : row + height, column : column + width] - values
        present = np.isfinite(difference)
        difference[~present] = 0
        count += present
        total += difference
        squares += difference * difference
    count[count < (2 if of_sample else 1)] = np.nan
    variance = np.maximum(squares / count - (total / count) ** 2, 0)
    return variance * count / (count - 1) if of_sample else variance
