"""The rain and the runoff of the sampled storms."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import pandas as pd

from stormgrid.errors import InputError, warn
from stormgrid.io.names import normalise_name
from stormgrid.monitoring.results import on_lines

_AMOUNTS = ["rain_mm", "runoff_mm", "runoff_m3"]
_HEADING = re.compile(
    r"(?:(?:total|storm|event)_)*"
    r"(?:(?P<rain>rain(?:fall)?|precip(?:itation)?)|runoff|run_off|(?:flow_|discharge_)?volume)"
    r"(?:_(?:depth|volume|vol|total|amount))*(?:_(?P<unit>.+))?"
)
_UNITS = {"rain": "mm, cm or in", "runoff": "mm, cm, in, m3, L, ft3, gal or acre-ft"}
_MM = {"mm": 1.0, "millimeter": 1.0, "cm": 10.0, "in": 25.4, "inch": 25.4, "inche": 25.4}
_M3 = {
    **dict.fromkeys(("m3", "cubicmeter"), 1.0),
    **dict.fromkeys(("l", "liter"), 1e-3),
    **dict.fromkeys(("ft3", "cf", "cuft", "cubicfeet", "cubicft"), 0.3048**3),
    **dict.fromkeys(("gal", "gallon", "usgal", "usgallon"), 3.785411784e-3),
    **dict.fromkeys(("acft", "af", "acreft", "acrefeet", "acrefoot"), 43_560 * 0.3048**3),
}


class Gauging(NamedTuple):
    site: str
    date: date
    amount: str  # one of `_AMOUNTS`
    value: float
    line: int


def water_amount(name: str, place: str, unit: str = "") -> tuple[str, float] | None:
    """The amount that `rain (in)` names and the factor to it. None if it is no rain or runoff."""
    label, *in_brackets = re.split(r"[(\[]", name, maxsplit=1)
    if not (match := _HEADING.fullmatch(normalise_name(label))):
        return None
    quantity = "rain" if match["rain"] else "runoff"
    if match["unit"] and not water_unit("runoff", match["unit"]):
        return None  # such as `rain_gauge` or `runoff coefficient`
    unit = unit or match["unit"] or "".join(in_brackets).rstrip(")]")
    if found := water_unit(quantity, unit):
        return found
    problem = f"whose unit {unit!r} is not known" if unit else "with no unit"
    raise InputError(
        f"{place} has {name!r}, {problem}. "
        f"Give the storm's {quantity} in {_UNITS[quantity]}, as in '{quantity} (mm)'."
    )


def gauged_storms(gaugings: Sequence[Gauging], subject: str) -> pd.DataFrame:
    """One row for each site and date that has both rain and runoff."""
    given = pd.DataFrame(gaugings, columns=list(Gauging._fields))
    for amount in _AMOUNTS:
        given[amount] = given["value"].where(given["amount"] == amount).astype(float)
    how = dict.fromkeys(_AMOUNTS, "mean") | {"line": "min"}
    storms = given.groupby(["site", "date"], as_index=False).agg(how)
    has_runoff = storms["runoff_mm"].notna() | storms["runoff_m3"].notna()
    has_rain = storms["rain_mm"] > 0
    rainless = ~has_rain & (storms[["runoff_mm", "runoff_m3"]] > 0).any(axis=1)
    if rainless.any():
        warn(
            f"{subject} has runoff but no rain on {on_lines(storms['line'][rainless].tolist())}, "
            "so that runoff is not used. Add the storm's rain."
        )
    storms = storms[has_rain & has_runoff].reset_index(drop=True)
    if lines := storms["line"][storms["runoff_mm"] > storms["rain_mm"]].tolist():
        warn(
            f"{subject} has more runoff than rain on {on_lines(lines)}. "
            "Check the units, and whether the runoff includes base flow or snowmelt."
        )
    return storms.astype({"site": str, "date": "datetime64[s]", "line": int})


def water_unit(quantity: str, unit: str) -> tuple[str, float] | None:
    """The storms' column for `rain` or `runoff` in a unit, and the factor to that column."""
    key = normalise_name(unit).replace("_", "").removesuffix("s")
    key = key.replace("metre", "meter").replace("litre", "liter")
    if key in _MM:
        return f"{quantity}_mm", _MM[key]
    if key in _M3 and quantity == "runoff":
        return "runoff_m3", _M3[key]
    return None
