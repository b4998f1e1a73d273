"""Runoff by curve numbers (TR-55, USDA 1986): of one storm, and of a year of wet days."""

import re
from functools import cache

import numpy as np

from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.inputs import Values

PAVED = 98  # TR-55's curve number for roofs and roads
_LOWEST = 30  # TR-55 uses none below this
_WEIBULL_SHAPE = 0.75  # of the depths on wet days (Selker and Haith 1990)
BUILT_UP_NAME = re.compile(
    "develop|urban|built|resid|housing|family|commerc|industr|institut|transport|road|(high|free)way"
)


def curve_number_runoff_mm(
    rainfall_mm: Values, curve_number: Values, rain_days: float = 1
) -> np.ndarray:
    """The runoff of `rain_days` equal storms, as in OpenNSPECT. A curve number of 0 gives none."""
    return _runoff_mm(rainfall_mm, _storage_mm(curve_number) * rain_days)


def wet_day_runoff_ratio(mean_depth_mm: Values, curve_number: Values) -> np.ndarray:
    """The share of a year's rain that one surface sheds, given the mean depth on a wet day."""
    depth_mm = np.maximum(mean_depth_mm, np.float32(1e-6))
    wetness = depth_mm / (depth_mm + _storage_mm(curve_number))
    return np.interp(wetness, *_ratio_by_wetness()).astype(np.float32)


def paved_and_unpaved(table: Coefficients) -> tuple[np.ndarray, np.ndarray]:
    """The (row, soil group) curve numbers of the two surfaces that the table's numbers blend.

    A row whose imperviousness is unknown is one surface, so both are its own number.
    """
    blended, share = np.asarray(table.curve_number), table.impervious[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        unblended = (blended - PAVED * share) / (1 - share)
    # A rounded number says little of a sliver of unpaved ground, so the result needs bounds.
    unpaved = np.minimum(np.maximum(unblended, _LOWEST), blended)
    is_one_surface = np.isnan(share) | (blended == 0)
    paved = np.where(is_one_surface, blended, np.maximum(blended, PAVED))
    return paved, np.where(share < 1, unpaved, blended)


def is_built_up(table: Coefficients, row: int) -> bool:
    """Whether a row is built up. Without its imperviousness it is a guess, so it only warns."""
    on_soil_b = np.asarray(table.curve_number)[row, 1]
    if on_soil_b == 0:
        return False
    if not np.isnan(table.impervious[row]):
        return bool(table.impervious[row] >= 0.2)
    is_drained = table.is_connected is not None and table.is_connected[row]
    has_the_name = BUILT_UP_NAME.search(table.names[row].casefold())
    return bool(is_drained or has_the_name or 80 <= on_soil_b <= PAVED)


def _storage_mm(curve_number: Values) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.divide(25_400, curve_number) - 254


def _runoff_mm(rainfall_mm: Values, storage_mm: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        excess = np.maximum(rainfall_mm - 0.2 * storage_mm, 0)
        return np.where(excess == 0, excess, excess**2 / (excess + storage_mm))


@cache
def _ratio_by_wetness() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the runoff ratio by all it depends on: mean depth / (mean depth + storage)."""
    # A power of an exponential variable is Weibull. These are midpoints of equal steps of it.
    exponential = np.arange(0.02, 25, 0.04)
    chance = np.exp(-exponential) / np.exp(-exponential).sum()
    depths = exponential ** (1 / _WEIBULL_SHAPE)
    depths /= depths @ chance
    wetness = np.linspace(0, 1, 513) ** 2  # closer where the ratio is small and bends most
    ratios = [_runoff_mm(depths * each, 1 - each) @ chance / each for each in wetness[1:]]
    return wetness, np.array([0, *ratios])
