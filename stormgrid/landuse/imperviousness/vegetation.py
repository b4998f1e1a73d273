"""Imperviousness as the ground that vegetation leaves bare (Ridd 1995).

The share of vegetation is NDVI, scaled between two end members (Gutman and Ignatov 1998).
"""

import numpy as np

from stormgrid.errors import InputError, listing, warn
from stormgrid.landuse.features.spec import Bands, CubeContents
from stormgrid.landuse.imperviousness.estimator import (
    NDVI,
    VEGETATION,
    Curve,
    ImperviousnessEstimator,
    Input,
    ShareError,
)

# With no labels, nothing can be held out. These are rounded up from benchmarks/imperviousness.py.
ASSUMED_ERROR = ShareError(
    mean_absolute=0.15, bias=0.0, shared=0.10, of_block=0.10, block_m2=90_000, n_pixels=0
)
_GREENEST = Input(NDVI, step=None)  # a tree that is bare in one season is no pavement
_WATER = ("green", "swir16")
_TAILS, _END_OF_RANGE = (0.002, 0.99), 0.2
_GREENEST_PAVEMENT = 0.25  # NDVI; a scene with nothing below it shows no pavement
_LEAST_CONTRAST, _FEWEST_PIXELS = 0.1, 30
_FIX = "Learn it with `imperviousness = { labels = ... }`, or remove `imperviousness`."


def vegetation_bands(cube: CubeContents) -> tuple[str, ...]:
    """The bands that the end members are found from."""
    if not cube.encodings.keys() >= set(NDVI):
        raise InputError(
            'imperviousness = "vegetation" needs a red and a near-infrared band, `red` and '
            f"`nir08`, and the scenes have {listing(cube.encodings)}. {_FIX}"
        )
    return NDVI + _WATER if cube.encodings.keys() >= set(_WATER) else NDVI


def fit_vegetation(bands: Bands, cube: CubeContents) -> ImperviousnessEstimator:
    """Fit the estimator to a (time, pixel) sample of the scene."""
    ndvi = _GREENEST.values(bands, cube.encodings)
    if np.isfinite(ndvi).sum() < _FEWEST_PIXELS:
        raise InputError(
            f'imperviousness = "vegetation" needs {_FEWEST_PIXELS} clear pixels with red and near '
            f"infrared, and its sample of the scenes has {np.isfinite(ndvi).sum()}. {_FIX}"
        )
    paved, green = end_members(ndvi[np.isfinite(ndvi) & ~_is_water(ndvi, bands, cube)])
    if green - paved < _LEAST_CONTRAST:
        warn(
            f"The scenes show little vegetation: NDVI runs only from {paved:.2f} to {green:.2f}, "
            f'so imperviousness = "vegetation" cannot tell pavement from bare ground. {_FIX}'
        )
        green = paved + _LEAST_CONTRAST
    curve = Curve(_GREENEST, (paved, green), (1.0, 0.0))
    return ImperviousnessEstimator(VEGETATION, (curve,), ASSUMED_ERROR)


def end_members(ndvi: np.ndarray) -> tuple[float, float]:
    """The NDVI of pavement and of full cover: the medians of the two ends of the land's range.

    Unlike percentiles, these barely move with how much of the scene is town.
    """
    low, high = np.quantile(ndvi, _TAILS)
    reach = _END_OF_RANGE * (high - low)
    paved, green = np.median(ndvi[ndvi <= low + reach]), np.median(ndvi[ndvi >= high - reach])
    return min(float(paved), _GREENEST_PAVEMENT), float(green)


def _is_water(ndvi: np.ndarray, bands: Bands, cube: CubeContents) -> np.ndarray:
    """Find water, whose NDVI is below pavement's. The test is relative, to suit raw counts too."""

    def highest(*names: str) -> np.ndarray:
        return Input(names, step=None).values(bands, cube.encodings)

    infrared = highest("nir08")
    of_plants = np.median(infrared[ndvi >= np.nanquantile(ndvi, _TAILS[1])])
    is_wet = highest(*_WATER) > 0 if bands.keys() >= set(_WATER) else ndvi < 0
    return np.asarray(is_wet & (infrared < of_plants / 2))
