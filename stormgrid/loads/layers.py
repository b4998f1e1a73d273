"""Every layer of runoff and load: its name, its unit, how it is totalled, and how it is derived.

To add one, write a function under `@derived`. It can then be named in `layers`, of `[output]` or
of `estimate_loads`. If it has a `total`, the totals gain its column too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.io.zarr.schema import Total, Variable
from stormgrid.loads.levels import LEVELS, NO_LEVEL, NORMALISED_LEVELS
from stormgrid.loads.model import LoadModel
from stormgrid.loads.runoff import padded

# It is given the model, each pixel's row of the table, and the model's own layers.
Derive = Callable[[LoadModel, np.ndarray, Mapping[str, np.ndarray]], np.ndarray]

M3_PER_MM_M2, HA_PER_M2 = 1e-3, 1e-4


def quantity(
    long_name: str, units: str, across: str | None = None, total: Total | None = None
) -> Variable:
    """`{period}` in the name or the unit stands for a year or a storm."""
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
DERIVED: dict[str, Derive] = {}
LEVEL_LAYERS = ("level", "normalised_level")  # these depend on the mean rainfall


def variables_of(names: Sequence[str], period: str) -> dict[str, Variable]:
    """`period` is "yr" or "storm"."""
    words = {"units": period, "long_name": "year" if period == "yr" else period}

    def for_period(variable: Variable) -> Variable:
        given = variable.attributes
        filled = {
            key: given[key].format(period=word) for key, word in words.items() if key in given
        }
        return replace(variable, attributes=given | filled)

    return {name: for_period(VARIABLES[name]) for name in names}


def derived(variable: Variable) -> Callable[[Derive], Derive]:
    """Offer a function's result as an optional layer, under the function's name."""

    def register(function: Derive) -> Derive:
        VARIABLES[function.__name__], DERIVED[function.__name__] = variable, function
        return function

    return register


@derived(quantity("event mean concentration", "mg/L", "pollutant"))
def concentration(model: LoadModel, rows: np.ndarray, _: Mapping[str, np.ndarray]) -> np.ndarray:
    return padded(model.crosswalk.table.concentration_mg_l.T).T[:, rows]


@derived(
    quantity(
        "load that the retained water would carry, per {period}", "kg/ha/{period}", "pollutant"
    )
)
def avoided_load(
    model: LoadModel, rows: np.ndarray, layers: Mapping[str, np.ndarray]
) -> np.ndarray:
    return model.carried_by(layers["retained"], rows)


@derived(level_variable("load level"))
def level(model: LoadModel, _: np.ndarray, layers: Mapping[str, np.ndarray]) -> np.ndarray:
    return model.levels.plain(layers["load"])


@derived(level_variable("load level, by multiples of the lowest", NORMALISED_LEVELS))
def normalised_level(
    model: LoadModel, _: np.ndarray, layers: Mapping[str, np.ndarray]
) -> np.ndarray:
    rainfall_mm = np.maximum(layers["runoff"] + layers["retained"], 1e-6)
    return model.levels.normalised(layers["load"] * (model.mean_rainfall_mm / rainfall_mm))
