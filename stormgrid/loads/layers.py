"""Every layer of runoff and load: its name, its unit, how it is totalled, and how it is derived.

To add one, write a function under `@derived`, here or in a package of your own. It can then be
named in `layers`, of `[output]` or of `estimate_loads`. If it has a `total`, the totals gain it.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stormgrid.errors import StageError
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.io.code_signatures import sign_code
from stormgrid.io.zarr.schema import Total, Variable
from stormgrid.loads.levels import LEVELS, NO_LEVEL, NORMALISED_LEVELS
from stormgrid.loads.model import KG_HA_PER_MM_MG_L, LoadModel
from stormgrid.loads.runoff import padded
from stormgrid.loads.units import concentration_unit, held_per_unit, is_counted, load_unit

# It is given the model, each pixel's row of the table, and the model's own layers.
Derive = Callable[[LoadModel, np.ndarray, Mapping[str, np.ndarray]], np.ndarray]

M3_PER_MM_M2, HA_PER_M2 = 1e-3, 1e-4


def quantity(
    long_name: str, units: str, across: str | None = None, total: Total | None = None
) -> Variable:
    """Describe a float32 layer. `{period}` in its name or unit stands for a year or a storm."""
    return Variable(FLOAT32, {"long_name": long_name, "units": units}, across, total)


def _depth(long_name: str, column: str) -> Variable:
    return quantity(long_name, "mm/{period}", total=Total(column, "sum", M3_PER_MM_M2))


def level_variable(long_name: str, names: Sequence[str] = LEVELS) -> Variable:
    flags = {"flag_values": list(range(1, len(names) + 1)), "flag_meanings": " ".join(names)}
    return Variable(Encoding("uint8", NO_LEVEL), {"long_name": long_name, **flags}, "pollutant")


VARIABLES = {
    "impervious": quantity(
        "impervious share of the ground", "1", total=Total("impervious", "mean")
    ),
    "runoff": _depth("runoff depth per {period}", "runoff_m3"),
    "retained": _depth("rainfall that does not run off, per {period}", "retained_m3"),
    "percolation": _depth("percolation per {period}", "percolation_m3"),
    "load": quantity(
        "pollutant load per {period}", "kg/ha/{period}", "pollutant", Total("kg", "sum", HA_PER_M2)
    ),
}
DERIVED: dict[str, "DerivedLayer"] = {}
LEVEL_LAYERS = ("level", "normalised_level")  # these depend on the mean rainfall


def variables_of(
    names: Sequence[str], period: str, pollutants: Sequence[str] = ()
) -> dict[str, Variable]:
    """Describe the load model's own layers, for a `period` of "yr" or "storm"."""
    return {name: with_units(VARIABLES[name], period, pollutants) for name in names}


def with_units(variable: Variable, period: str, pollutants: Sequence[str]) -> Variable:
    words = {"units": period, "long_name": "year" if period == "yr" else period}
    given = variable.attributes
    filled = {key: given[key].format(period=word) for key, word in words.items() if key in given}
    if variable.across == "pollutant" and "units" in filled:
        filled["units"] = _with_counted(filled["units"], pollutants)
    return replace(variable, attributes=given | filled)


def _with_counted(units: str, pollutants: Sequence[str]) -> str:
    """Add the unit of any bacteria, as in "kg/ha/yr; billion CFU/ha/yr for fecal_coliform"."""
    counted = list(filter(is_counted, pollutants))
    if not counted:
        return units
    own = re.sub(r"^kg\b", load_unit(counted[0]), units)
    own = re.sub(r"^mg/L$", concentration_unit(counted[0]), own)
    return units if own == units else f"{units}; {own} for {', '.join(counted)}"


def units_for(pollutant: str, units: str) -> str:
    """One pollutant's unit, from the `units` of a layer that has several pollutants."""
    match = re.fullmatch(r"(.+?); (.+?) for .+", units, re.DOTALL)
    return match[2 if is_counted(pollutant) else 1] if match else units


class DerivedLayer(NamedTuple):
    variable: Variable
    function: Derive


def derived(variable: Variable) -> Callable[[Derive], Derive]:
    """Offer a function's result as an optional layer, under the function's name.

    The function is given the load model, each pixel's row of the coefficient table, and the
    chunk's layers so far. It returns an array over the chunk, with NaN where that is unknown.
    """

    def register(function: Derive) -> Derive:
        name, earlier = function.__name__, DERIVED.get(function.__name__)
        is_taken = earlier and earlier.function.__module__ != function.__module__
        if is_taken or name in (*VARIABLES, "land_use", "confidence", "probability", "classes"):
            raise StageError(f"There is already a layer called {name}. Rename the function.")
        sign_code(function)
        DERIVED[name] = DerivedLayer(variable, function)
        return function

    return register


@derived(quantity("event mean concentration", "mg/L", "pollutant"))
def concentration(
    model: LoadModel, rows: np.ndarray, layers: Mapping[str, np.ndarray]
) -> np.ndarray:
    """That of the water which leaves a pixel, after any practice. Dry ground has its row's."""
    by_table = padded(model.crosswalk.table.stated_concentrations.T).T[:, rows]
    stated, runoff_mm = model.as_sampled(by_table, rows, layers), layers["runoff"]
    for name, plane, load in zip(model.pollutants, stated, layers["load"], strict=True):
        load_per_unit = runoff_mm * (KG_HA_PER_MM_MG_L * held_per_unit(name))
        differs = (runoff_mm > 0) & ~np.isclose(load, plane * load_per_unit, rtol=1e-5, atol=0)
        np.divide(load, load_per_unit, out=plane, where=differs)
    return stated


@derived(
    quantity(
        "load that the retained water would carry, per {period}", "kg/ha/{period}", "pollutant"
    )
)
def avoided_load(
    model: LoadModel, rows: np.ndarray, layers: Mapping[str, np.ndarray]
) -> np.ndarray:
    by_table = model.carried_by(layers["retained"], rows)
    return model.as_sampled(by_table, rows, layers)


@derived(level_variable("load level"))
def level(model: LoadModel, _: np.ndarray, layers: Mapping[str, np.ndarray]) -> np.ndarray:
    return model.levels.plain(layers["load"])


@derived(level_variable("load level, by multiples of the lowest", NORMALISED_LEVELS))
def normalised_level(
    model: LoadModel, _: np.ndarray, layers: Mapping[str, np.ndarray]
) -> np.ndarray:
    rainfall_mm = np.maximum(layers["runoff"] + layers["retained"], 1e-6)
    return model.levels.normalised(layers["load"] * (model.mean_rainfall_mm / rainfall_mm))
