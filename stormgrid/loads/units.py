"""The unit of each pollutant. Most are weighed, but bacteria are counted.

Concentrations are held in the unit that gives a load when it is multiplied by megalitres: mg/L for
kilograms, and thousands per litre for billions. So one formula serves both.
"""

import re

from stormgrid.io.names import normalise_name

KG_PER_LB, HA_PER_ACRE = 0.45359237, 0.40468564224
_BACTERIA = re.compile(r"coliform|(^|_)e_?coli|escherichia|enterococc|streptococc|bacteria")
_HELD_PER_CFU_100_ML = 0.01


def is_counted(pollutant: str) -> bool:
    return _BACTERIA.search(normalise_name(pollutant)) is not None


def load_column(pollutant: str) -> str:
    """The column of a pollutant's total, which those of its interval and its yield begin with."""
    return f"{pollutant}_billion_cfu" if is_counted(pollutant) else f"{pollutant}_kg"


def load_unit(pollutant: str) -> str:
    return "billion CFU" if is_counted(pollutant) else "kg"


def concentration_unit(pollutant: str) -> str:
    """The unit in which users give and see a pollutant's concentration."""
    return "CFU/100 mL" if is_counted(pollutant) else "mg/L"


def held_per_unit(pollutant: str) -> float:
    """What one `concentration_unit` is held as."""
    return _HELD_PER_CFU_100_ML if is_counted(pollutant) else 1.0
