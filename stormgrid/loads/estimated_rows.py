"""Which rows of a coefficient table take a pixel's own estimate of imperviousness."""

import re

import numpy as np

from stormgrid.landuse.imperviousness.estimator import VEGETATION
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.curve_numbers import BUILT_UP_NAME

_DEVELOPED_SHARE = 0.2  # NLCD's bound between open space and low intensity
_WATER = re.compile(r"(?<![a-z])(water|lakes?|rivers?|ocean|sea|reservoirs?)(?![a-z])")
_UNPAVED = re.compile(
    r"undevelop|(non|not).?(urban|built|develop)|"
    r"(?<![a-z])(bare|barren|rock|sand|beach|sediment|crop|cultivat|agric|fallow|snow|ice(?![a-z]))"
)


def estimated_rows(table: Coefficients, method: str) -> np.ndarray:
    """Mask the rows that take the estimate: all land, or from vegetation only built-on land.

    A lack of vegetation means pavement only where land is built on.
    """
    rows = range(len(table.codes))
    is_land = np.array([not _is_water(table, row) for row in rows])
    if method != VEGETATION:
        return is_land
    return is_land & np.array([_is_developed(table, row) for row in rows])


def _is_water(table: Coefficients, row: int) -> bool:
    name = table.names[row].casefold()
    sheds_none = table.runoff_coefficient[row] == 0 or (
        table.curve_number is not None and not np.any(table.curve_number[row])
    )
    return bool(sheds_none or (_WATER.search(name) and not BUILT_UP_NAME.search(name)))


def _is_developed(table: Coefficients, row: int) -> bool:
    name, share = table.names[row].casefold(), table.impervious[row]
    if _UNPAVED.search(name) or share == 0:
        return False
    if BUILT_UP_NAME.search(name) or "impervious" in name or share >= _DEVELOPED_SHARE:
        return True
    return bool(np.isnan(share) and table.is_connected is not None and table.is_connected[row])
