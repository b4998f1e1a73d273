"""The mosaic's layers of runoff and load."""

from collections.abc import Sequence

from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.io.zarr.schema import Variable
from stormgrid.loads.levels import LEVELS, NO_LEVEL, NORMALISED_LEVELS

OPTIONAL = ("concentration", "avoided_load", "level", "normalised_level")


def level_layer(long_name: str, names: Sequence[str] = LEVELS) -> Variable:
    flags = {"flag_values": list(range(1, len(names) + 1)), "flag_meanings": " ".join(names)}
    return Variable(Encoding("uint8", NO_LEVEL), {"long_name": long_name, **flags}, "pollutant")


def load_layers(period: str) -> dict[str, Variable]:
    """`period` is "yr" or "storm"."""

    def layer(long_name: str, units: str, across: str | None = None) -> Variable:
        return Variable(FLOAT32, {"long_name": long_name, "units": units}, across)

    each = "per year" if period == "yr" else "per storm"
    return {
        "impervious": layer("impervious share of the ground", "1"),
        "runoff": layer(f"runoff depth {each}", f"mm/{period}"),
        "retained": layer(f"rainfall that does not run off, {each}", f"mm/{period}"),
        "percolation": layer(f"percolation {each}", f"mm/{period}"),
        "load": layer(f"pollutant load {each}", f"kg/ha/{period}", "pollutant"),
        "avoided_load": layer(
            f"load that the retained water would carry, {each}", f"kg/ha/{period}", "pollutant"
        ),
        "concentration": layer("event mean concentration", "mg/L", "pollutant"),
        "level": level_layer("load level"),
        "normalised_level": level_layer(
            "load level, by multiples of the lowest", NORMALISED_LEVELS
        ),
    }
