"""The few kinds of land within which samples are pooled. Towns say little about farms."""

import re

import numpy as np

from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.curve_numbers import BUILT_UP_NAME, is_built_up

KINDS = ("built-up", "farmed", "natural")
BUILT_UP, FARMED, NATURAL = range(len(KINDS))

_PAVED_SHARE = 0.1  # as in parks and the largest lots
_PAVED_RUNOFF = 0.25  # unpaved ground seldom sheds as much of a year's rain
_FARMED = re.compile(
    r"(?<![a-z])(crop|cultivat|agri|farm|pasture|hay(?![a-z])|arable|orchard|vineyard|fallow"
    r"|graz|feedlot|padd(y|ies)|rice(?![a-z])|corn(?![a-z])|soy|wheat|olive|fruit)"
)
_NOT_BUILT_UP = r"undevelop|(non|not).?(urban|built|develop)"
_NATURAL = re.compile(
    rf"{_NOT_BUILT_UP}|wetland|"
    r"(?<![a-z])(forest|wood|tree|shrub|scrub|marsh|swamp|bare|barren|rock|sand|beach|snow"
    r"|(water|ice|lakes?|rivers?)(?![a-z]))"
)
_NLCD_FARMED = ("81", "82")


def land_kinds(table: Coefficients) -> np.ndarray:
    """The position in `KINDS` of each row of a table, going by its name and its paving."""
    return np.array([_kind(table, row) for row in range(len(table.codes))], np.uint8)


def _kind(table: Coefficients, row: int) -> int:
    name, paved = table.names[row].casefold(), table.impervious[row]
    if _FARMED.search(name) or (not name and table.codes[row] in _NLCD_FARMED):
        return FARMED
    if BUILT_UP_NAME.search(name) and not re.search(_NOT_BUILT_UP, name):
        return BUILT_UP
    if _NATURAL.search(name):
        return NATURAL
    if not np.isnan(paved):
        is_paved = paved >= _PAVED_SHARE
    elif table.is_connected is not None:
        is_paved = table.is_connected[row]
    elif table.curve_number is not None:
        is_paved = is_built_up(table, row)
    else:
        is_paved = table.runoff_coefficient[row] >= _PAVED_RUNOFF
    return BUILT_UP if is_paved else NATURAL
